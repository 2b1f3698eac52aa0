//! Finds out which blocks of a chunk are bad. Each block proves its own place, so the rest stay good.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::reader::ChunkReader;
use crate::{
    block::{BLOCK, Digest},
    dir::VolumeDir,
    error::ChunkError,
};

const BLOCKS_PER_READ: u32 = 256;

/// What reading some blocks of every symbol of a chunk has shown.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inspection {
    pub bad_header: bool,
    pub bad: Vec<BadBlocks>,
    /// Of the good blocks.
    pub digest: Digest,
}

/// Consecutive blocks of one symbol that cannot be read, or that fail a checksum.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BadBlocks {
    pub part: u8,
    pub blocks: Range<u32>,
}

impl Inspection {
    pub fn is_clean(&self) -> bool {
        !self.bad_header && self.bad.is_empty()
    }

    /// Takes in what was found in other blocks of the same chunk.
    pub fn add(&mut self, other: Self) {
        self.bad_header |= other.bad_header;
        self.digest += other.digest;
        for bad in other.bad {
            self.add_bad(bad);
        }
    }

    fn add_bad(&mut self, bad: BadBlocks) {
        match self.bad.last_mut() {
            Some(last) if last.part == bad.part && last.blocks.end == bad.blocks.start => {
                last.blocks.end = bad.blocks.end
            }
            _ => self.bad.push(bad),
        }
    }
}

/// Checks the header, and `blocks` of each symbol. Each read is a call of its own, with its own timeout.
pub(crate) async fn inspect(
    dir: &VolumeDir,
    reader: &ChunkReader,
    blocks: Range<u32>,
    is_data: bool,
) -> Result<Inspection, ChunkError> {
    let header = reader.clone();
    let bad_header = dir.run(move |dir| is_damage(dir, header.check_header())).await?;
    let mut found = Inspection {
        bad_header,
        ..Inspection::default()
    };

    for part in 0..reader.spec.symbols {
        for first in blocks.clone().step_by(BLOCKS_PER_READ as usize) {
            let end = blocks.end.min(first.saturating_add(BLOCKS_PER_READ));
            let reader = reader.clone();
            let inspect = move |dir: &VolumeDir| inspect_blocks(dir, &reader, part, first..end, is_data);
            found.add(dir.run(inspect).await?);
        }
    }
    Ok(found)
}

/// Whether `outcome` shows damage to the chunk. It is an error if the failure is the whole volume's.
fn is_damage(dir: &VolumeDir, outcome: Result<(), ChunkError>) -> Result<bool, ChunkError> {
    match outcome.map_err(|error| dir.root_cause(error)) {
        Ok(()) => Ok(false),
        Err(ChunkError::Missing | ChunkError::Corrupt(_)) => Ok(true),
        Err(error) => Err(error),
    }
}

fn inspect_blocks(
    dir: &VolumeDir,
    reader: &ChunkReader,
    part: u8,
    blocks: Range<u32>,
    is_data: bool,
) -> Result<Inspection, ChunkError> {
    let mut buffer = vec![0; blocks.len() * BLOCK];
    let mut unread = Vec::new();
    let whole_read = reader.read_unverified(part, blocks.start, &mut buffer);
    // One bad sector, or the end of a short file, fails the whole read.
    if is_damage(dir, whole_read)? {
        for (block, number) in buffer.chunks_mut(BLOCK).zip(blocks.clone()) {
            if reader.read_unverified(part, number, block).is_err() {
                unread.push(number);
            }
        }
    }

    let mut found = Inspection::default();
    let digests = reader.column(part).verify_each(blocks.start, &buffer, is_data);
    for (digest, number) in digests.zip(blocks) {
        match digest {
            Some(digest) if !unread.contains(&number) => found.digest += digest,
            _ => found.add_bad(BadBlocks {
                part,
                blocks: number..number + 1,
            }),
        }
    }
    Ok(found)
}
