//! Finds the records that have had their grace, without reading those that have not each time.

use std::{collections::BTreeSet, marker::PhantomData};

use futures::{Stream, StreamExt, TryStreamExt, future::ready, stream};
use parking_lot::Mutex;
use reweave_catalog::{Catalog, CatalogError, Found, MAX_BATCH, Read, Record, Revision, Span};

const PAGE: usize = 2000;

/// The oldest records of a span, by their age. Those written since it was listed are younger than all of them, so it is
/// listed again only when they may be due: about once in each grace period.
///
/// If more are due than it keeps, each listing goes on where the last one ended. So those that stay hold up no others.
pub(super) struct DueRecords<R> {
    catalog: Catalog,
    span: Span,
    most_kept: usize,
    listing: Mutex<Listing>,
    record: PhantomData<R>,
}

/// A record's revision and key.
type Listed = (Revision, Vec<u8>);

#[derive(Default)]
struct Listing {
    keys: BTreeSet<Listed>,
    /// It leaves out this record, and all older ones.
    after: Option<Listed>,
    /// The youngest that has been due.
    last_given: Option<Listed>,
    /// It has every other record that is older than this.
    horizon: Revision,
    /// What was due when it was made.
    due_then: Option<Revision>,
    is_cut_short: bool,
}

impl Listing {
    fn has_left_out_younger(&self, due: Revision) -> bool {
        self.is_cut_short && due >= self.horizon
    }
}

impl<R: Record> DueRecords<R> {
    pub(super) fn new(catalog: &Catalog, span: Span, most_kept: usize) -> Self {
        Self {
            catalog: catalog.clone(),
            span,
            most_kept,
            listing: Mutex::default(),
            record: PhantomData,
        }
    }

    /// Those last written by the revision `due`. It goes on past one that cannot be read, as a scan does.
    pub(super) async fn by(
        &self,
        due: Revision,
    ) -> Result<impl Stream<Item = Result<Found<R>, CatalogError>> + Send + Unpin + '_, CatalogError> {
        if self.may_lack_any_by(due) {
            let listing = self.list(due, self.goes_on_after(due)).await?;
            *self.listing.lock() = listing;
        }
        let keys = {
            let mut listing = self.listing.lock();
            let due_keys = listing.keys.iter().take_while(|(revision, _)| *revision <= due);
            let keys = Vec::from_iter(due_keys.cloned());
            listing.last_given = keys.last().cloned();
            keys
        };
        let pages = stream::iter(keys).chunks(MAX_BATCH).then(|keys| self.read(keys));
        Ok(pages.map_ok(stream::iter).try_flatten().boxed())
    }

    /// Whether the last call of [`Self::by`] gave all that were due, and not just some.
    pub(super) fn gave_all_by(&self, due: Revision) -> bool {
        let listing = self.listing.lock();
        listing.after.is_none() && !listing.has_left_out_younger(due)
    }

    fn may_lack_any_by(&self, due: Revision) -> bool {
        let listing = self.listing.lock();
        let is_overtaken = due >= listing.horizon && (listing.is_cut_short || listing.due_then != Some(due));
        is_overtaken || listing.after.is_some()
    }

    fn goes_on_after(&self, due: Revision) -> Option<Listed> {
        let listing = self.listing.lock();
        listing.last_given.clone().filter(|_| listing.has_left_out_younger(due))
    }

    async fn list(&self, due: Revision, after: Option<Listed>) -> Result<Listing, CatalogError> {
        let mut listing = Listing {
            after: after.clone(),
            horizon: self.catalog.revision().await?,
            due_then: Some(due),
            ..Listing::default()
        };
        let pages = self.catalog.pages(self.span.clone(), PAGE);
        let keep_oldest = pages.try_for_each(|page| {
            let listed = page.into_iter().map(|entry| (entry.revision, entry.key));
            listing
                .keys
                .extend(listed.filter(|listed| Some(listed) > after.as_ref()));
            while listing.keys.len() > self.most_kept
                && let Some((revision, _)) = listing.keys.pop_last()
            {
                listing.horizon = listing.horizon.min(revision);
                listing.is_cut_short = true;
            }
            ready(Ok(()))
        });
        keep_oldest.await?;
        Ok(listing)
    }

    /// A key stays listed until it is seen to be gone or written again, so one that fails is tried in each pass.
    async fn read(&self, keys: Vec<Listed>) -> Result<Vec<Result<Found<R>, CatalogError>>, CatalogError> {
        let reads: Vec<Read> = keys.iter().map(|(_, key)| Read::key(key)).collect();
        let mut answers = self.catalog.read(&reads).await?;
        let mut records = Vec::new();
        for listed in keys {
            match answers.entries().pop().filter(|entry| entry.revision == listed.0) {
                Some(entry) => records.push(entry.try_into()),
                None => drop(self.listing.lock().keys.remove(&listed)),
            }
        }
        Ok(records)
    }
}

#[cfg(test)]
mod tests {
    use reweave_catalog::{Batch, Embedded, records::Unclaimed};
    use reweave_types::BlobId;

    use super::*;

    #[tokio::test]
    async fn each_record_comes_once_it_is_due_however_few_are_kept() {
        let catalog = Catalog::new(Embedded::in_memory().unwrap());
        let records = DueRecords::<Unclaimed>::new(&catalog, Span::all::<Unclaimed>(), 3);
        let mut written = Vec::new();
        for number in 0..40 {
            let batch = Batch::default().put(&BlobId(number * 7 % 40), &Unclaimed);
            written.push(catalog.commit(batch).await.unwrap().unwrap());
            let Some(&due) = written.iter().nth_back(10) else {
                continue;
            };

            let found: Vec<_> = records.by(due).await.unwrap().try_collect().await.unwrap();
            assert_eq!(Vec::from_iter(found.iter().map(|record| record.revision)), [due]);
            catalog.commit(Batch::default().remove(&found[0])).await.unwrap();
        }
    }

    #[tokio::test]
    async fn records_that_stay_hold_up_no_others_and_come_again() {
        let catalog = Catalog::new(Embedded::in_memory().unwrap());
        let records = DueRecords::<Unclaimed>::new(&catalog, Span::all::<Unclaimed>(), 3);
        // Several share a revision.
        for first in [8, 4, 0] {
            let put = |batch: Batch, number| batch.put(&BlobId(number), &Unclaimed);
            catalog
                .commit((first..first + 4).fold(Batch::default(), put))
                .await
                .unwrap();
        }
        let due = catalog.revision().await.unwrap();

        for _ in 0..2 {
            let mut seen = BTreeSet::new();
            for _ in 0..4 {
                let found: Vec<_> = records.by(due).await.unwrap().try_collect().await.unwrap();
                seen.extend(found.iter().map(|record| record.key));
                assert!(!records.gave_all_by(due));
            }
            assert_eq!(seen.len(), 12);
        }

        let delete = |batch: Batch, number| batch.delete::<Unclaimed>(&BlobId(number));
        catalog.commit((2..12).fold(Batch::default(), delete)).await.unwrap();
        assert_eq!(records.by(due).await.unwrap().count().await, 2);
        assert!(records.gave_all_by(due));
    }
}
