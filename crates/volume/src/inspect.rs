//! Finds out which blocks of a chunk are bad. Each block proves its own place, so the rest stay good.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{BLOCK, ChunkError, ChunkReader, ChunkSpec, Digest, Volume};

/// Blocks in one read.
const STEP: u32 = 256;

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
        other.bad.into_iter().for_each(|bad| self.add_bad(bad));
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

impl Volume {
    /// Reads `blocks` of each symbol, and goes on past bad ones. Those of a data chunk must have their origins too.
    pub async fn inspect(&self, spec: ChunkSpec, blocks: Range<u32>, is_data: bool) -> Result<Inspection, ChunkError> {
        let reader = self.read(spec).await?;
        let header = reader.clone();
        let bad_header = self
            .run(move |volume| volume.is_its_fault(header.check_header()))
            .await?;
        let mut found = Inspection {
            bad_header,
            ..Inspection::default()
        };
        for part in 0..spec.symbols {
            for first in blocks.clone().step_by(STEP as usize) {
                let step = first..blocks.end.min(first.saturating_add(STEP));
                let reader = reader.clone();
                found.add(
                    self.run(move |volume| volume.sift(&reader, part, step, is_data))
                        .await?,
                );
            }
        }
        Ok(found)
    }

    /// Whether the chunk failed. It is an error if the failure is the whole volume's.
    fn is_its_fault(&self, outcome: Result<(), ChunkError>) -> Result<bool, ChunkError> {
        match outcome.map_err(|error| self.blame(error)) {
            Ok(()) => Ok(false),
            Err(ChunkError::Missing | ChunkError::Corrupt(_)) => Ok(true),
            Err(error) => Err(error),
        }
    }

    fn sift(
        &self,
        reader: &ChunkReader,
        part: u8,
        blocks: Range<u32>,
        is_data: bool,
    ) -> Result<Inspection, ChunkError> {
        let mut buffer = vec![0; blocks.len() * BLOCK];
        let mut unread = Vec::new();
        // One bad sector, or the end of a short file, fails the whole read.
        if self.is_its_fault(reader.fill(part, blocks.start, &mut buffer))? {
            for (block, number) in buffer.chunks_mut(BLOCK).zip(blocks.clone()) {
                if reader.fill(part, number, block).is_err() {
                    unread.push(number);
                }
            }
        }
        let mut found = Inspection::default();
        for (number, digest) in reader.column(part).judge(blocks.start, &buffer, is_data) {
            match digest.filter(|_| !unread.contains(&number)) {
                Some(digest) => found.digest += digest,
                None => found.add_bad(BadBlocks {
                    part,
                    blocks: number..number + 1,
                }),
            }
        }
        Ok(found)
    }
}
