//! Lists the records that have bytes in a stripe.
//!
//! Each listing goes on past a record that is [`CatalogError::Unreadable`], as a scan does.

use std::collections::BTreeSet;

use futures::{Stream, StreamExt, TryStreamExt, future::ready, stream, stream::BoxStream};
use reweave_catalog::{
    Batch, Catalog, CatalogError, Found, MAX_BATCH, Read, Record, Span,
    records::{BlobPage, Body, NamePage, Reference, Referrer, StoredObject},
};
use reweave_types::{BlobId, StripeId};

use crate::{error::ControlError, term::Term};

type Listed<T> = Result<T, CatalogError>;

/// The records that `reads` name, many to a call. `None` stands for one that does not exist.
fn read_each<R: Record>(
    catalog: &Catalog,
    reads: impl Stream<Item = Listed<Read>> + Send + 'static,
) -> BoxStream<'static, Listed<Option<Found<R>>>> {
    let catalog = catalog.clone();
    let read_together = move |listed: Vec<Listed<Read>>| {
        let catalog = catalog.clone();
        async move {
            let reads: Vec<Read> = listed.iter().flatten().cloned().collect();
            let mut answers = catalog.read(&reads).await?;
            let records = listed.into_iter().map(move |read| read.and_then(|_| answers.record()));
            Ok::<_, CatalogError>(stream::iter(records))
        }
    };
    reads.chunks(MAX_BATCH).then(read_together).try_flatten().boxed()
}

fn is_in(object: &StoredObject, stripe: StripeId) -> bool {
    matches!(object.body, Body::Inline(extent) if extent.stripe == stripe)
}

/// The small objects in the stripe.
pub(crate) fn small_objects(catalog: &Catalog, stripe: StripeId) -> BoxStream<'static, Listed<Found<StoredObject>>> {
    let pages = catalog.scan::<NamePage>(Span::under::<NamePage>(&stripe));
    let reads = |page: Found<NamePage>| Vec::from_iter(page.keys().iter().map(|key| Ok(Read::key(key))));
    let objects = read_each::<StoredObject>(catalog, pages.map_ok(reads).map_ok(stream::iter).try_flatten());

    // Several pages may have one name.
    let mut seen = BTreeSet::new();
    let mut is_new = move |object: &Found<StoredObject>| is_in(object, stripe) && seen.insert(object.key.clone());
    let present = objects.try_filter_map(move |object| ready(Ok(object.filter(&mut is_new))));
    present.boxed()
}

/// The pages that some references name. `None` stands for one that has gone since it was listed.
pub(crate) fn pages_of(
    catalog: &Catalog,
    references: impl Stream<Item = Listed<Found<Reference>>> + Send + 'static,
) -> BoxStream<'static, Listed<Option<Found<BlobPage>>>> {
    read_each(
        catalog,
        references.map_ok(|reference| Read::record::<BlobPage>(&reference.page())),
    )
}

/// Its small objects, and then its pages. Those of copies come last, after whatever they share bytes with.
pub(crate) fn referrers(catalog: &Catalog, stripe: StripeId) -> BoxStream<'static, Listed<Option<Referrer>>> {
    let objects = small_objects(catalog, stripe).map_ok(|object| Some(Referrer::Object(object.into())));
    let pages = pages_of(catalog, catalog.scan(Span::under::<Reference>(&stripe)));
    objects.chain(pages.map_ok(|page| page.map(Referrer::Page))).boxed()
}

/// Whether a copy shares any of its bytes.
pub(crate) async fn has_copies(catalog: &Catalog, stripe: StripeId) -> Result<bool, CatalogError> {
    let copies = Span::under::<Reference>(&stripe).from::<Reference>(&(stripe, BlobId::LEAST_COPY));
    Ok(!catalog.store().range(&copies, 1).await?.is_empty())
}

/// Whether any name was added after its bytes, as that of a version is when its record moves.
pub(crate) async fn has_linked_names(catalog: &Catalog, stripe: StripeId) -> Result<bool, CatalogError> {
    let linked = Span::under::<NamePage>(&stripe).from::<NamePage>(&(stripe, NamePage::LEAST_LINKED));
    Ok(!catalog.store().range(&linked, 1).await?.is_empty())
}

/// Deletes the stripe's pages of names, up to the first that has an object in it. True if none is left.
///
/// An object that is put in the stripe later changes its page or adds one, so no page goes that is still needed.
pub(super) async fn delete_stale_names(term: &Term, stripe: StripeId) -> Result<bool, ControlError> {
    const PAGES_PER_COMMIT: usize = 32;
    let catalog = term.catalog();
    loop {
        let pages = catalog
            .page::<NamePage>(&Span::under::<NamePage>(&stripe), PAGES_PER_COMMIT)
            .await?;
        if pages.is_empty() {
            return Ok(true);
        }
        let reads: Vec<Read> = pages
            .iter()
            .flat_map(|page| page.keys())
            .map(|key| Read::key(key))
            .collect();
        let mut answers = catalog.read(&reads).await?;
        for _ in &reads {
            if answers
                .record::<StoredObject>()?
                .is_some_and(|object| is_in(&object, stripe))
            {
                return Ok(false);
            }
        }
        if term
            .commit(pages.iter().fold(Batch::default(), Batch::remove))
            .await?
            .is_none()
        {
            return Ok(false);
        }
    }
}
