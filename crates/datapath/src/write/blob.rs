use std::{collections::VecDeque, sync::Arc, time::Duration};

use reweave_catalog::{
    Batch, Revision,
    records::{BlobPage, Extent, Garbage, Unclaimed},
};
use reweave_types::BlobId;
use tokio::time::Instant;

use super::{
    Placing, Writer,
    filling::{Filling, Sizes},
    row,
};
use crate::DataError;

/// Pieces of one upload that may be on their way at once.
const IN_FLIGHT: usize = 4;

/// One upload. It cuts the bytes into pieces, and records a page whenever it has enough extents.
pub struct BlobWriter {
    writer: Arc<Writer>,
    sizes: Sizes,
    /// What the caller expects still to come. It only sizes buffers.
    expected: usize,
    filling: Option<Filling>,
    /// Whether the last piece filled quickly.
    fast: bool,
    in_flight: VecDeque<Placing>,
    /// When the oldest piece that no page records was sent off.
    unrecorded: Option<Instant>,
    written: Written,
}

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

impl BlobWriter {
    /// Compaction takes a stripe that nothing refers to for dead, so a slow upload records its extents this soon.
    pub const RECORD_AFTER: Duration = Duration::from_secs(2);
    pub(crate) async fn new(writer: Arc<Writer>, expected: u64) -> Result<Self, DataError> {
        let members = writer.directory.get(crate::directory::RECENT).await?;
        let settings = &members.cluster.settings;
        let written = Written {
            writer: writer.clone(),
            id: BlobId::random(),
            len: 0,
            page: BlobPage::default(),
            unclaimed: None,
        };
        let sizes = Sizes {
            full: Writer::piece_bytes(settings),
            level: row::level_bytes(&settings.code),
        };
        Ok(Self {
            writer,
            sizes,
            expected: usize::try_from(expected).unwrap_or(usize::MAX),
            filling: None,
            fast: false,
            in_flight: VecDeque::new(),
            unrecorded: None,
            written,
        })
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<(), DataError> {
        self.expected = self.expected.max(bytes.len());
        while !bytes.is_empty() {
            let mut filling = match self.filling.take() {
                Some(filling) => filling,
                None => self.start_filling().await?,
            };
            let taken = filling.push(bytes);
            bytes = &bytes[taken..];
            self.expected -= taken;
            if filling.is_full() && !filling.grow(&self.writer.budget, 2 * filling.len(), self.expected) {
                self.submit(filling).await?;
            } else {
                self.filling = Some(filling);
            }
        }
        self.relieve().await
    }

    /// A client that was fast gets its room at once, which saves copying as the buffer grows.
    async fn start_filling(&mut self) -> Result<Filling, DataError> {
        if !self.fast {
            return Ok(Filling::new(self.sizes, self.expected));
        }
        // When memory is short, fewer pieces in flight cost less than smaller ones.
        while self.writer.budget.spare() < self.sizes.full.min(self.expected) && !self.in_flight.is_empty() {
            self.collect(self.in_flight.len() - 1).await?;
        }
        let mut filling = Filling::new(self.sizes, self.expected);
        filling.grow(&self.writer.budget, self.sizes.full, self.expected);
        Ok(filling)
    }

    /// Records what a slow client has sent, and gives up its buffer if memory is short. Call it every second while
    /// waiting for more bytes.
    pub async fn relieve(&mut self) -> Result<(), DataError> {
        if self
            .unrecorded
            .take_if(|since| since.elapsed() >= Self::RECORD_AFTER)
            .is_some()
        {
            self.collect(0).await?;
            self.written.record().await?;
        }
        if let Some(mut large) = self
            .filling
            .take_if(|filling| filling.is_in_the_way(&self.writer.budget))
        {
            let tail = large.split_off_tail();
            self.submit(large).await?;
            if !tail.is_empty() {
                let small = Filling::new(self.sizes, self.expected.saturating_add(tail.len()));
                self.filling.insert(small).push(&tail);
            }
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Written, DataError> {
        if let Some(last) = self.filling.take() {
            self.submit(last).await?;
        }
        self.collect(0).await?;
        Ok(self.written)
    }

    /// Sends off a piece, and waits until there may be another.
    async fn submit(&mut self, filling: Filling) -> Result<(), DataError> {
        self.fast = !filling.is_slow();
        if filling.len() > 0 {
            let buffer = filling.into_buffer(&self.writer.budget).await?;
            self.in_flight.push_back(self.writer.submit(buffer));
            self.unrecorded.get_or_insert_with(Instant::now);
        }
        self.collect(IN_FLIGHT - 1).await
    }

    /// Waits until at most `keep` pieces are in flight.
    async fn collect(&mut self, keep: usize) -> Result<(), DataError> {
        while self.in_flight.len() > keep
            && let Some(oldest) = self.in_flight.pop_front()
        {
            self.written.push(oldest.await?).await?;
        }
        Ok(())
    }
}

impl Written {
    async fn record(&mut self) -> Result<(), DataError> {
        let batch = self.link().put(&self.id, &Unclaimed);
        let given_up =
            || DataError::Unwritable("the upload was silent for so long that its space was reclaimed".into());
        self.unclaimed = Some(self.writer.catalog.commit(batch).await?.ok_or_else(given_up)?);
        self.page.extents.clear();
        Ok(())
    }

    async fn push(&mut self, extent: Extent) -> Result<(), DataError> {
        if self.page.extents.len() == BlobPage::MAX_EXTENTS {
            self.record().await?;
        }
        self.page.extents.push(extent);
        self.len += u64::from(extent.len);
        Ok(())
    }

    fn link(&self) -> Batch {
        let page = if self.page.extents.is_empty() {
            Batch::default()
        } else {
            self.page.link(self.id, self.len)
        };
        page.expect::<Unclaimed>(&self.id, self.unclaimed)
    }

    /// What must be committed together with the record that names this blob.
    pub fn claim(&self) -> Batch {
        match (self.len, self.unclaimed) {
            (0, _) => Batch::default(),
            (_, None) => self.page.link(self.id, self.len),
            (_, Some(_)) => self.link().delete::<Unclaimed>(&self.id),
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
        if let (Some(revision), Ok(runtime)) = (self.unclaimed, tokio::runtime::Handle::try_current()) {
            let batch = Batch::default()
                .expect::<Unclaimed>(&self.id, Some(revision))
                .delete::<Unclaimed>(&self.id);
            let (catalog, batch) = (self.writer.catalog.clone(), batch.discard(Garbage::Blob(self.id)));
            runtime.spawn(async move { catalog.commit(batch).await });
        }
    }
}
