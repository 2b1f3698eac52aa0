//! Records a blob's extents in pages, and hands the blob over to the object or part that names it.
//!
//! Every extent here is durable already. The last pages are committed together with the record that names the blob, so
//! that record never names a blob with a page missing (invariant 1). If the gateway crashes:
//!
//! - **before any page is recorded**, nothing lists the bytes. Compaction drops them.
//! - **after one is**, the pages stay, with an [`Unclaimed`] record by which the coordinator finds and discards them.
//! - **after the claim**, the blob is the object's, whether or not the client heard so.

use reweave_catalog::{
    Batch, Catalog, MAX_BATCH,
    records::{BlobPage, Extent, Garbage, Unclaimed},
};
use reweave_types::BlobId;

use crate::error::DataError;

/// Full pages wait for a commit until they have this many writes. One more page and a claim then still fit a batch.
const MOST_HELD_WRITES: usize = MAX_BATCH / 2;

/// A blob whose bytes are durable. Its records are discarded on drop, unless [`Written::claim`] was committed.
pub struct Written {
    catalog: Catalog,
    pub id: BlobId,
    pub len: u64,
    /// What links the full pages that have not been recorded.
    held: Batch,
    /// The extents since those.
    page: BlobPage,
    /// Where the recorded pages end, while there are any and they have an [`Unclaimed`] record.
    recorded: Option<u64>,
}

impl Written {
    pub(crate) fn new(catalog: Catalog, id: BlobId) -> Self {
        Self {
            catalog,
            id,
            len: 0,
            held: Batch::default(),
            page: BlobPage::default(),
            recorded: None,
        }
    }

    pub(crate) async fn push(&mut self, extent: Extent) -> Result<(), DataError> {
        if self.page.extents.len() == BlobPage::MAX_EXTENTS {
            self.held = self.unrecorded_pages();
            self.page.extents.clear();
            if self.held.writes.len() > MOST_HELD_WRITES {
                self.record_pages().await?;
            }
        }
        self.page.extents.push(extent);
        self.len += u64::from(extent.len);
        Ok(())
    }

    /// Commits the extents so far, and touches the [`Unclaimed`] record to show that the upload is alive.
    pub(super) async fn record_pages(&mut self) -> Result<(), DataError> {
        let batch = self.pages_batch().put(&self.id, &Unclaimed);
        if self.catalog.commit(batch).await?.is_none() {
            return Err(DataError::Unwritable(
                "the request took so long that its space was reclaimed".into(),
            ));
        }
        self.recorded = Some(self.len);
        self.held = Batch::default();
        self.page.extents.clear();
        Ok(())
    }

    fn unrecorded_pages(&self) -> Batch {
        self.held
            .clone()
            .and(BlobPage::link_all(self.id, self.len, &self.page.extents))
    }

    /// Writes the pages and their references. It fails if compaction has removed one of their stripes, the coordinator
    /// has discarded the earlier pages, or the catalogue has lost them. So an upload that has lost bytes is never
    /// acknowledged. It names no revision, and so outlives a move of the catalogue.
    fn pages_batch(&self) -> Batch {
        let batch = self.unrecorded_pages();
        match self.recorded {
            None => batch.expect::<Unclaimed>(&self.id, None),
            Some(end) => batch.exists::<Unclaimed>(&self.id).exists::<BlobPage>(&(self.id, end)),
        }
    }

    /// What must be committed together with the record that names this blob.
    pub fn claim(&self) -> Batch {
        match self.recorded {
            None => self.unrecorded_pages(),
            Some(_) => self.pages_batch().delete::<Unclaimed>(&self.id),
        }
    }

    /// Its extent, if it has just one and no records. An object may then hold that, and leave the blob unclaimed.
    pub fn only_extent(&self) -> Option<Extent> {
        match self.page.extents[..] {
            [extent] if u64::from(extent.len) == self.len => Some(extent),
            _ => None,
        }
    }

    /// Says that the claim was committed.
    pub fn claimed(mut self) {
        self.recorded = None;
    }
}

impl Drop for Written {
    /// The condition makes this harmless after a claim whose outcome was never learnt. If it does not get through,
    /// the coordinator finds the blob later.
    fn drop(&mut self) {
        if self.recorded.is_some()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let batch = Batch::default()
                .exists::<Unclaimed>(&self.id)
                .delete::<Unclaimed>(&self.id)
                .discard(Garbage::Blob(self.id));
            let catalog = self.catalog.clone();
            runtime.spawn(async move { catalog.commit(batch).await });
        }
    }
}
