//! Turns a planner's numbers for nodes and chunks into the addresses and files that an order names.

use std::time::Duration;

use reweave_catalog::records::Stripe;
use reweave_codes::Symbol;
use reweave_placement::NodeId;
use reweave_planner::Step;
use reweave_types::{ChunkId, CopyId, StripeId, VolumeId};
use reweave_volume::{ChunkSpec, Digest};

use crate::{
    members::{Members, chunk_spec},
    peer::{
        Peer,
        order::{Order, OrderStep, Slices, Source, Target},
    },
};

/// A stripe, and the members that say where its volumes are.
#[derive(Clone, Copy)]
pub(crate) struct PlacedStripe<'a> {
    pub(crate) members: &'a Members,
    id: StripeId,
    pub(crate) record: &'a Stripe,
}

/// A step of a tree that is being flattened.
struct Unvisited<'a> {
    peer: &'a Peer,
    step: &'a Step,
    depth: u8,
}

impl<'a> PlacedStripe<'a> {
    pub(crate) fn new(members: &'a Members, id: StripeId, record: &'a Stripe) -> Self {
        Self { members, id, record }
    }

    pub(crate) fn chunk_id(self, index: usize) -> ChunkId {
        self.record.chunk_id(self.id, index)
    }

    pub(crate) fn chunk_spec(self, index: usize) -> ChunkSpec {
        chunk_spec(self.id, self.record, index)
    }

    /// Whether the volume of a chunk, which must be a member, will not come back.
    pub(crate) fn is_gone(self, index: usize) -> bool {
        self.members.volumes[&self.record.chunks[index].volume].gone
    }

    /// `step` as run by `root` for a client, with all the credit that it needs.
    pub(crate) fn order(self, root: &Peer, step: &Step, slices: Slices, leaf_timeout: Duration) -> Order {
        let mut steps = Vec::new();
        let mut stack = vec![Unvisited {
            peer: root,
            step,
            depth: 0,
        }];
        while let Some(Unvisited { peer, step, depth }) = stack.pop() {
            steps.push(OrderStep {
                peer: peer.clone(),
                depth,
                reads: step.reads.iter().map(|&symbol| self.source(symbol)).collect(),
                matrix: step.matrix.clone(),
            });
            // In reverse, so that they leave the stack in order.
            for (node, input) in step.inputs.iter().rev() {
                stack.push(Unvisited {
                    peer: self.members.peer(*node),
                    step: input,
                    depth: depth + 1,
                });
            }
        }
        Order {
            steps,
            slices,
            credit: slices.end,
            leaf_timeout_ms: leaf_timeout.as_millis() as u32,
            urgent: true,
        }
    }

    fn source(self, symbol: Symbol) -> Source {
        Source {
            volume: self.record.chunks[symbol.chunk].volume,
            chunk: self.chunk_spec(symbol.chunk),
            part: symbol.part as u8,
        }
    }

    /// The node of each step of `order`.
    pub(super) fn nodes(self, order: &Order) -> Vec<NodeId> {
        let find = |step: &OrderStep| self.members.topology.find(&step.peer.name);
        order.steps.iter().filter_map(find).collect()
    }

    /// A new file for chunk `index`, on one of `node`'s volumes.
    pub(super) fn target(self, index: usize, node: NodeId, volume: VolumeId, copy: CopyId) -> Target {
        let mut chunk = self.chunk_spec(index);
        chunk.id.copy = copy;
        Target {
            peer: self.members.peer(node).clone(),
            volume,
            chunk,
            digest: Digest(self.record.chunks[index].digest),
        }
    }
}
