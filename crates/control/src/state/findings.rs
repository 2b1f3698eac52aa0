//! What is wrong with each damaged chunk, block by block.
//!
//! The catalogue says only that a chunk is damaged. Which of its blocks are is read from the disk, and a new
//! coordinator reads it again. Until then the whole chunk counts as lost.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use parking_lot::Mutex;
use reweave_catalog::records::Stripe;
use reweave_codes::Symbol;
use reweave_planner::BlockMap;
use reweave_types::ChunkId;
use reweave_volume::{BadBlocks, Digest, Inspection};
use tokio::time::Instant;

use super::{health::Health, known::CachedStripe};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    /// The file's other blocks are good. With none listed, its header is what is bad.
    Blocks(Vec<BadBlocks>),
    /// These blocks are bad, and so is some other that passes its checksum.
    Hidden(Vec<BadBlocks>),
    /// Nothing of the file can be used, for this reason.
    Unreadable(String),
    /// Some of it is bad. Its node runs the first release, which cannot say what.
    Unlocated,
}

fn count_blocks(bad: &[BadBlocks]) -> usize {
    bad.iter().map(|bad| bad.blocks.len()).sum()
}

impl Flaw {
    /// `None` if the chunk is good.
    pub(crate) fn of(found: Inspection, stripe: &Stripe, index: usize) -> Option<Self> {
        let has_its_digest = found.digest == Digest(stripe.chunks[index].digest);
        let all_blocks = stripe.blocks as usize * stripe.code.symbols();
        Some(match count_blocks(&found.bad) {
            0 if has_its_digest && !found.bad_header => return None,
            0 if has_its_digest => Self::Blocks(Vec::new()),
            // What is decoded from parity is checked again, but a data block has passed every check that there is.
            0 if index < stripe.code.data_chunks() => Self::Unreadable("it is not what was first written".into()),
            0 => Self::Hidden(Vec::new()),
            bad_blocks if bad_blocks >= all_blocks => Self::Unreadable("none of its blocks is good".into()),
            _ => Self::Blocks(found.bad),
        })
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Blocks(bad) if bad.is_empty() => f.write_str("its header is bad"),
            Self::Blocks(bad) => write!(f, "{} of its blocks cannot be read", count_blocks(bad)),
            Self::Hidden(_) | Self::Unlocated => f.write_str("it is not what was first written"),
            Self::Unreadable(why) => f.write_str(why),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Finding {
    pub(crate) flaw: Flaw,
    /// The stripe's length at the time.
    blocks: u32,
    pub(crate) when: Instant,
    /// When the chunk was first found to be bad.
    pub(crate) since: Instant,
}

#[derive(Default)]
pub(crate) struct Findings {
    chunks: Mutex<BTreeMap<ChunkId, Finding>>,
    /// The chunks that readers have reported, until they have been checked.
    reported: Mutex<BTreeSet<ChunkId>>,
}

impl Findings {
    /// A finding holds only while its chunk is marked as damaged, and its stripe has not grown.
    pub(crate) fn get(&self, stripe: &CachedStripe, index: usize) -> Option<Finding> {
        let found = self.chunks.lock().get(&stripe.chunk_id(stripe.key, index)).cloned();
        found.filter(|found| found.blocks == stripe.blocks && stripe.chunks[index].damaged)
    }

    pub(crate) fn flaw(&self, stripe: &CachedStripe, index: usize) -> Option<Flaw> {
        self.get(stripe, index).map(|found| found.flaw)
    }

    pub(crate) fn note(&self, chunk: ChunkId, blocks: u32, flaw: Flaw) {
        let mut chunks = self.chunks.lock();
        let old = chunks.get(&chunk);
        // Reading the file again cannot show that its hidden flaw has gone.
        let was_hidden = old.is_some_and(|old| matches!(old.flaw, Flaw::Hidden(_)));
        let flaw = match flaw {
            Flaw::Blocks(bad) if was_hidden && !bad.is_empty() => Flaw::Hidden(bad),
            flaw => flaw,
        };
        let when = Instant::now();
        let since = old.map_or(when, |old| old.since);
        chunks.insert(
            chunk,
            Finding {
                flaw,
                blocks,
                when,
                since,
            },
        );
    }

    /// Stops relying on the blocks of a damaged chunk that look good.
    pub(crate) fn distrust(&self, stripe: &CachedStripe, index: usize) {
        if let Some(Flaw::Blocks(bad)) = self.flaw(stripe, index) {
            self.note(stripe.chunk_id(stripe.key, index), stripe.blocks, Flaw::Hidden(bad));
        }
    }

    pub(crate) fn retain(&self, keep: impl Fn(ChunkId, &Finding) -> bool) {
        self.chunks.lock().retain(|&chunk, found| keep(chunk, found));
    }

    pub(crate) fn set_reported(&self, chunks: BTreeSet<ChunkId>) {
        *self.reported.lock() = chunks;
    }

    pub(crate) fn clear_report(&self, chunk: ChunkId) {
        self.reported.lock().remove(&chunk);
    }

    pub(crate) fn reported(&self) -> BTreeSet<ChunkId> {
        self.reported.lock().clone()
    }

    pub(crate) fn is_reported(&self, stripe: &CachedStripe) -> bool {
        let reported = self.reported.lock();
        stripe.files(stripe.key).any(|(_, chunk)| reported.contains(&chunk))
    }

    /// Whether the bad blocks of each damaged chunk that is in reach are known. If not, the map overstates the loss.
    pub(crate) fn is_located(&self, health: &Health, stripe: &CachedStripe) -> bool {
        let is_located = |index| !matches!(self.flaw(stripe, index), None | Some(Flaw::Unlocated));
        health.damaged_in_reach(stripe).all(is_located)
    }

    /// Whether only an upgrade of its nodes can get the stripe repaired.
    pub(crate) fn awaits_upgrade(&self, health: &Health, stripe: &CachedStripe) -> bool {
        let is_unlocated = |index| self.flaw(stripe, index) == Some(Flaw::Unlocated);
        health.is_past_repair(stripe) && health.damaged_in_reach(stripe).any(is_unlocated)
    }

    /// The blocks that can be relied on.
    pub(crate) fn map(&self, health: &Health, stripe: &CachedStripe) -> BlockMap {
        self.map_with(health, stripe, false)
    }

    /// The blocks that are worth trying in a read, which checks what it decodes.
    pub(crate) fn optimistic_map(&self, health: &Health, stripe: &CachedStripe) -> BlockMap {
        self.map_with(health, stripe, true)
    }

    fn map_with(&self, health: &Health, stripe: &CachedStripe, optimistic: bool) -> BlockMap {
        let mut map = BlockMap::new(&stripe.code, 0..stripe.blocks, Default::default());
        for chunk in health.missing(stripe).iter() {
            let is_up = health.is_up(stripe.chunks[chunk].volume);
            let bad = match self.flaw(stripe, chunk) {
                Some(Flaw::Blocks(bad)) if is_up => bad,
                Some(Flaw::Hidden(bad)) if is_up && optimistic => bad,
                _ => {
                    map.lose_chunk(chunk);
                    continue;
                }
            };
            for BadBlocks { part, blocks } in bad {
                let part = part.into();
                map.lose_blocks(Symbol { chunk, part }, blocks);
            }
        }
        map
    }
}
