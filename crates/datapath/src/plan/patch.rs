//! The coordinator's end of a patch: a new file for a chunk, from its own good blocks and from sums for its bad ones.
//!
//! Each slice may need another tree, so the coordinator sends an order for each and waits for its tally.

use std::time::Duration;

use reweave_catalog::records::Stripe;
use reweave_placement::NodeId;
use reweave_planner::Run;
use reweave_types::{CopyId, Rate, StripeId, VolumeId};
use reweave_volume::BLOCK;

use super::{
    pace::{Moved, Pace, slice_height},
    sink::SYNC_TIMEOUT,
    stripe::PlacedStripe,
};
use crate::{
    members::Members,
    peer::{
        Fault, Peers, Request,
        order::{Order, PatchOrder, Slices, Tally, Target},
        wire,
    },
};

/// Blocks in a slice that stays on its node, over all its symbols.
const LOCAL_BLOCKS: usize = 256;

/// A patch that is ready to run.
pub struct Patch<'a> {
    stripe: PlacedStripe<'a>,
    runs: &'a [Run],
    target: Target,
}

impl<'a> Patch<'a> {
    /// `store` is the chunk and the node for which `runs` were planned, and `file` says where on that node it goes.
    pub fn new(
        members: &'a Members,
        stripe: (StripeId, &'a Stripe),
        store: (usize, NodeId),
        file: (VolumeId, CopyId),
        runs: &'a [Run],
    ) -> Self {
        let (id, record) = stripe;
        let (index, node) = store;
        let (volume, copy) = file;
        let stripe = PlacedStripe::new(members, id, record);
        Self {
            stripe,
            runs,
            target: stripe.target(index, node, volume, copy),
        }
    }

    /// As [`Rebuild::run`](crate::Rebuild::run), with the `patience` and `limit` that a rebuild is made with.
    pub async fn run(
        &self,
        peers: &Peers,
        pace: &impl Pace,
        patience: Duration,
        limit: Option<Rate>,
    ) -> Result<(), Fault> {
        // The root opens a draft.
        let root = &self.target.peer;
        let request = Request::Patch(PatchOrder {
            cluster: self.stripe.members.cluster.id,
            target: self.target.clone(),
        });
        let mut connection = peers.start_request(root, &request).await?;
        wire::receive_reply::<()>(root, SYNC_TIMEOUT, &mut connection).await?;

        // It appends one slice for each order.
        for run in self.runs {
            for blocks in self.slices(run, limit).iter() {
                let order = Order {
                    urgent: false,
                    ..self.stripe.order(root, &run.step, Slices::single(&blocks), patience)
                };
                let bytes = (blocks.len() * self.symbols() * BLOCK) as u64;
                pace.admit(bytes).await;
                root.within(patience, wire::send(&mut connection, &Some(&order), &[]))
                    .await?;
                let tally: Tally = wire::receive_reply(root, 3 * order.timeout(), &mut connection).await?;
                pace.moved(Moved {
                    rebuilt: bytes,
                    ..Moved::by_steps(&order, &self.stripe.nodes(&order), &tally)
                });
            }
        }

        // It checks the digest, and syncs.
        root.within(patience, wire::send(&mut connection, &None::<Order>, &[]))
            .await?;
        wire::receive_reply::<()>(root, SYNC_TIMEOUT, &mut connection).await?;
        peers.reuse(root, connection);
        Ok(())
    }

    fn symbols(&self) -> usize {
        self.target.chunk.symbols.into()
    }

    fn slices(&self, run: &Run, limit: Option<Rate>) -> Slices {
        let is_local = run.step.inputs.is_empty();
        let height = if is_local {
            (LOCAL_BLOCKS / self.symbols()).max(1) as u32
        } else {
            slice_height(self.symbols(), 0, limit)
        };
        Slices {
            height,
            ..Slices::single(&run.blocks)
        }
    }
}
