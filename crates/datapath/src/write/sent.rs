//! A row between its sending and its commit.

use reweave_catalog::{Rider, records::Extent};
use reweave_types::StripeId;
use reweave_volume::Digest;
use tokio::time::Instant;

use super::backlog::Piece;

pub(super) struct SentRow {
    /// The number of its first block.
    pub(super) first: u32,
    pub(super) height: u16,
    /// Of its blocks in each chunk.
    pub(super) digests: Vec<Digest>,
    pub(super) pieces: Vec<Piece>,
    pub(super) sent: Instant,
}

impl SentRow {
    pub(super) fn end(&self) -> u32 {
        self.first + u32::from(self.height)
    }

    pub(super) fn names(&self) -> usize {
        self.pieces.iter().filter(|piece| piece.namer.is_some()).count()
    }

    /// Of each piece.
    pub(super) fn extents(&self, stripe: StripeId) -> Vec<Extent> {
        let mut offset = 0;
        let extent = |piece: &Piece| {
            let extent = Extent {
                stripe,
                row: self.first,
                height: self.height,
                offset,
                len: piece.len() as u32,
            };
            offset += extent.len;
            extent
        };
        self.pieces.iter().map(extent).collect()
    }

    /// For each piece. One whose client has hung up gets none, since that client may have written its key again.
    pub(super) fn riders(&self, stripe: StripeId) -> impl Iterator<Item = Option<Rider>> {
        self.pieces.iter().zip(self.extents(stripe)).map(|(piece, extent)| {
            let namer = piece.namer.as_ref().filter(|_| !piece.reply.is_closed())?;
            Some(namer(extent))
        })
    }
}
