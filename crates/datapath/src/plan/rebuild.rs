//! The coordinator's end of a rebuild.

use std::time::Duration;

use reweave_catalog::records::Stripe;
use reweave_placement::NodeId;
use reweave_planner::{Plan, Step};
use reweave_types::{CopyId, Rate, StripeId, VolumeId};
use reweave_volume::BLOCK;
use tokio::{sync::watch, time::Instant};

use super::{
    order::{Order, Slices, Tally},
    root::{Progress, RebuildOrder, STORE_PATIENCE, Target},
    window::Window,
};
use crate::{
    Fault, Members, Peers,
    peer::wire::{self, Request},
};

/// How wide a window may open, in slices beyond one for each lane and each level of its tree.
const WINDOW: usize = 16;

/// Blocks that the root gives in one slice, over all its symbols.
const SLICE_BLOCKS: u64 = 32;
/// A deeper tree takes long to fill, so it gets thinner slices, and the whole window at once.
const SHALLOW: usize = 3;
const THIN_BLOCKS: u64 = 16;
/// Under a rate limit a slice is this short, since a client's packets may have to wait behind one.
const SLICES_PER_SECOND: u64 = 400;
const THINNEST_BLOCKS: u64 = 4;

fn depth(step: &Step) -> usize {
    step.inputs.iter().map(|(_, input)| 1 + depth(input)).max().unwrap_or(0)
}

/// The blocks of each of `symbols` symbols in a slice.
pub(super) fn slice_height(symbols: usize, depth: usize, limit: Option<Rate>) -> u32 {
    let most = if depth > SHALLOW { THIN_BLOCKS } else { SLICE_BLOCKS };
    let blocks = limit.map_or(most, |Rate(bytes)| {
        (bytes / SLICES_PER_SECOND / BLOCK as u64).clamp(THINNEST_BLOCKS, most)
    });
    (blocks / symbols as u64).max(1) as u32
}

/// What one slice really moved, in bytes.
#[derive(Clone, Debug, Default)]
pub struct Moved {
    pub rebuilt: u64,
    pub read: u64,
    /// The sender, the receiver and the bytes.
    pub transfers: Vec<(NodeId, NodeId, u64)>,
}

impl Moved {
    /// What the steps of `order` read and sent, by their `tally` of one slice.
    pub(super) fn by_steps(order: &Order, nodes: &[NodeId], tally: &Tally) -> Self {
        let steps = || tally.iter().zip(nodes).enumerate();
        let sums = steps().filter_map(|(at, (&(_, sent), &node))| Some((node, nodes[order.parent(at)?], sent.into())));
        Self {
            rebuilt: 0,
            read: steps().map(|(_, (&(read, _), _))| u64::from(read)).sum(),
            transfers: sums.collect(),
        }
    }
}

/// How a job follows, and holds back, one of its plans.
pub trait Pace: Sync {
    /// Returns when `bytes` more of each chunk may be rebuilt.
    fn admit(&self, bytes: u64) -> impl Future<Output = ()> + Send;
    /// How far the plan's links are behind the job's others.
    fn lag_bytes(&self) -> u64;
    fn moved(&self, moved: Moved);
}

/// A plan that is ready to run.
pub struct Rebuild {
    order: RebuildOrder,
    /// The node of each step of each lane.
    nodes: Vec<Vec<NodeId>>,
    targets: Vec<NodeId>,
    depth: usize,
}

