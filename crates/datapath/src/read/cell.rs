//! Gets blocks of one data symbol: from its chunk if that can be had, otherwise by decoding, and as a last resort
//! from whichever blocks of damaged chunks are still good.

use std::{ops::Range, sync::Arc, time::Duration};

use reweave_catalog::{
    Catalog,
    records::{Chunk, Stripe},
};
use reweave_codes::{ChunkSet, Symbol};
use reweave_planner::Step;
use reweave_types::StripeId;

use super::{
    attempt::Attempt,
    by_block,
    extent::CellBlocks,
    root::{CHAIN_FROM_BLOCKS, Root},
    stripes::StripeCache,
};
use crate::{
    directory::{Directory, RECENT},
    error::DataError,
    members::Members,
    peer::{Cause, Fault, Peer, Peers},
    plan::PlacedStripe,
};

pub(super) struct CellReader {
    pub(super) directory: Arc<Directory>,
    pub(super) stripes: StripeCache,
    pub(super) root: Root,
}

/// Which chunks a plan leaves out, besides those that are known to be of no use.
#[derive(Clone, Copy)]
enum Avoid {
    SlowAndDoubtful,
    /// Those that are marked damaged, are on a suspect node, or may have spoilt a sum.
    Doubtful,
    None,
}

/// What one read's failed plans have shown.
#[derive(Default)]
struct Failures {
    faults: Vec<Fault>,
    /// A wrong sum does not say whose fault it is, so each chunk is doubted in turn.
    doubted_chunk: Option<usize>,
}

impl Failures {
    fn add(&mut self, fault: Fault, next_to_doubt: usize) {
        self.doubted_chunk = match fault {
            Fault::WrongSum(_) => Some(next_to_doubt),
            _ => None,
        };
        self.faults.push(fault);
    }

    /// Whether a fault has shown that chunk `index`, on `holder`, is of no use for reading `want`.
    fn rule_out(&self, stripe: PlacedStripe<'_>, index: usize, holder: &Peer, want: Symbol) -> bool {
        self.faults.iter().any(|fault| match fault {
            Fault::Unreachable { peer, .. } => peer == holder,
            Fault::Storage { chunk: Some(chunk), .. } => *chunk == stripe.chunk_id(index),
            Fault::Storage { volume, .. } => *volume == stripe.record.chunks[index].volume,
            Fault::WrongSum(_) => index == want.chunk,
            Fault::Refused(_) => false,
        })
    }

    fn last_cause(&self) -> String {
        match self.faults.last() {
            Some(fault) => fault.to_string(),
            None => "too few of its chunks are left".into(),
        }
    }
}

impl CellReader {
    pub(super) fn new(name: &str, cause: Cause, catalog: Catalog, directory: Arc<Directory>, peers: Peers) -> Self {
        Self {
            directory,
            stripes: StripeCache::new(catalog.clone()),
            root: Root::new(name, cause, catalog, peers),
        }
    }

    /// The verified blocks of a cell. `record` is the stripe's, and may be out of date.
    pub(super) async fn read(
        &self,
        id: StripeId,
        mut record: Arc<Stripe>,
        cell: CellBlocks,
        attempt: &Attempt,
    ) -> Result<Vec<u8>, DataError> {
        let want = cell.symbol(&record.code);
        let blocks = cell.blocks;
        let mut members = self.directory.get(RECENT).await?;

        // Each failure rules out a chunk, or doubts the next.
        let mut failures = Failures::default();
        let most_rounds = 2 * record.chunks.len() + 2;
        for round in 0..most_rounds {
            let stripe = PlacedStripe::new(&members, id, &record);
            // A doubtful chunk is still worth a try if nothing else is left: these blocks of it may be good.
            let plan = [Avoid::SlowAndDoubtful, Avoid::Doubtful, Avoid::None]
                .into_iter()
                .find_map(|avoid| self.plan(stripe, want, &blocks, &failures, attempt, avoid));
            match plan {
                Some(step) => match self
                    .root
                    .run(stripe, &step, &[want], blocks.clone(), &attempt.waits)
                    .await
                {
                    Ok(bytes) => return Ok(bytes),
                    Err(fault) => {
                        self.root.peers.suspect_if_silent(&fault);
                        failures.add(fault, round % record.chunks.len());
                    }
                },
                // What was cached may be out of date, but after the first round it has been read again.
                None if round == 0 => {}
                None => break,
            }

            let load_members = async { Ok(self.directory.get(Duration::ZERO).await?) };
            (record, members) = tokio::try_join!(self.stripes.load(id), load_members)?;
            if let Some(fault) = failures.faults.last() {
                self.report_new_damage(id, &record, fault).await;
            }
        }

        let stripe = PlacedStripe::new(&members, id, &record);
        let bytes = by_block::read(&self.root, stripe, want, blocks, &attempt.waits).await;
        bytes.ok_or_else(|| DataError::Unreadable(id, failures.last_cause()))
    }

