//! The files of stripes: where one is, and how long.

use reweave_catalog::{
    Found,
    records::{Dead, Stripe},
};
use reweave_codes::Code;
use reweave_types::{ChunkId, VolumeId};
use reweave_volume::{BLOCK, PAYLOAD};

/// One copy of a chunk, on one volume.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ChunkFile {
    pub(crate) volume: VolumeId,
    pub(crate) chunk: ChunkId,
}

impl ChunkFile {
    pub(crate) fn of(dead: &Found<Dead>) -> Self {
        Self {
            volume: dead.volume(),
            chunk: dead.chunk(),
        }
    }

    /// The chunk's position in its stripe.
    pub(crate) fn index(self) -> usize {
        self.chunk.index.into()
    }

    pub(crate) fn is_named_by(self, stripe: &Found<Stripe>) -> bool {
        stripe.files(stripe.key).any(|named| named == (self.volume, self.chunk))
    }
}

/// The length of each of a stripe's chunks.
pub(crate) fn chunk_bytes(stripe: &Stripe) -> u64 {
    u64::from(stripe.blocks) * (stripe.code.symbols() * BLOCK) as u64
}

/// The length of all its chunks together.
pub(crate) fn stripe_bytes(stripe: &Stripe) -> u64 {
    chunk_bytes(stripe) * stripe.chunks.len() as u64
}

/// The bytes of objects that one block of each symbol can hold.
pub(crate) fn bytes_per_height(code: &Code) -> u64 {
    (code.data_chunks() * code.symbols() * PAYLOAD) as u64
}

/// The bytes of objects that a stripe's rows have room for.
pub(crate) fn payload_bytes(stripe: &Stripe) -> u64 {
    u64::from(stripe.blocks) * bytes_per_height(&stripe.code)
}
