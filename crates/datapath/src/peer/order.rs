//! A plan as it is sent to the node that runs it, and what that node reports.

use std::{ops::Range, time::Duration};

use reweave_codes::Matrix;
use reweave_types::{ClusterId, VolumeId};
use reweave_volume::{BLOCK, ChunkError, ChunkSpec, Digest};
use serde::{Deserialize, Serialize};

use super::{
    disk::Work,
    fault::{Fault, Peer},
    wire::MAX_BLOCKS,
};

const MAX_STEPS: usize = 256;
/// A parent waits this much longer than its inputs do, so that the deepest fault is the one reported.
const TIMEOUT_PER_LEVEL: Duration = Duration::from_millis(500);

/// The blocks of each symbol that a plan covers. Slices of `height` blocks go to `lanes` trees in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Slices {
    pub(crate) first: u32,
    pub(crate) end: u32,
    pub(crate) height: u32,
    pub(crate) lane: u8,
    pub(crate) lanes: u8,
}

impl Slices {
    /// All of `blocks` as one slice.
    pub(crate) fn single(blocks: &Range<u32>) -> Self {
        Self {
            first: blocks.start,
            end: blocks.end,
            height: blocks.len() as u32,
            lane: 0,
            lanes: 1,
        }
    }

    /// The slices of all lanes together.
    fn in_one_lane(self) -> Self {
        Self {
            lane: 0,
            lanes: 1,
            ..self
        }
    }

    /// This lane's slices.
    pub(crate) fn iter(self) -> impl Iterator<Item = Range<u32>> {
        let starts = (self.first..self.end)
            .step_by(self.height as usize)
            .skip(self.lane.into())
            .step_by(self.lanes.into());
        starts.map(move |start| start..self.end.min(start.saturating_add(self.height)))
    }
}

/// A symbol that a step reads from its own node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Source {
    pub(crate) volume: VolumeId,
    pub(crate) chunk: ChunkSpec,
    pub(crate) part: u8,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct OrderStep {
    pub(crate) peer: Peer,
    /// How many steps lie above it in the whole plan.
    pub(crate) depth: u8,
    pub(crate) reads: Vec<Source>,
    /// Weighs the symbols that it reads, and then those of its inputs, into the symbols that it gives.
    pub(crate) matrix: Matrix,
}

/// A tree of steps, flattened with each before its inputs, so that decoding it needs no recursion.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) steps: Vec<OrderStep>,
    pub(crate) slices: Slices,
    /// Work may go up to this block before more credit is needed.
    pub(crate) credit: u32,
    /// How long a leaf may take over a slice.
    pub(crate) leaf_timeout_ms: u32,
    /// A client is waiting for it.
    pub(crate) urgent: bool,
}

/// What each step of an order moved for one slice.
pub(crate) type Tally = Vec<StepBytes>;

#[derive(Serialize, Deserialize)]
pub(crate) struct StepBytes {
    /// From its disk.
    pub(crate) read: u32,
    /// As its parent counted them.
    pub(crate) sent: u32,
}

impl Order {
    /// The first step. Only an order that [`Order::validate`] refuses has none.
    pub(crate) fn root(&self) -> &OrderStep {
        &self.steps[0]
    }

    pub(crate) fn work(&self) -> Work {
        if self.urgent { Work::ForClient } else { Work::Background }
    }

    /// Whether it has a first step, and that gives so many symbols.
    pub(crate) fn gives_symbols(&self, symbols: usize) -> bool {
        self.steps.first().is_some_and(|root| root.matrix.rows() == symbols)
    }

    /// The order for each input of the first step.
    pub(crate) fn inputs(&self) -> Vec<Order> {
        let Some((root, below)) = self.steps.split_first() else {
            return Vec::new();
        };
        // An input's tree goes on for as long as the steps lie deeper than the input.
        let input_depth = root.depth.saturating_add(1);
        let trees = below.chunk_by(|_, next| next.depth > input_depth);
        trees
            .map(|steps| Order {
                steps: steps.to_vec(),
                ..*self
            })
            .collect()
    }

    /// The position of a step's parent.
    pub(crate) fn parent(&self, step: usize) -> Option<usize> {
        let depth = self.steps[step].depth;
        self.steps[..step].iter().rposition(|above| above.depth < depth)
    }

