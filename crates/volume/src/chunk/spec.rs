//! A chunk file is a header block and then one run of `capacity` blocks for each symbol. Each run fills from its
//! start, and what is not yet written stays a hole.

use reweave_types::{ChunkId, ClusterId, StripeId};
use serde::{Deserialize, Serialize};

use crate::{
    block::{BLOCK, Column},
    error::ChunkError,
};

const MAGIC: &[u8; 8] = b"REWEAVE\0";
const FORMAT: u32 = 1;

/// A chunk and the shape of its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkSpec {
    pub id: ChunkId,
    pub symbols: u8,
    /// The most blocks that each symbol can have.
    pub capacity: u32,
}

impl ChunkSpec {
    pub fn column(&self, cluster: ClusterId, part: u8) -> Column {
        Column::new(cluster, self.id.stripe, self.id.index, part)
    }

    /// The most that its blocks can take.
    pub(crate) fn full_bytes(&self) -> u64 {
        u64::from(self.capacity) * u64::from(self.symbols) * BLOCK as u64
    }

    /// The header says which chunk this is, but not which copy: a copy of a file is the same chunk.
    pub(super) fn header(&self, cluster: ClusterId) -> Vec<u8> {
        let StripeId(stripe) = self.id.stripe;
        let mut header = [
            &MAGIC[..],
            &FORMAT.to_le_bytes(),
            &cluster.0.to_le_bytes(),
            &stripe.to_le_bytes(),
            &[self.id.index, self.symbols],
            &self.capacity.to_le_bytes(),
        ]
        .concat();
        header.resize(BLOCK, 0);
        header
    }

    /// Where in the file block `first` of a symbol starts, if `bytes` from there are whole blocks of that symbol.
    pub(super) fn offset(&self, part: u8, first: u32, bytes: usize) -> Result<u64, ChunkError> {
        let end = u64::from(first) + (bytes / BLOCK) as u64;
        if part >= self.symbols || end > self.capacity.into() || !bytes.is_multiple_of(BLOCK) {
            return Err(ChunkError::Disk(format!(
                "blocks {first} to {end} of symbol {part} are outside the chunk"
            )));
        }
        let symbol_start = 1 + u64::from(part) * u64::from(self.capacity);
        Ok((symbol_start + u64::from(first)) * BLOCK as u64)
    }
}
