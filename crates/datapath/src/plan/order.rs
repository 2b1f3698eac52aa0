//! A plan as it is sent to the node that runs it.

use std::{ops::Range, time::Duration};

use reweave_catalog::records::Stripe;
use reweave_codes::Matrix;
use reweave_placement::NodeId;
use reweave_planner::Step;
use reweave_types::{StripeId, VolumeId};
use reweave_volume::ChunkSpec;
use serde::{Deserialize, Serialize};

use crate::{Fault, Members, Peer, chunk_spec, peer::wire::MAX_BLOCKS};

const MAX_STEPS: usize = 256;
/// A parent waits this much longer than its inputs do, so that the deepest fault is the one reported.
const PATIENCE_PER_LEVEL: Duration = Duration::from_millis(500);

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

    /// This lane's slices.
    pub(crate) fn iter(self) -> impl Iterator<Item = Range<u32>> {
        let starts = (self.first..self.end)
            .step_by(self.height as usize)
            .skip(self.lane.into())
            .step_by(self.lanes.into());
        starts.map(move |start| start..self.end.min(start.saturating_add(self.height)))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Source {
    pub(crate) volume: VolumeId,
    pub(crate) chunk: ChunkSpec,
    pub(crate) part: u8,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Work {
    pub(crate) peer: Peer,
    /// How many steps lie above it in the whole plan.
    pub(crate) depth: u8,
    pub(crate) reads: Vec<Source>,
    pub(crate) matrix: Matrix,
}

/// A tree of steps, flattened with each before its inputs, so that decoding it needs no recursion.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) steps: Vec<Work>,
    pub(crate) slices: Slices,
    /// Work may go up to this block before more credit is needed.
    pub(crate) credit: u32,
    /// How long a leaf may take over a slice.
    pub(crate) patience_ms: u32,
    /// A client is waiting for it.
    pub(crate) urgent: bool,
}

/// For each step of an order, the bytes that it read from its disk and the bytes that its parent received from it.
pub(crate) type Tally = Vec<(u32, u32)>;

impl Order {
    /// `step` as run by `root` for a client, with all the credit that it needs.
    pub(crate) fn new(
        members: &Members,
        (id, stripe): (StripeId, &Stripe),
        root: &Peer,
        step: &Step,
        slices: Slices,
        patience: Duration,
    ) -> Self {
        let (mut steps, mut pending) = (Vec::new(), vec![(root, step, 0)]);
        while let Some((peer, step, depth)) = pending.pop() {
            let source = |symbol: &reweave_codes::Symbol| Source {
                volume: stripe.chunks[symbol.chunk].volume,
                chunk: chunk_spec(id, stripe, symbol.chunk),
                part: symbol.part as u8,
            };
            steps.push(Work {
                peer: peer.clone(),
                depth,
                reads: step.reads.iter().map(source).collect(),
                matrix: step.matrix.clone(),
            });
            pending.extend(
                step.inputs
                    .iter()
                    .rev()
                    .map(|(node, input)| (members.peer(*node), input, depth + 1)),
            );
        }
        Self {
            steps,
            slices,
            credit: slices.end,
            patience_ms: patience.as_millis() as u32,
            urgent: true,
        }
    }

    /// The order for each input of the first step.
    pub(crate) fn inputs(&self) -> Vec<Order> {
        let (Some(root), Some(rest)) = (self.steps.first(), self.steps.get(1..)) else {
            return Vec::new();
        };
        let trees = rest.chunk_by(|_, next| next.depth > root.depth.saturating_add(1));
        trees
            .map(|steps| Order {
                steps: steps.to_vec(),
                ..*self
            })
            .collect()
    }

    /// The node of each step.
    pub(super) fn nodes(&self, members: &Members) -> Vec<NodeId> {
        self.steps
            .iter()
            .filter_map(|step| members.topology.find(&step.peer.name))
            .collect()
    }

    /// The position of each step's parent.
    pub(crate) fn parent(&self, step: usize) -> Option<usize> {
        self.steps[..step]
            .iter()
            .rposition(|above| above.depth < self.steps[step].depth)
    }

    /// How long to wait for a slice from this order's first step.
    pub(crate) fn patience(&self) -> Duration {
        let levels = self
            .steps
            .iter()
            .map(|step| step.depth.saturating_sub(self.steps[0].depth))
            .max()
            .unwrap_or(0);
        Duration::from_millis(self.patience_ms.into()) + PATIENCE_PER_LEVEL * levels.into()
    }

    /// Checks what the first step relies on. Each input checks its own.
    pub(crate) fn validate(&self) -> Result<(), Fault> {
        let Slices {
            first,
            end,
            height,
            lane,
            lanes,
        } = self.slices;
        let sound = self.steps.first().is_some_and(|root| {
            let inputs: usize = self.inputs().iter().map(|input| input.steps[0].matrix.rows()).sum();
            let blocks = |symbols: usize| symbols.saturating_mul(height as usize);
            root.matrix.columns() == root.reads.len() + inputs
                && root.matrix.rows() > 0
                && blocks(root.matrix.rows()) <= MAX_BLOCKS
                && blocks(root.matrix.columns()) <= 4 * MAX_BLOCKS
        });
        let sound = sound && self.steps.len() <= MAX_STEPS && first <= end && height > 0 && lane < lanes;
        if sound {
            Ok(())
        } else {
            Err(Fault::Refused("the plan contradicts itself, or is too large".into()))
        }
    }
}