    /// How long to wait for a slice from this order's first step.
    pub(crate) fn timeout(&self) -> Duration {
        let levels_below = |step: &OrderStep| step.depth.saturating_sub(self.root().depth);
        let levels = self.steps.iter().map(levels_below).max().unwrap_or(0);
        Duration::from_millis(self.leaf_timeout_ms.into()) + TIMEOUT_PER_LEVEL * levels.into()
    }

    /// Checks what the first step relies on. Each input checks its own.
    pub(crate) fn validate(&self) -> Result<(), Fault> {
        if !self.steps.is_empty() && self.is_consistent() && self.is_within_bounds() {
            Ok(())
        } else {
            Err(Fault::Refused("the plan contradicts itself, or is too large".into()))
        }
    }

    fn is_consistent(&self) -> bool {
        let root = self.root();
        let received: usize = self.inputs().iter().map(|input| input.root().matrix.rows()).sum();
        let matrix_fits = root.matrix.rows() > 0 && root.matrix.columns() == root.reads.len() + received;
        let slices = self.slices;
        matrix_fits && slices.first <= slices.end && slices.height > 0 && slices.lane < slices.lanes
    }

    fn is_within_bounds(&self) -> bool {
        let matrix = &self.root().matrix;
        let height = self.slices.height as usize;
        let blocks_out = matrix.rows().saturating_mul(height);
        let blocks_in = matrix.columns().saturating_mul(height);
        self.steps.len() <= MAX_STEPS && blocks_out <= MAX_BLOCKS && blocks_in <= 4 * MAX_BLOCKS
    }
}

/// A new file for a chunk, and the digest that it must have.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Target {
    pub(crate) peer: Peer,
    pub(crate) volume: VolumeId,
    pub(crate) chunk: ChunkSpec,
    pub(crate) digest: Digest,
}

impl Target {
    /// For a slice: `blocks` of each symbol, one symbol after another.
    pub(crate) fn write_checksums(&self, cluster: ClusterId, blocks: &Range<u32>, slice: &mut [u8]) -> Digest {
        let mut digest = Digest::default();
        for (cell, part) in slice.chunks_mut(blocks.len() * BLOCK).zip(0..) {
            digest += self.chunk.column(cluster, part).seal(blocks.start, cell);
        }
        digest
    }

    /// A wrong sum gets good checksums too, so it takes the digest of them all to tell.
    pub(crate) fn check_digest(&self, written: Digest) -> Result<(), Fault> {
        if written == self.digest {
            Ok(())
        } else {
            Err(Fault::WrongSum(self.chunk.id))
        }
    }

    pub(crate) fn storage_fault(&self) -> impl Fn(ChunkError) -> Fault {
        Fault::storage(self.volume, self.chunk.id)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RebuildOrder {
    pub(crate) cluster: ClusterId,
    /// Each gives the symbols of all targets, in order.
    pub(crate) lanes: Vec<Order>,
    pub(crate) targets: Vec<Target>,
}

/// The root sends one `Slice` for each slice, with the tally of its lane, and then `Durable`.
#[derive(Serialize, Deserialize)]
pub(crate) enum Progress {
    Slice(Tally),
    Durable,
}

impl RebuildOrder {
    /// The slices of all lanes together, if the lanes take them in turn from the chunks' start.
    pub(crate) fn slices(&self) -> Result<Slices, Fault> {
        let disagree = || Fault::Refused("the lanes of the plan disagree".into());
        let all = self.lanes.first().ok_or_else(disagree)?.slices.in_one_lane();
        if all.first != 0 {
            return Err(disagree());
        }

        let symbols = self
            .targets
            .iter()
            .map(|target| usize::from(target.chunk.symbols))
            .sum();
        for (position, order) in self.lanes.iter().enumerate() {
            let slices = order.slices;
            let is_in_turn = usize::from(slices.lane) == position && usize::from(slices.lanes) == self.lanes.len();
            if !is_in_turn || slices.in_one_lane() != all || !order.gives_symbols(symbols) {
                return Err(disagree());
            }
        }
        Ok(all)
    }
}

/// The root answers it once the file is open. Each `Some(Order)` that follows is one slice, and `None` ends the chunk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PatchOrder {
    pub(crate) cluster: ClusterId,
    pub(crate) target: Target,
}
