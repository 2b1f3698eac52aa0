//! Several reads that share one call.

use crate::{CatalogError, Entry, Found, MAX_BATCH, Record, Span, Store, batch::FOR_WRAPPERS, record::encode_key};

/// The first entries of a span. A backend may walk all of the span, so it should hold few keys.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Read {
    pub span: Span,
    pub limit: usize,
    /// If not, a backend may leave the entries' values empty.
    pub wants_values: bool,
}

impl Read {
    pub fn page(span: Span, limit: usize) -> Self {
        Self {
            span,
            limit,
            wants_values: true,
        }
    }

    pub fn key(key: &[u8]) -> Self {
        Self::page(Span::key(key), 1)
    }

    pub fn record<R: Record>(key: &R::Key) -> Self {
        Self::key(&encode_key::<R>(key))
    }

    /// Every record of a table that is known to be small.
    pub fn all<R: Record>() -> Self {
        Self::page(Span::all::<R>().narrow(), usize::MAX)
    }

    pub fn without_values(self) -> Self {
        Self {
            wants_values: false,
            ..self
        }
    }
}

/// What a call's reads found. They are taken out in the order in which they were asked.
pub struct Answers(std::vec::IntoIter<Vec<Entry>>);

impl Answers {
    pub(crate) fn new(pages: Vec<Vec<Entry>>) -> Self {
        Self(pages.into_iter())
    }

    pub fn entries(&mut self) -> Vec<Entry> {
        self.0.next().unwrap_or_default()
    }

    pub fn records<R: Record>(&mut self) -> Result<Vec<Found<R>>, CatalogError> {
        self.entries().into_iter().map(Found::try_from).collect()
    }

    pub fn record<R: Record>(&mut self) -> Result<Option<Found<R>>, CatalogError> {
        self.entries().pop().map(Found::try_from).transpose()
    }
}

/// Holds every backend to the limit of the strictest.
pub(crate) fn validate(reads: &[Read]) -> Result<(), CatalogError> {
    if reads.len() > MAX_BATCH + FOR_WRAPPERS {
        let why = format!("{} reads are too many for one call", reads.len());
        return Err(CatalogError::Refused(why));
    }
    Ok(())
}

/// For a store that has no call for several.
pub(crate) async fn one_by_one(store: &(impl Store + ?Sized), reads: &[Read]) -> Result<Vec<Vec<Entry>>, CatalogError> {
    let mut pages = Vec::with_capacity(reads.len());
    for Read { span, limit, .. } in reads {
        pages.push(match span.only_key() {
            Some(key) if *limit > 0 => Vec::from_iter(store.get(key).await?),
            _ => store.range(span, *limit).await?,
        });
    }
    Ok(pages)
}
