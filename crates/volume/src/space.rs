//! Who may take a volume's room.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use serde::{Deserialize, Serialize};

use crate::block::BLOCK;

/// Chunks for which even a repair leaves room. Emptying one stripe can take two new ones, if its bytes pack badly.
const COMPACTION_CHUNKS: u64 = 2;

/// Why a chunk is being written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// For new data. It may be read while it grows, and leaves the reserve alone.
    Upload,
    /// For data that the cluster already holds. It may use all of the reserve.
    Reclaim,
    /// As another copy of a chunk. It may use most of the reserve, and appears only once it is whole.
    Rebuild,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub capacity_bytes: u64,
    pub free_bytes: u64,
    pub free_files: u64,
}

impl Space {
    /// What is left once `reserved_bytes` are taken.
    pub(crate) fn less(self, reserved_bytes: u64) -> Self {
        Self {
            free_bytes: self.free_bytes.saturating_sub(reserved_bytes),
            ..self
        }
    }

    fn reserve_bytes(&self) -> u64 {
        (self.capacity_bytes / 50).min(16 << 30)
    }

    /// Whether uploads are about to run out of room.
    pub fn is_tight(&self) -> bool {
        self.free_bytes < 2 * self.reserve_bytes()
    }

    /// Whether a chunk of `bytes` may be started. Uploads leave 2% of a disk, at most 16 GiB, for repair and
    /// compaction. The last of that is for compaction alone, or a full cluster could not be emptied.
    pub fn admits(&self, purpose: Purpose, bytes: u64) -> bool {
        let file_bytes = bytes.saturating_add(BLOCK as u64);
        let for_compaction = file_bytes.saturating_mul(COMPACTION_CHUNKS);
        let kept_bytes = match purpose {
            Purpose::Upload => self.reserve_bytes().max(for_compaction.saturating_add(file_bytes)),
            Purpose::Rebuild => for_compaction,
            Purpose::Reclaim => 0,
        };
        let least_files = match purpose {
            Purpose::Upload => 64,
            Purpose::Rebuild => 8,
            Purpose::Reclaim => 2,
        };
        self.free_bytes >= file_bytes.saturating_add(kept_bytes) && self.free_files >= least_files
    }
}

/// The bytes that a volume's open chunks may still take. Clones share the count.
#[derive(Clone, Default)]
pub(crate) struct Reservations(Arc<AtomicU64>);

/// One open chunk's part of them. Dropping it frees what the chunk never took.
pub(crate) struct Reservation {
    all: Reservations,
    bytes: u64,
    /// What was reserved before it, so that of two chunks that start together one counts the other.
    pub(crate) earlier_bytes: u64,
}

impl Reservations {
    pub(crate) fn bytes(&self) -> u64 {
        self.0.load(Ordering::SeqCst)
    }

    pub(crate) fn add(&self, bytes: u64) -> Reservation {
        let earlier_bytes = self.0.fetch_add(bytes, Ordering::SeqCst);
        Reservation {
            all: self.clone(),
            bytes,
            earlier_bytes,
        }
    }
}

impl Reservation {
    /// Call it after the write, so that the bytes are counted twice for a moment and never missed.
    pub(crate) fn release(&mut self, bytes: u64) {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        self.all.0.fetch_sub(bytes, Ordering::SeqCst);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.release(self.bytes);
    }
}
