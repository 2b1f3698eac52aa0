//! Both ends of a patch: a new file for a chunk, from its own good blocks and from sums for its bad ones.
//!
//! Each slice may need another tree, so the coordinator sends an order for each and waits for its tally. The old file
//! is never written, and the new one gets its name only if it matches the chunk's digest.

use std::{io, time::Duration};

use reweave_catalog::records::Stripe;
use reweave_placement::NodeId;
use reweave_planner::Run;
use reweave_types::{ClusterId, CopyId, Rate, StripeId, VolumeId};
use reweave_volume::{BLOCK, ChunkWriter, Digest, Purpose};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{
    Moved, Pace,
    order::{Order, Slices, Tally},
    rebuild::slice_height,
    root::{STORE_PATIENCE, Target},
    sum::{PARENT_PATIENCE, Summer},
};
use crate::{
    Fault, Members, PeerService, Peers,
    net::Connection,
    peer::{
        reply,
        wire::{self, Request},
    },
};

/// Blocks in a slice that stays on its node, over all its symbols.
const LOCAL_BLOCKS: usize = 256;

/// The root answers it once the file is open. Each `Some(Order)` that follows is one slice, and `None` ends the chunk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PatchOrder {
    cluster: ClusterId,
    target: Target,
}

/// A patch that is ready to run.
pub struct Patch<'a> {
    members: &'a Members,
    stripe: (StripeId, &'a Stripe),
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
        Self {
            members,
            stripe,
            runs,
            target: Target::new(members, stripe, store, file),
        }
    }

    /// As [`Rebuild::run`](super::Rebuild::run), with the `patience` and `limit` that a rebuild is made with.
    pub async fn run(
        &self,
        peers: &Peers,
        pace: &impl Pace,
        patience: Duration,
        limit: Option<Rate>,
    ) -> Result<(), Fault> {
        let root = &self.target.peer;
        let symbols = usize::from(self.target.chunk.symbols);
        let request = Request::Patch(PatchOrder {
            cluster: self.members.cluster.id,
            target: self.target.clone(),
        });
        let mut connection = peers.begin(root, &request).await?;
        root.within(STORE_PATIENCE, wire::receive::<Result<(), Fault>>(&mut connection))
            .await??;

        for run in self.runs {
            let height = match run.step.inputs.is_empty() {
                true => (LOCAL_BLOCKS / symbols).max(1) as u32,
                false => slice_height(symbols, 0, limit),
            };
            for blocks in (Slices {
                height,
                ..Slices::single(&run.blocks)
            })
            .iter()
            {
                let order = Order::new(
                    self.members,
                    self.stripe,
                    root,
                    &run.step,
                    Slices::single(&blocks),
                    patience,
                );
                let order = Order { urgent: false, ..order };
                let bytes = (blocks.len() * symbols * BLOCK) as u64;
                pace.admit(bytes).await;
                root.within(patience, wire::send(&mut connection, &Some(&order), &[]))
                    .await?;
                let answer = wire::receive::<Result<Tally, Fault>>(&mut connection);
                let tally = root.within(3 * order.patience(), answer).await??;
                pace.moved(Moved {
                    rebuilt: bytes,
                    ..Moved::by_steps(&order, &order.nodes(self.members), &tally)
                });
            }
        }

        root.within(patience, wire::send(&mut connection, &None::<Order>, &[]))
            .await?;
        root.within(STORE_PATIENCE, wire::receive::<Result<(), Fault>>(&mut connection))
            .await??;
        peers.reuse(root, connection);
        Ok(())
    }
}

/// The new file, as far as it has been written.
struct Draft<'a> {
    node: &'a PeerService,
    order: &'a PatchOrder,
    writer: ChunkWriter,
    digest: Digest,
}

impl<'a> Draft<'a> {
    async fn open(node: &'a PeerService, order: &'a PatchOrder) -> Result<Self, Fault> {
        let Target { volume, chunk, .. } = order.target;
        let writer = node.volume(volume)?.create(chunk, Purpose::Rebuild).await;
        Ok(Self {
            node,
            order,
            writer: writer.map_err(Fault::storage(volume, chunk.id))?,
            digest: Digest::default(),
        })
    }

    async fn add(mut self, order: &Order) -> Result<(Self, Tally), Fault> {
        let target = &self.order.target;
        let blocks = order.slices.first..order.slices.end;
        let is_next = blocks.start == self.writer.blocks() && order.slices == Slices::single(&blocks);
        if !is_next
            || order
                .steps
                .first()
                .is_none_or(|root| root.matrix.rows() != usize::from(target.chunk.symbols))
        {
            return Err(Fault::Refused("the slice is not the chunk's next".into()));
        }
        self.node.priority.give_way().await;
        let (mut summer, lenders) = Summer::start(&self.node.peers, Some(self.node), order).await?;
        let mut slice = Vec::new();
        let tally = summer.next(blocks.clone(), &mut slice).await?;
        summer.finish(&self.node.peers, lenders);
        self.digest += target.seal(self.order.cluster, &blocks, &mut slice);
        let written = self.writer.append(vec![slice], false).await;
        self.writer = written.map_err(Fault::storage(target.volume, target.chunk.id))?;
        Ok((self, tally))
    }

    async fn finish(self) -> Result<(), Fault> {
        let Target {
            volume, chunk, digest, ..
        } = self.order.target;
        if self.digest != digest {
            return Err(Fault::WrongSum(chunk.id));
        }
        self.writer
            .append(Vec::<Vec<u8>>::new(), true)
            .await
            .map(drop)
            .map_err(Fault::storage(volume, chunk.id))
    }
}

pub(crate) async fn serve_patch(node: &PeerService, connection: &mut Connection, order: PatchOrder) -> io::Result<()> {
    let mut draft = match Draft::open(node, &order).await {
        Ok(draft) => draft,
        Err(fault) => return reply::<()>(connection, Err(fault)).await,
    };
    reply(connection, Ok(())).await?;
    while let Some(slice) = timeout(PARENT_PATIENCE, wire::receive::<Option<Order>>(connection)).await?? {
        let tally;
        (draft, tally) = match draft.add(&slice).await {
            Ok(added) => added,
            Err(fault) => return reply::<Tally>(connection, Err(fault)).await,
        };
        reply(connection, Ok(tally)).await?;
    }
    reply(connection, draft.finish().await).await
}
