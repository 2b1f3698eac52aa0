//! Lists a bucket's versions: by name, and newest first.
//!
//! Records move between the current objects and the history, so each page reads both at one moment. A version that
//! exists for all of a listing is then in it exactly once, whatever is written or deleted meanwhile.

use std::cmp::Reverse;

use futures::future::try_join;
use reweave_types::BucketId;

use crate::{
    Catalog, CatalogError, Found, Read, Span,
    records::{ObjectKey, Slot, StoredObject},
};

/// A name and a rank, in the order of a listing.
type Position = (String, Reverse<u64>);

fn position(version: &Found<StoredObject>) -> Position {
    let rank = match version.key.slot {
        Slot::Past(rank) => rank,
        Slot::Current | Slot::Marker => version.version.rank,
    };
    (version.name().into(), Reverse(rank))
}

pub struct VersionScan {
    bucket: BucketId,
    /// What is left of each.
    current: Span,
    history: Span,
    /// The slots of this name's latest version are read again, since an older one may come to stand there.
    passed: Option<Position>,
}

impl VersionScan {
    pub fn new(bucket: BucketId, prefix: &str) -> Self {
        Self {
            bucket,
            current: ObjectKey::all_current(bucket, prefix),
            history: ObjectKey::all_history(bucket, prefix),
            passed: None,
        }
    }

    /// Passes all earlier names, and this one's versions down to `rank`. With 0 that is all of them.
    pub fn skip_through(&mut self, name: &str, rank: u64) {
        let key = ObjectKey::current(self.bucket, name);
        let current = self.current.clone();
        self.current = match rank {
            0 => current.after::<StoredObject>(&key),
            _ => current.from::<StoredObject>(&key),
        };
        self.history = self.history.clone().after::<StoredObject>(&key.at(Slot::Past(rank)));
        self.passed = self.passed.take().max(Some((key.name, Reverse(rank))));
    }

    /// Passes all names that start with `prefix`, and all before them.
    pub fn skip_prefix(&mut self, prefix: &str) {
        self.current = self.current.clone().beyond(ObjectKey::all_current(self.bucket, prefix));
        self.history = self.history.clone().beyond(ObjectKey::all_history(self.bucket, prefix));
    }

    /// The next versions, which are about `size` to twice as many. None means that there are no more.
    pub async fn next_page(
        &mut self,
        catalog: &Catalog,
        size: usize,
    ) -> Result<Vec<Found<StoredObject>>, CatalogError> {
        while !self.current.is_empty() || !self.history.is_empty() {
            let end = self.find_end(catalog, size.max(2)).await?;
            let page = self.read_through(catalog, end.as_ref()).await?;
            match end {
                Some((name, Reverse(rank))) => self.skip_through(&name, rank),
                None => self.skip_prefix(""),
            }
            if !page.is_empty() {
                return Ok(page);
            }
        }
        Ok(Vec::new())
    }

    /// A call that sees one moment may walk all of its spans, so it is first given an end. `None` if little is left.
    async fn find_end(&self, catalog: &Catalog, size: usize) -> Result<Option<Position>, CatalogError> {
        let last_of = async |span: &Span| {
            if span.is_empty() {
                return Ok(None);
            }
            let page = catalog.store().range(span, size).await?;
            page.into_iter().nth(size - 1).map(Found::try_from).transpose()
        };
        let (current, history) = try_join(last_of(&self.current), last_of(&self.history)).await?;
        let after_current = current.map(|last: Found<StoredObject>| (last.key.name, Reverse(0)));
        Ok(after_current.into_iter().chain(history.as_ref().map(position)).min())
    }

    async fn read_through(
        &self,
        catalog: &Catalog,
        end: Option<&Position>,
    ) -> Result<Vec<Found<StoredObject>>, CatalogError> {
        let mut spans = vec![self.current.clone(), self.history.clone()];
        if let Some((name, Reverse(rank))) = end {
            let key = ObjectKey::current(self.bucket, name);
            for (span, slot) in spans.iter_mut().zip([Slot::Current, Slot::Past(*rank)]) {
                span.end = Span::under::<StoredObject>(&key.at(slot)).end.min(span.end.clone());
            }
        }
        spans.extend(self.marker_of_open_name());
        spans.retain(|span| !span.is_empty());
        let reads = Vec::from_iter(spans.into_iter().map(|span| Read::page(span.narrow(), usize::MAX)));

        let mut answers = catalog.read(&reads).await?;
        let mut versions = Vec::new();
        for _ in &reads {
            versions.extend(answers.records::<StoredObject>()?);
        }
        versions.retain(|version| {
            let position = position(version);
            Some(&position) > self.passed.as_ref() && end.is_none_or(|end| position <= *end)
        });
        versions.sort_by_cached_key(position);
        Ok(versions)
    }

    /// If only some of a name's versions have been passed.
    fn marker_of_open_name(&self) -> Option<Span> {
        let (name, _) = self.passed.as_ref()?;
        let key = ObjectKey::current(self.bucket, name);
        let is_open = self.current.contains(&Span::under::<StoredObject>(&key).start);
        is_open.then(|| Span::under::<StoredObject>(&key.at(Slot::Marker)))
    }
}
