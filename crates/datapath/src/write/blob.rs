use std::{collections::VecDeque, sync::Arc, time::Duration};

use reweave_catalog::{
    Batch, Revision,
    records::{BlobPage, Extent, Garbage, Unclaimed},
};
use reweave_types::BlobId;
use tokio::time::Instant;

use super::{Placing, Writer};
use crate::{DataError, budget::Buffer};

/// Pieces of one upload that may be on their way at once.
const IN_FLIGHT: usize = 4;
/// How long a slow client may keep a buffer half full while others wait for memory.
const LINGER: Duration = Duration::from_secs(2);

/// One upload. It cuts the bytes into pieces, and records a page whenever it has enough extents.
pub struct BlobWriter {
    writer: Arc<Writer>,
    piece_bytes: usize,
    /// What the caller expects still to come. It only sizes buffers.
    expected: u64,
    filling: Option<(Buffer, Instant)>,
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
        let members = writer.directory.get(Duration::from_secs(5)).await?;
        let settings = &members.cluster.settings;
        let written = Written {
            writer: writer.clone(),
            id: BlobId::random(),
            len: 0,
            page: BlobPage::default(),
            unclaimed: None,
        };
        let piece_bytes = Writer::piece_bytes(settings);
        Ok(Self { writer, piece_bytes, expected, filling: None, in_flight: VecDeque::new(), unrecorded: None, written })
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<(), DataError> {
        while !bytes.is_empty() {
            let (buffer, _) = match &mut self.filling {
                Some(filling) => filling,
                None => {
                    let len = self.expected.max(bytes.len() as u64).min(self.piece_bytes as u64);
                    self.filling.insert((self.writer.budget.buffer(len as usize).await?, Instant::now()))
                }
            };
            let (here, rest) = bytes.split_at(bytes.len().min(buffer.bytes.capacity() - buffer.bytes.len()));
            buffer.bytes.extend_from_slice(here);
            (bytes, self.expected) = (rest, self.expected.saturating_sub(here.len() as u64));
            if buffer.bytes.len() == buffer.bytes.capacity() {
                self.submit(IN_FLIGHT - 1).await?;
            }
        }
        self.relieve().await
    }

    /// Records what a slow client has sent, and gives up its buffer if memory is short. Call it every second while
    /// waiting for more bytes.
    pub async fn relieve(&mut self) -> Result<(), DataError> {
        if self.unrecorded.take_if(|since| since.elapsed() >= Self::RECORD_AFTER).is_some() {
            self.collect(0).await?;
            self.written.record().await?;
        }
        if self.filling.as_ref().is_some_and(|(_, since)| since.elapsed() >= LINGER)
            && !self.writer.budget.is_half_free()
        {
            self.submit(IN_FLIGHT - 1).await?;
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Written, DataError> {
        self.submit(0).await?;
        Ok(self.written)
    }

    /// Sends off the buffer, and waits until at most `keep` pieces are in flight.
    async fn submit(&mut self, keep: usize) -> Result<(), DataError> {
        if let Some((buffer, _)) = self.filling.take() {
            self.in_flight.push_back(self.writer.submit(buffer));
            self.unrecorded.get_or_insert_with(Instant::now);
        }
        self.collect(keep).await
    }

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
        let page = if self.page.extents.is_empty() { Batch::default() } else { self.page.link(self.id, self.len) };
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
            let batch = Batch::default().expect::<Unclaimed>(&self.id, Some(revision)).delete::<Unclaimed>(&self.id);
            let (catalog, batch) = (self.writer.catalog.clone(), batch.discard(Garbage::Blob(self.id)));
            runtime.spawn(async move { catalog.commit(batch).await });
        }
    }
}
