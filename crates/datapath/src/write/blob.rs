//! Cuts one upload into pieces, submits them, and collects their extents in order.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use reweave_catalog::{Rider, records::Extent};
use reweave_types::BlobId;
use tokio::time::Instant;

use super::{
    naming::Naming,
    piece::{PieceBuffer, Sizes},
    row,
    writer::{PendingPiece, Writer},
    written::Written,
};
use crate::{directory::RECENT, error::DataError};

/// Pieces of one upload that may be on their way at once.
const IN_FLIGHT: usize = 4;

/// One upload. It cuts the bytes into pieces, and records a page whenever it has enough extents.
pub struct BlobWriter {
    writer: Arc<Writer>,
    sizes: Sizes,
    /// What the caller expects still to come. It only sizes buffers.
    expected: usize,
    /// The piece that is being filled.
    piece: Option<PieceBuffer>,
    last_piece_was_fast: bool,
    in_flight: VecDeque<PendingPiece>,
    /// When the oldest piece that no page records was sent off.
    unrecorded_since: Option<Instant>,
    written: Written,
}

impl BlobWriter {
    /// Compaction removes a stripe that nothing refers to, so an upload records its extents this soon. One that is too
    /// late fails at its commit: safety does not rest on this timer.
    pub const RECORD_AFTER: Duration = Duration::from_secs(2);

    pub(crate) async fn new(writer: Arc<Writer>, expected: u64) -> Result<Self, DataError> {
        let members = writer.directory.get(RECENT).await?;
        let settings = &members.cluster.settings;
        let written = Written::new(writer.catalog.clone(), BlobId::random());
        let sizes = Sizes {
            full: Writer::piece_bytes(settings),
            per_height: row::bytes_per_height(&settings.code),
        };
        Ok(Self {
            writer,
            sizes,
            expected: usize::try_from(expected).unwrap_or(usize::MAX),
            piece: None,
            last_piece_was_fast: false,
            in_flight: VecDeque::new(),
            unrecorded_since: None,
            written,
        })
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<(), DataError> {
        self.expected = self.expected.max(bytes.len());
        while !bytes.is_empty() {
            let mut piece = match self.piece.take() {
                Some(piece) => piece,
                None => self.start_piece().await?,
            };
            let taken = piece.push(bytes);
            bytes = &bytes[taken..];
            self.expected -= taken;

            if piece.is_full() {
                piece.grow(&self.writer.budget, 2 * piece.len(), self.expected);
            }
            // A blob that is one piece is held back, so that it can be sent off with its name.
            if piece.is_full() && (self.expected > 0 || self.has_submitted()) {
                self.submit(piece).await?;
            } else {
                self.piece = Some(piece);
            }
        }
        self.relieve().await
    }

    /// A client that was fast gets its room at once, which saves copying as the buffer grows.
    async fn start_piece(&mut self) -> Result<PieceBuffer, DataError> {
        if !self.last_piece_was_fast {
            return Ok(PieceBuffer::new(self.sizes, self.expected));
        }
        // When memory is short, fewer pieces in flight cost less than smaller ones.
        let wanted = self.sizes.full.min(self.expected);
        while self.writer.budget.spare() < wanted && !self.in_flight.is_empty() {
            self.collect_extents(self.in_flight.len() - 1).await?;
        }
        let mut piece = PieceBuffer::new(self.sizes, self.expected);
        piece.grow(&self.writer.budget, self.sizes.full, self.expected);
        Ok(piece)
    }

    /// Records what a slow client has sent, and gives up its buffer if memory is short. Call it every second while
    /// waiting for more bytes.
    pub async fn relieve(&mut self) -> Result<(), DataError> {
        if let Some(since) = self.unrecorded_since
            && since.elapsed() >= Self::RECORD_AFTER
        {
            self.unrecorded_since = None;
            self.collect_extents(0).await?;
            self.written.record_pages().await?;
        }

        let budget = &self.writer.budget;
        if let Some(mut large) = self.piece.take_if(|piece| piece.is_in_the_way(budget)) {
            let tail = large.split_off_tail();
            self.submit(large).await?;
            if !tail.is_empty() {
                let mut small = PieceBuffer::new(self.sizes, self.expected.saturating_add(tail.len()));
                small.push(&tail);
                self.piece = Some(small);
            }
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Written, DataError> {
        if let Some(last) = self.piece.take() {
            self.submit(last).await?;
        }
        self.collect_extents(0).await?;
        Ok(self.written)
    }

    /// Like [`BlobWriter::finish`]. If the blob is one piece, the commit that makes that durable also carries the rider
    /// that `namer` makes for its extent, whose key must be that of the object that holds the extent.
    ///
    /// After an error the rider may have been committed all the same.
    pub async fn finish_named(
        mut self,
        namer: impl Fn(Extent) -> Rider + Send + Sync + 'static,
    ) -> Result<(Written, Naming), DataError> {
        let is_alone = !self.has_submitted();
        let Some(piece) = self.piece.take_if(|piece| is_alone && piece.len() > 0) else {
            return Ok((self.finish().await?, Naming::Untried));
        };
        let buffer = piece.into_buffer(&self.writer.budget).await?;
        let placed = self.writer.submit(buffer, Some(Box::new(namer))).placed().await?;
        self.written.push(placed.extent).await?;
        Ok((self.written, placed.naming))
    }

    fn has_submitted(&self) -> bool {
        self.written.len > 0 || !self.in_flight.is_empty()
    }

    /// Sends off a piece, and waits until there may be another.
    async fn submit(&mut self, piece: PieceBuffer) -> Result<(), DataError> {
        self.last_piece_was_fast = !piece.is_slow();
        if piece.len() > 0 {
            let buffer = piece.into_buffer(&self.writer.budget).await?;
            self.in_flight.push_back(self.writer.submit(buffer, None));
            self.unrecorded_since.get_or_insert_with(Instant::now);
        }
        self.collect_extents(IN_FLIGHT - 1).await
    }

    /// Waits for the oldest pieces, until at most `most_in_flight` are left.
    async fn collect_extents(&mut self, most_in_flight: usize) -> Result<(), DataError> {
        while self.in_flight.len() > most_in_flight
            && let Some(oldest) = self.in_flight.pop_front()
        {
            self.written.push(oldest.placed().await?.extent).await?;
        }
        Ok(())
    }
}
