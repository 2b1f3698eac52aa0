//! The coordinator's end of a rebuild.

use std::{ops::Range, time::Duration};

use reweave_catalog::records::Stripe;
use reweave_placement::NodeId;
use reweave_planner::{Plan, Step};
use reweave_types::{CopyId, Rate, StripeId, VolumeId};
use reweave_volume::BLOCK;
use tokio::{
    io::{ReadHalf, WriteHalf},
    sync::watch,
    time::Instant,
};

use super::{
    pace::{Moved, Pace, SHALLOW, slice_height},
    sink::SYNC_TIMEOUT,
    stripe::PlacedStripe,
    window::Window,
};
use crate::{
    members::Members,
    net::Connection,
    peer::{
        Fault, Peer, Peers, Request,
        order::{Order, Progress, RebuildOrder, Slices, Tally},
        wire,
    },
};

/// How wide a window may open, in slices beyond one for each lane and each level of its tree.
const EXTRA_SLICES: usize = 16;

/// A plan that is ready to run.
pub struct Rebuild {
    order: RebuildOrder,
    /// The node of each step of each lane.
    step_nodes: Vec<Vec<NodeId>>,
    /// The node of each target. The first is the root.
    target_nodes: Vec<NodeId>,
    /// Of its deepest tree.
    depth: usize,
}

fn depth(step: &Step) -> usize {
    step.inputs.iter().map(|(_, input)| 1 + depth(input)).max().unwrap_or(0)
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
        let stripe = PlacedStripe::new(members, id, stripe);

        let mut orders = Vec::with_capacity(lanes.len());
        for (lane, step) in (0..).zip(lanes) {
            let slices = Slices {
                first: 0,
                end: stripe.record.blocks,
                height,
                lane,
                lanes: lanes.len() as u8,
            };
            orders.push(Order {
                credit: 0,
                urgent: false,
                ..stripe.order(members.peer(plan.root()), step, slices, patience)
            });
        }

        let mut targets = Vec::with_capacity(files.len());
        for (&(index, node), &(volume, copy)) in plan.stores.iter().zip(files) {
            targets.push(stripe.target(index, node, volume, copy));
        }

        Self {
            step_nodes: orders.iter().map(|order| stripe.nodes(order)).collect(),
            target_nodes: plan.stores.iter().map(|&(_index, node)| node).collect(),
            depth,
            order: RebuildOrder {
                cluster: members.cluster.id,
                lanes: orders,
                targets,
            },
        }
    }

    /// On success each target holds a durable file that matches the chunk's digest. Dropping the future cancels it.
    pub async fn run(&self, peers: &Peers, pace: &impl Pace) -> Result<(), Fault> {
        let slices = self.order.slices()?;
        let request = Request::Rebuild(self.order.clone());
        let connection = peers.start_request(self.root(), &request).await?;

        let (mut from, mut out) = tokio::io::split(connection);
        let window = watch::Sender::new(self.new_window());
        tokio::try_join!(
            self.grant_credit(slices, &window, pace, &mut out),
            self.follow_progress(slices, &window, pace, &mut from)
        )?;
        peers.reuse(self.root(), from.unsplit(out));
        Ok(())
    }

    fn root(&self) -> &Peer {
        &self.order.targets[0].peer
    }

    /// What `blocks` of each symbol come to in one chunk.
    fn chunk_bytes(&self, blocks: &Range<u32>) -> u64 {
        let symbols = self.order.targets[0].chunk.symbols;
        blocks.len() as u64 * u64::from(symbols) * BLOCK as u64
    }

    fn new_window(&self) -> Window {
        let lanes = self.order.lanes.len();
        let most = EXTRA_SLICES + self.depth + lanes;
        let least = if self.depth > SHALLOW { most } else { lanes + 1 };
        Window::new(least..=most)
    }

    /// Lets each slice go once the window has room for it, and the job admits it.
    async fn grant_credit(
        &self,
        slices: Slices,
        window: &watch::Sender<Window>,
        pace: &impl Pace,
        out: &mut WriteHalf<Connection>,
    ) -> Result<(), Fault> {
        let slice_bytes = self.chunk_bytes(&(0..slices.height));
        let has_room = |window: &Window| window.has_room(pace.lag_bytes() / slice_bytes);
        let mut changes = window.subscribe();
        for blocks in slices.iter() {
            let _ = changes.wait_for(has_room).await;
            pace.admit(self.chunk_bytes(&blocks)).await;
            // If the root has hung up, its last message says why.
            let _ = wire::send(out, &blocks.end, &[]).await;
            window.send_modify(|window| window.begin(Instant::now()));
        }
        Ok(())
    }

    /// Hears of each slice from the root, and then that the chunks are durable.
    async fn follow_progress(
        &self,
        slices: Slices,
        window: &watch::Sender<Window>,
        pace: &impl Pace,
        from: &mut ReadHalf<Connection>,
    ) -> Result<(), Fault> {
        let root = self.root();
        let lanes = &self.order.lanes;
        let mut changes = window.subscribe();
        for (blocks, lane) in slices.iter().zip((0..lanes.len()).cycle()) {
            // A slice cannot be late before it has credit.
            let _ = changes.wait_for(|window| !window.is_empty()).await;
            // The root may wait for an input, then for a slice's blocks, and then for another target.
            match wire::receive_reply(root, 3 * lanes[lane].timeout(), from).await? {
                Progress::Slice(tally) => pace.moved(self.moved(lane, &tally, &blocks)),
                Progress::Durable => return Err(root.unreachable("it finished early")),
            }
            window.send_modify(|window| window.end(Instant::now()));
        }
        match wire::receive_reply(root, SYNC_TIMEOUT + lanes[0].timeout(), from).await? {
            Progress::Durable => Ok(()),
            Progress::Slice(_) => Err(root.unreachable("it sent a slice too many")),
        }
    }

    fn moved(&self, lane: usize, tally: &Tally, blocks: &Range<u32>) -> Moved {
        let bytes = self.chunk_bytes(blocks);
        let mut moved = Moved::by_steps(&self.order.lanes[lane], &self.step_nodes[lane], tally);
        moved.rebuilt = bytes * self.target_nodes.len() as u64;
        // The root passes the other targets their chunks.
        let root = self.target_nodes[0];
        for &target in &self.target_nodes[1..] {
            moved.transfers.push((root, target, bytes));
        }
        moved
    }
}
