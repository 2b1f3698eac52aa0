//! The buffer that an upload is filling, which grows only as its client sends.
//!
//! A small one needs no share of the budget until it is sent off: the connections bound how many there are. A larger
//! one takes only what is spare. So a slow client holds little, and no upload waits for another's client.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    budget::{Budget, Buffer, Share},
    error::DataError,
};

const SMALL_BYTES: usize = 96 << 10;
/// A client that takes longer over one buffer is slow.
const SLOW_AFTER: Duration = Duration::from_secs(2);

/// The sizes that a piece may have, under the cluster's settings.
#[derive(Clone, Copy)]
pub(super) struct Sizes {
    /// What a full row holds.
    pub(super) full: usize,
    /// A row is padded to a multiple of this.
    pub(super) per_height: usize,
}

impl Sizes {
    /// The most up to `len` that needs no padding, unless that is nothing.
    fn unpadded(self, len: usize) -> usize {
        if len < self.per_height {
            len
        } else {
            (len - len % self.per_height).min(self.full)
        }
    }

    fn small(self) -> usize {
        self.unpadded(SMALL_BYTES)
    }
}

pub(super) struct PieceBuffer {
    sizes: Sizes,
    bytes: Vec<u8>,
    /// What `bytes` may hold.
    room: usize,
    /// Only if that is more than a small buffer's.
    share: Option<Share>,
    started: Instant,
}

impl PieceBuffer {
    /// One that is small, and no larger than the `expected` bytes.
    pub(super) fn new(sizes: Sizes, expected: usize) -> Self {
        Self {
            sizes,
            bytes: Vec::new(),
            room: sizes.small().min(expected),
            share: None,
            started: Instant::now(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() == self.room
    }

    pub(super) fn is_slow(&self) -> bool {
        self.started.elapsed() >= SLOW_AFTER
    }

    /// Whether it keeps memory from others who could make better use of it.
    pub(super) fn is_in_the_way(&self, budget: &Budget) -> bool {
        self.share.is_some() && self.is_slow() && !budget.is_half_free()
    }

    /// Takes what fits, and returns how much that was.
    pub(super) fn push(&mut self, bytes: &[u8]) -> usize {
        let free = self.room - self.bytes.len();
        let len = bytes.len().min(free);
        self.bytes.reserve_exact(free);
        self.bytes.extend_from_slice(&bytes[..len]);
        len
    }

    /// Makes room for up to `wanted` bytes in all, but none past the `expected` further ones. False if it made none.
    pub(super) fn grow(&mut self, budget: &Budget, wanted: usize, expected: usize) -> bool {
        let affordable = self.sizes.unpadded(wanted.min(budget.spare()));
        let needed = self.bytes.len().saturating_add(expected);
        let room = affordable.min(needed);
        if room <= self.room || (self.is_slow() && !budget.is_half_free()) {
            return false;
        }

        let held = self.share.as_ref().map_or(0, Share::num_permits);
        let Some(mut share) = budget.take_spare(room - held) else {
            return false;
        };
        if let Some(held) = self.share.take() {
            share.merge(held);
        }
        self.share = Some(share);
        self.room = room;
        true
    }

    /// Takes off the last bytes if they would make the row one block higher, and fit a small buffer.
    pub(super) fn split_off_tail(&mut self) -> Vec<u8> {
        let tail = self.bytes.len() % self.sizes.per_height;
        if tail >= self.sizes.small() {
            return Vec::new();
        }
        self.bytes.split_off(self.bytes.len() - tail)
    }

    pub(super) async fn into_buffer(self, budget: &Budget) -> Result<Buffer, DataError> {
        let share = match self.share {
            Some(share) => share,
            None => budget.wait_for(self.room).await?,
        };
        Ok(Buffer::new(self.bytes, share))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZES: Sizes = Sizes {
        full: 64 * 24_528,
        per_height: 24_528,
    };

    /// Sends `len` bytes, as far as the buffer grows to take them.
    fn send(piece: &mut PieceBuffer, budget: &Budget, mut len: usize) {
        while len > 0 && (!piece.is_full() || piece.grow(budget, 2 * piece.len(), usize::MAX)) {
            len -= piece.push(&vec![0; len.min(1 << 16)]);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn slow_uploads_leave_a_fast_one_its_full_piece_and_need_no_padding() {
        let budget = Budget::new(96 << 20);
        let mut slow: Vec<_> = (0..1024).map(|_| PieceBuffer::new(SIZES, usize::MAX)).collect();
        for _ in 0..12 {
            for piece in &mut slow {
                send(piece, &budget, 30_000);
            }
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        assert!(slow.iter().any(PieceBuffer::is_full));
        for full in slow.iter().filter(|piece| piece.is_full()) {
            assert_eq!(full.len() % SIZES.per_height, 0);
        }

        let mut fast = PieceBuffer::new(SIZES, usize::MAX);
        send(&mut fast, &budget, 2 * SIZES.full);
        assert_eq!(fast.len(), SIZES.full);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_upload_that_is_alone_fills_a_whole_piece() {
        let budget = Budget::new(96 << 20);
        let mut piece = PieceBuffer::new(SIZES, usize::MAX);
        for _ in 0..60 {
            send(&mut piece, &budget, 30_000);
            tokio::time::advance(Duration::from_secs(1)).await;
            assert!(!piece.is_in_the_way(&budget));
        }
        assert_eq!(piece.len(), SIZES.full);
    }
}
