//! Deletes in a store that is too full to take their [`Garbage`] record.
//!
//! Only deletes can make room in such a store, so they must not wait for any. They do at once what the coordinator
//! would have done after the grace period. A read of the object that is under way then fails.

use std::{sync::Arc, time::Duration};

use reweave_types::{BlobId, UploadId};

use crate::{
    Batch, CatalogError, Entry, Found, MAX_BATCH, Record, Revision, Span, Store, Table,
    records::{BlobPage, Garbage, Manifest, Part},
};

const RECORDS_PER_READ: usize = 64;
const TRIES: usize = 60;
const PAUSE: Duration = Duration::from_secs(1);

/// A batch that deletes some name, and puts only the record of the garbage that this leaves.
pub(crate) struct Erasure {
    /// The batch without that put.
    removal: Batch,
    garbage: Garbage,
}

impl Erasure {
    pub(crate) fn of(batch: &Batch) -> Option<Self> {
        let mut puts = batch
            .writes
            .iter()
            .filter_map(|(key, value)| Some((key, value.as_ref()?)));
        let (key, value) = puts.next()?;
        if key.first() != Some(&(Table::Garbage as u8)) || puts.next().is_some() || batch.writes.len() == 1 {
            return None;
        }
        let entry = Entry {
            key: key.clone(),
            value: value.clone(),
            revision: Revision(0),
        };
        let garbage = Found::<Garbage>::try_from(entry).ok()?.record;

        let mut removal = batch.clone();
        removal.writes.retain(|(_, value)| value.is_none());
        Some(Self { removal, garbage })
    }

    /// `None` if a check failed, and then nothing was deleted.
    ///
    /// A blob that fits goes in the same commit as its name. Of anything larger the name goes first, so that it never
    /// stands for part of an object. A crash after that leaves records that nothing names, and their space is lost.
    pub(crate) async fn commit(self, store: Arc<dyn Store>) -> Result<Option<Revision>, CatalogError> {
        if let Some(whole) = self.in_one_batch(&*store).await? {
            return store.commit(whole).await;
        }
        // In a task of its own, so that a client that hangs up does not cut it short.
        let erasing = tokio::spawn(async move { self.in_steps(&*store).await });
        erasing
            .await
            .map_err(|error| CatalogError::Unavailable(error.to_string()))?
    }

    async fn in_one_batch(&self, store: &dyn Store) -> Result<Option<Batch>, CatalogError> {
        let Garbage::Blob(blob) = self.garbage else {
            return Ok(None);
        };
        let pages = first_pages(store, blob).await?;
        let whole = pages.iter().map(unlink).fold(self.removal.clone(), Batch::and);
        let fits = pages.len() < RECORDS_PER_READ && whole.writes.len() <= MAX_BATCH;
        Ok(fits.then_some(whole))
    }

    async fn in_steps(self, store: &dyn Store) -> Result<Option<Revision>, CatalogError> {
        let Some(revision) = store.commit(self.removal).await? else {
            return Ok(None);
        };
        let mut tries = 1;
        while let Err(error) = erase(store, &self.garbage).await {
            if tries == TRIES || !matches!(error, CatalogError::Unavailable(_)) {
                return Err(error);
            }
            tries += 1;
            tokio::time::sleep(PAUSE).await;
        }
        Ok(Some(revision))
    }
}

/// A record goes only after those that it leads to, so this can be run again.
async fn erase(store: &dyn Store, garbage: &Garbage) -> Result<(), CatalogError> {
    match garbage {
        Garbage::Blob(blob) => erase_blob(store, *blob).await,
        Garbage::Manifest(upload) => erase_under(store, *upload, Manifest::blobs).await,
        Garbage::Parts { upload, kept } => {
            let blobs = |part: &Part| Vec::from_iter((!kept.contains(&part.number)).then_some(part.blob));
            erase_under::<Part>(store, *upload, blobs).await
        }
    }
}

/// Deletes the upload's records of one kind, each after its `blobs`.
async fn erase_under<R: Record>(
    store: &dyn Store,
    upload: UploadId,
    blobs: impl Fn(&R) -> Vec<BlobId>,
) -> Result<(), CatalogError> {
    loop {
        let records = first_records::<R>(store, Span::under::<R>(&upload)).await?;
        if records.is_empty() {
            return Ok(());
        }
        for record in records {
            for blob in blobs(&record) {
                erase_blob(store, blob).await?;
            }
            store.commit(Batch::default().delete::<R>(&record.key)).await?;
        }
    }
}

/// A page that a compaction changes meanwhile is read again.
async fn erase_blob(store: &dyn Store, blob: BlobId) -> Result<(), CatalogError> {
    loop {
        let pages = first_pages(store, blob).await?;
        if pages.is_empty() {
            return Ok(());
        }
        for page in &pages {
            store.commit(unlink(page)).await?;
        }
    }
}

fn unlink(page: &Found<BlobPage>) -> Batch {
    page.unlink(page.blob(), page.end()).unchanged(page)
}

async fn first_pages(store: &dyn Store, blob: BlobId) -> Result<Vec<Found<BlobPage>>, CatalogError> {
    first_records(store, Span::under::<BlobPage>(&blob)).await
}

async fn first_records<R: Record>(store: &dyn Store, span: Span) -> Result<Vec<Found<R>>, CatalogError> {
    let entries = store.range(&span.narrow(), RECORDS_PER_READ).await?;
    entries.into_iter().map(Found::try_from).collect()
}