    /// Reports the file that `fault` shows to be damaged, if the stripe still names it and has not marked it.
    pub(super) async fn report_new_damage(&self, id: StripeId, stripe: &Stripe, fault: &Fault) {
        let Some(file) = fault.damaged() else { return };
        let index = usize::from(file.index);
        if stripe.chunks.get(index).is_some_and(|chunk| !chunk.damaged) && stripe.chunk_id(id, index) == file {
            self.root.report_damage(file).await;
        }
    }

    /// Whether so many of its chunks are known to be lost, damaged or out of reach that the rest cannot make up for them.
    pub(super) async fn looks_past_repair(&self, stripe: &Stripe) -> Result<bool, DataError> {
        let members = self.directory.get(RECENT).await?;
        let lost = (0..stripe.chunks.len()).filter(|&index| self.looks_lost(&members, &stripe.chunks[index]));
        Ok(!stripe.code.survives(lost.collect()))
    }

    pub(super) fn looks_lost(&self, members: &Members, chunk: &Chunk) -> bool {
        let Some(node) = members.holder(chunk.volume) else {
            return true;
        };
        self.root.peers.is_suspect(members.peer(node)) || chunk.damaged || members.volumes[&chunk.volume].gone
    }

    /// The chunks that look neither lost nor slow, if they can give the `wanted` ones.
    pub(super) fn prompt_chunks(
        &self,
        members: &Members,
        stripe: &Stripe,
        wanted: ChunkSet,
        attempt: &Attempt,
    ) -> Option<ChunkSet> {
        let is_prompt = |chunk: &Chunk| !self.looks_lost(members, chunk) && !attempt.avoids(members, chunk.volume);
        let all = stripe.code.all();
        let prompt = all.iter().filter(|&index| is_prompt(&stripe.chunks[index])).collect();
        stripe.code.can_rebuild(prompt, wanted - prompt).then_some(prompt)
    }

    /// One leaf if the chunk of `want` can be used, and otherwise a tree that decodes it: a chain, for many blocks.
    fn plan(
        &self,
        stripe: PlacedStripe<'_>,
        want: Symbol,
        blocks: &Range<u32>,
        failures: &Failures,
        attempt: &Attempt,
        avoid: Avoid,
    ) -> Option<Step> {
        let members = stripe.members;
        let view = members.view(stripe.record, |index, node| {
            let holder = members.peer(node);
            let chunk = &stripe.record.chunks[index];
            let is_doubtful =
                chunk.damaged || self.root.peers.is_suspect(holder) || failures.doubted_chunk == Some(index);
            let is_avoided = match avoid {
                Avoid::SlowAndDoubtful => is_doubtful || attempt.avoids(members, chunk.volume),
                Avoid::Doubtful => is_doubtful,
                Avoid::None => false,
            };
            !is_avoided && !stripe.is_gone(index) && !failures.rule_out(stripe, index, holder, want)
        });
        let planner = self.root.planner(members, &view);
        if blocks.len() >= CHAIN_FROM_BLOCKS {
            planner.by_chain(want)
        } else {
            planner.by_sums(&[want])
        }
    }
}
