//! The gateway as the root of a read's plan. Every block that a read returns is verified here (invariant 2).

use std::{
    ops::Range,
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use reweave_catalog::{Batch, Catalog, records::Damage};
use reweave_codes::Symbol;
use reweave_placement::NodeId;
use reweave_planner::{Damaged, ReadPlanner, Step};
use reweave_types::ChunkId;
use reweave_volume::BLOCK;

use crate::{
    members::Members,
    peer::{Cause, Fault, Peer, Peers, latency::Waits, order::Slices},
    plan::{Host, PlacedStripe, StepRunner},
};

/// The slices of a chain: 32 KiB, which repair pipelining's paper finds best.
const CHAIN_SLICE_BLOCKS: u32 = 8;
/// Fewer slices than this overlap too little to make up for a chain's hops.
pub(super) const CHAIN_FROM_BLOCKS: usize = 4 * CHAIN_SLICE_BLOCKS as usize;
/// How long a node may take to read its blocks.
pub(super) const READ_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Root {
    /// It has no address, since nothing connects to a root.
    gateway: Peer,
    cause: Cause,
    catalog: Catalog,
    pub(super) peers: Peers,
    /// Counts plans, so that one after another they use different helpers.
    turn: AtomicUsize,
}

impl Root {
    pub(super) fn new(name: &str, cause: Cause, catalog: Catalog, peers: Peers) -> Self {
        let gateway = Peer {
            name: name.into(),
            address: String::new(),
        };
        Self {
            gateway,
            cause,
            catalog,
            peers,
            turn: AtomicUsize::new(0),
        }
    }

    /// The one that the gateway runs on, if any.
    pub(super) fn node(&self, members: &Members) -> Option<NodeId> {
        members.topology.find(&self.gateway.name)
    }

    pub(super) fn planner<'a>(&self, members: &'a Members, view: &'a Damaged) -> ReadPlanner<'a> {
        let turn = self.turn.fetch_add(1, Ordering::Relaxed);
        ReadPlanner::new(&members.topology, view, self.node(members), turn)
    }

    /// Runs `step`, which gives `blocks` of each of the data symbols `want`, one symbol after another.
    pub(super) async fn run(
        &self,
        stripe: PlacedStripe<'_>,
        step: &Step,
        want: &[Symbol],
        blocks: Range<u32>,
        waits: &Waits,
    ) -> Result<Vec<u8>, Fault> {
        let mut slices = Slices::single(&blocks);
        if want.len() == 1 && blocks.len() >= CHAIN_FROM_BLOCKS && is_chain(step) {
            slices.height = CHAIN_SLICE_BLOCKS;
        }
        let mut order = stripe.order(&self.gateway, step, slices, READ_TIMEOUT);
        // No client waits for a compaction's reads.
        order.urgent = self.cause != Cause::Move;
        let (mut runner, credit_senders) = StepRunner::start(Host::Gateway(&self.peers, waits), &order).await?;
        let mut bytes = Vec::new();
        let mut more = Vec::new();
        for slice in slices.iter() {
            let out = if bytes.is_empty() { &mut bytes } else { &mut more };
            runner.next_slice(slice, out).await?;
            bytes.append(&mut more);
        }
        runner.finish(&self.peers, credit_senders);

        let symbol_bytes = blocks.len() * BLOCK;
        if let Some(node) = self.node(stripe.members) {
            let crossed = step.across_zones(&stripe.members.topology, node) * symbol_bytes;
            self.peers.cross_zone().add(self.cause, crossed as u64);
        }

        // A decoded block has the origin that its writer gave it, so one check serves for read and decoded alike.
        for (symbol, bytes) in want.iter().zip(bytes.chunks(symbol_bytes)) {
            let chunk = stripe.chunk_spec(symbol.chunk);
            let column = chunk.column(stripe.members.cluster.id, symbol.part as u8);
            if column.verify_data(blocks.start, bytes).is_err() {
                return Err(Fault::WrongSum(chunk.id));
            }
        }
        Ok(bytes)
    }

    /// Has the coordinator look at a file. The read goes on regardless.
    pub(super) async fn report_damage(&self, chunk: ChunkId) {
        let batch = Batch::default().create(&chunk, &Damage);
        if let Ok(Some(_)) = self.catalog.commit(batch).await {
            tracing::warn!("{chunk} may be missing or corrupt");
        }
    }
}

/// Whether its one input pulls from another node in turn.
fn is_chain(step: &Step) -> bool {
    matches!(step.inputs.as_slice(), [(_, input)] if !input.inputs.is_empty())
}
