//! Records a blob's extents in pages, and hands the blob over to the object or part that names it.
//!
//! Every extent here is durable already. The last page is committed together with the record that names the blob, so
//! that record never names a blob with a page missing (invariant 1). If the gateway crashes:
//!
//! - **before any page is recorded**, nothing lists the bytes. Compaction drops them.
//! - **after one is**, the pages stay, with an [`Unclaimed`] record by which the coordinator finds and discards them.
//! - **after the claim**, the blob is the object's, whether or not the client heard so.

use std::sync::Arc;

use reweave_catalog::{
    Batch, Revision,
    records::{BlobPage, Extent, Garbage, Unclaimed},
};
use reweave_types::BlobId;

use super::writer::Writer;
use crate::error::DataError;

/// A blob whose bytes are durable. Its records are discarded on drop, unless [`Written::claim`] was committed.
pub struct Written {
    writer: Arc<Writer>,
    pub id: BlobId,
    pub len: u64,
    /// The extents since the last recorded page.
    page: BlobPage,
    /// The revision of its [`Unclaimed`] record, if it has recorded pages.
    unclaimed: Option<Revision>,
}

impl Written {
    pub(super) fn new(writer: Arc<Writer>) -> Self {
        Self {
            writer,
            id: BlobId::random(),
            len: 0,
            page: BlobPage::default(),
            unclaimed: None,
        }
    }

    pub(super) async fn push(&mut self, extent: Extent) -> Result<(), DataError> {
        if self.page.extents.len() == BlobPage::MAX_EXTENTS {
            self.record_page().await?;
        }
        self.page.extents.push(extent);
        self.len += u64::from(extent.len);
        Ok(())
    }

    /// Commits the extents so far as a page, and touches the [`Unclaimed`] record to show that the upload is alive.
    pub(super) async fn record_page(&mut self) -> Result<(), DataError> {
        let batch = self.page_batch().put(&self.id, &Unclaimed);
        let Some(revision) = self.writer.catalog.commit(batch).await? else {
            return Err(DataError::Unwritable(
                "the upload was silent for so long that its space was reclaimed".into(),
            ));
        };
        self.unclaimed = Some(revision);
        self.page.extents.clear();
        Ok(())
    }

    /// Writes the page and its references. It fails if compaction has removed one of the page's stripes, or the
    /// coordinator has discarded the earlier pages, so an upload that has lost bytes is never acknowledged.
    fn page_batch(&self) -> Batch {
        let batch = if self.page.extents.is_empty() {
            Batch::default()
        } else {
            self.page.link(self.id, self.len)
        };
        batch.expect::<Unclaimed>(&self.id, self.unclaimed)
    }

    /// What must be committed together with the record that names this blob.
    pub fn claim(&self) -> Batch {
        if self.len == 0 {
            return Batch::default();
        }
        match self.unclaimed {
            None => self.page.link(self.id, self.len),
            Some(_) => self.page_batch().delete::<Unclaimed>(&self.id),
        }
    }

    /// Says that the claim was committed.
    pub fn claimed(mut self) {
        self.unclaimed = None;
    }
}

impl Drop for Written {
    /// The condition makes this harmless after a claim whose outcome was never learnt. If it does not get through,
    /// the coordinator finds the blob later.
    fn drop(&mut self) {
        if let Some(revision) = self.unclaimed
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let batch = Batch::default()
                .expect::<Unclaimed>(&self.id, Some(revision))
                .delete::<Unclaimed>(&self.id)
                .discard(Garbage::Blob(self.id));
            let catalog = self.writer.catalog.clone();
            runtime.spawn(async move { catalog.commit(batch).await });
        }
    }
}
