//! Gets blocks of one data symbol: from its chunk if that can be had, otherwise by decoding, and as a last resort
//! from whichever blocks of damaged chunks are still good.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use reweave_catalog::{
    Catalog,
    records::{Chunk, Stripe},
};
use reweave_codes::Symbol;
use reweave_planner::{Step, plan_read};
use reweave_types::{ChunkId, StripeId};

use super::{by_block, extent::CellBlocks, root::Root, stripes::StripeCache};
use crate::{
    directory::{Directory, RECENT},
    error::DataError,
    members::Members,
    peer::{Fault, Peer, Peers},
    plan::PlacedStripe,
};

pub(super) struct CellReader {
    directory: Arc<Directory>,
    pub(super) stripes: StripeCache,
    root: Root,
    /// Counts plans, so that one after another they use different helpers.
    turn: AtomicUsize,
}

/// What a plan does with a chunk that is marked damaged, is on a suspect node, or may have spoilt a sum.
#[derive(Clone, Copy, PartialEq)]
enum Doubtful {
    Avoid,
    Use,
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

    /// The file that the last fault showed to be damaged, if the stripe still names it and has not marked it.
    fn new_damage(&self, id: StripeId, stripe: &Stripe) -> Option<ChunkId> {
        let file = self.faults.last()?.damaged()?;
        let index = usize::from(file.index);
        let chunk = stripe.chunks.get(index)?;
        (stripe.chunk_id(id, index) == file && !chunk.damaged).then_some(file)
    }

    fn last_cause(&self) -> String {
        match self.faults.last() {
            Some(fault) => fault.to_string(),
            None => "too few of its chunks are left".into(),
        }
    }
}

impl CellReader {
    pub(super) fn new(name: &str, catalog: Catalog, directory: Arc<Directory>, peers: Peers) -> Self {
        Self {
            directory,
            stripes: StripeCache::new(catalog.clone()),
            root: Root::new(name, catalog, peers),
            turn: AtomicUsize::new(0),
        }
    }

    /// The verified blocks of a cell. `record` is the stripe's, and may be out of date.
    pub(super) async fn read(
        &self,
        id: StripeId,
        mut record: Arc<Stripe>,
        CellBlocks { cell, blocks }: CellBlocks,
    ) -> Result<Vec<u8>, DataError> {
        let want = Symbol {
            chunk: cell / record.code.symbols(),
            part: cell % record.code.symbols(),
        };
        let mut members = self.directory.get(RECENT).await?;
        // Decoding round a lost chunk meets no failure, so nothing else would show that it has been rebuilt.
        if self.looks_lost(&members, &record.chunks[want.chunk]) {
            record = self.stripes.load(id).await?;
        }

        // Each failure rules out a chunk, or doubts the next.
        let mut failures = Failures::default();
        let most_attempts = 2 * record.chunks.len() + 2;
        for attempt in 0..most_attempts {
            let stripe = PlacedStripe::new(&members, id, &record);
            // A doubtful chunk is still worth a try if nothing else is left: these blocks of it may be good.
            let plan = self
                .plan(stripe, want, &failures, Doubtful::Avoid)
                .or_else(|| self.plan(stripe, want, &failures, Doubtful::Use));
            match plan {
                Some(step) => match self.root.run(stripe, &step, want, blocks.clone()).await {
                    Ok(bytes) => return Ok(bytes),
                    Err(fault) => {
                        self.root.peers.suspect_if_silent(&fault);
                        failures.add(fault, attempt % record.chunks.len());
                    }
                },
                // What was cached may be out of date, but after the first round it has been read again.
                None if attempt == 0 => {}
                None => break,
            }

            let load_members = async { Ok(self.directory.get(Duration::ZERO).await?) };
            (record, members) = tokio::try_join!(self.stripes.load(id), load_members)?;
            if let Some(file) = failures.new_damage(id, &record) {
                self.root.report_damage(file).await;
            }
        }

        let stripe = PlacedStripe::new(&members, id, &record);
        let bytes = by_block::read(&self.root, stripe, want, blocks).await;
        bytes.ok_or_else(|| DataError::Unreadable(id, failures.last_cause()))
    }

    /// Whether so many of its chunks are known to be lost, damaged or out of reach that the rest cannot make up for them.
    pub(super) async fn looks_past_repair(&self, stripe: &Stripe) -> Result<bool, DataError> {
        let members = self.directory.get(RECENT).await?;
        let lost = (0..stripe.chunks.len()).filter(|&index| self.looks_lost(&members, &stripe.chunks[index]));
        Ok(!stripe.code.survives(lost.collect()))
    }

    fn looks_lost(&self, members: &Members, chunk: &Chunk) -> bool {
        let Some(node) = members.holder(chunk.volume) else {
            return true;
        };
        self.root.peers.is_suspect(members.peer(node)) || chunk.damaged || members.volumes[&chunk.volume].gone
    }

    /// One leaf if the chunk of `want` can be used, and otherwise a tree that decodes it.
    fn plan(&self, stripe: PlacedStripe<'_>, want: Symbol, failures: &Failures, doubtful: Doubtful) -> Option<Step> {
        let members = stripe.members;
        let view = members.view(stripe.record, |index, node| {
            let holder = members.peer(node);
            let chunk = &stripe.record.chunks[index];
            let is_doubtful =
                chunk.damaged || self.root.peers.is_suspect(holder) || failures.doubted_chunk == Some(index);
            if is_doubtful && doubtful == Doubtful::Avoid {
                return false;
            }
            !stripe.is_gone(index) && !failures.rule_out(stripe, index, holder, want)
        });
        let near = self.root.domain(members);
        let turn = self.turn.fetch_add(1, Ordering::Relaxed);
        plan_read(&members.topology, &view, &[want], near, turn)
    }
}