impl Rebuild {
    /// `lanes` are from [`Plan::weave`], and `files` says where on its node each of the plan's stores goes. A helper
    /// that gives nothing for `patience` fails the plan. `limit` is the rate to which it will be held.
    pub fn new(
        members: &Members,
        (id, stripe): (StripeId, &Stripe),
        (plan, lanes): (&Plan, &[Step]),
        files: &[(VolumeId, CopyId)],
        patience: Duration,
        limit: Option<Rate>,
    ) -> Self {
        let depth = lanes.iter().map(depth).max().unwrap_or(0);
        let height = slice_height(plan.stores.len() * stripe.code.symbols(), depth, limit);
        let lane = |(lane, step): (u8, &Step)| {
            let slices = Slices {
                first: 0,
                end: stripe.blocks,
                height,
                lane,
                lanes: lanes.len() as u8,
            };
            Order {
                credit: 0,
                urgent: false,
                ..Order::new(members, (id, stripe), members.peer(plan.root()), step, slices, patience)
            }
        };
        let target = |(&store, &file)| Target::new(members, (id, stripe), store, file);
        let lanes: Vec<Order> = (0..).zip(lanes).map(lane).collect();
        Self {
            nodes: lanes.iter().map(|lane| lane.nodes(members)).collect(),
            targets: plan.stores.iter().map(|&(_, node)| node).collect(),
            depth,
            order: RebuildOrder {
                cluster: members.cluster.id,
                lanes,
                targets: plan.stores.iter().zip(files).map(target).collect(),
            },
        }
    }

    /// On success each target holds a durable file that matches the chunk's digest. Dropping the future cancels it.
    pub async fn run(&self, peers: &Peers, pace: &impl Pace) -> Result<(), Fault> {
        let (slices, root) = (self.order.slices()?, &self.order.targets[0].peer);
        let symbols = u64::from(self.order.targets[0].chunk.symbols);
        let bytes = |blocks: &std::ops::Range<u32>| blocks.len() as u64 * symbols * BLOCK as u64;
        let slice_bytes = bytes(&(0..slices.height));
        let (depth, lanes) = (self.depth, self.order.lanes.len());
        let most = WINDOW + depth + lanes;
        let (mut from, mut out) = tokio::io::split(peers.begin(root, &Request::Rebuild(self.order.clone())).await?);
        let (window, mut room) = watch::channel(Window::new(if depth > SHALLOW { most } else { lanes + 1 }..=most));
        let mut due = room.clone();

        let lend = async {
            for blocks in slices.iter() {
                let _ = room
                    .wait_for(|window| window.has_room(pace.lag_bytes() / slice_bytes))
                    .await;
                pace.admit(bytes(&blocks)).await;
                // If the root has hung up, its last message says why.
                let _ = wire::send(&mut out, &blocks.end, &[]).await;
                window.send_modify(|window| window.begin(Instant::now()));
            }
            Ok(())
        };
        let follow = async {
            let mut receive = async |patience| {
                root.within(patience, wire::receive::<Result<Progress, Fault>>(&mut from))
                    .await?
            };
            for (blocks, lane) in slices.iter().zip((0..lanes).cycle()) {
                let _ = due.wait_for(|window| !window.is_empty()).await;
                // The root may wait for an input, then for a slice's blocks, and then for another target.
                match receive(3 * self.order.lanes[lane].patience()).await? {
                    Progress::Slice(tally) => pace.moved(self.moved(lane, &tally, bytes(&blocks))),
                    Progress::Durable => return Err(root.unreachable("it finished early")),
                }
                window.send_modify(|window| window.end(Instant::now()));
            }
            match receive(STORE_PATIENCE + self.order.lanes[0].patience()).await? {
                Progress::Durable => Ok(()),
                Progress::Slice(_) => Err(root.unreachable("it sent a slice too many")),
            }
        };
        tokio::try_join!(lend, follow)?;
        peers.reuse(root, from.unsplit(out));
        Ok(())
    }

    fn moved(&self, lane: usize, tally: &Tally, bytes: u64) -> Moved {
        let mut moved = Moved::by_steps(&self.order.lanes[lane], &self.nodes[lane], tally);
        moved.rebuilt = bytes * self.targets.len() as u64;
        moved
            .transfers
            .extend(self.targets[1..].iter().map(|&to| (self.targets[0], to, bytes)));
        moved
    }
}
