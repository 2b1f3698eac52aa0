//! The root of a rebuild: it seals the sums, checks them against the digests from the catalogue, and stores them.

use std::{io, ops::Range, time::Duration};

use futures::future::try_join_all;
use reweave_catalog::records::Stripe;
use reweave_placement::NodeId;
use reweave_types::{ChunkId, ClusterId, CopyId, StripeId, VolumeId};
use reweave_volume::{BLOCK, ChunkSpec, ChunkWriter, Digest, Purpose};
use serde::{Deserialize, Serialize};
use tokio::{io::AsyncWrite, sync::watch};

use super::{
    order::{Order, Slices, Tally},
    sum::{Lenders, Summer, pass_credit},
};
use crate::{
    Fault, Members, Peer, PeerService, chunk_spec,
    net::Connection,
    peer::{append, reply, wire::Request},
};

/// For a sync on another node.
pub(super) const STORE_PATIENCE: Duration = Duration::from_secs(70);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Target {
    pub(super) peer: Peer,
    pub(super) volume: VolumeId,
    pub(super) chunk: ChunkSpec,
    pub(super) digest: Digest,
}

impl Target {
    /// A new file for chunk `index`, on one of `node`'s volumes.
    pub(super) fn new(
        members: &Members,
        (id, stripe): (StripeId, &Stripe),
        (index, node): (usize, NodeId),
        (volume, copy): (VolumeId, CopyId),
    ) -> Self {
        let old = chunk_spec(id, stripe, index);
        let chunk = ChunkSpec {
            id: ChunkId { copy, ..old.id },
            ..old
        };
        Self {
            peer: members.peer(node).clone(),
            volume,
            chunk,
            digest: Digest(stripe.chunks[index].digest),
        }
    }

    /// Seals a slice: `blocks` of each symbol, one symbol after another.
    pub(super) fn seal(&self, cluster: ClusterId, blocks: &Range<u32>, slice: &mut [u8]) -> Digest {
        let mut digest = Digest::default();
        for (cell, part) in slice.chunks_mut(blocks.len() * BLOCK).zip(0..) {
            digest += self.chunk.column(cluster, part).seal(blocks.start, cell);
        }
        digest
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RebuildOrder {
    pub(super) cluster: ClusterId,
    /// Each gives the symbols of all targets, in order.
    pub(super) lanes: Vec<Order>,
    pub(super) targets: Vec<Target>,
}

/// The root sends one `Slice` for each slice, with the tally of its lane, and then `Durable`.
#[derive(Serialize, Deserialize)]
pub(super) enum Progress {
    Slice(Tally),
    Durable,
}

enum Sink {
    Local(ChunkWriter),
    Remote(Connection),
}

impl Sink {
    async fn open(node: &PeerService, target: &Target) -> Result<Self, Fault> {
        let (volume, chunk, purpose) = (target.volume, target.chunk, Purpose::Rebuild);
        match node.volume(volume) {
            Ok(local) => local
                .create(chunk, purpose)
                .await
                .map(Self::Local)
                .map_err(Fault::storage(volume, chunk.id)),
            Err(_) => node
                .peers
                .begin(&target.peer, &Request::Append { volume, chunk, purpose })
                .await
                .map(Self::Remote),
        }
    }

    /// Stores more blocks, or with `None` makes the chunk durable.
    async fn write(self, target: &Target, blocks: Option<Vec<u8>>, patience: Duration) -> Result<Self, Fault> {
        let last = blocks.is_none();
        match self {
            Self::Local(writer) => {
                let written = writer.append(blocks.into_iter().collect(), last).await;
                written
                    .map(Self::Local)
                    .map_err(Fault::storage(target.volume, target.chunk.id))
            }
            Self::Remote(mut connection) => {
                let sent = target
                    .peer
                    .within(
                        patience,
                        append::send(&mut connection, &blocks.unwrap_or_default(), last),
                    )
                    .await;
                // A target that gave up has said why, and that is better to report than the broken connection.
                if last || sent.is_err() {
                    let patience = if sent.is_ok() {
                        STORE_PATIENCE
                    } else {
                        Duration::from_millis(100)
                    };
                    let said = target.peer.within(patience, append::synced(&mut connection)).await;
                    said.map_err(|silence| sent.clone().err().unwrap_or(silence))??;
                }
                sent.map(|()| Self::Remote(connection))
            }
        }
    }
}

impl RebuildOrder {
    /// The slices of all lanes together.
    pub(super) fn slices(&self) -> Result<Slices, Fault> {
        let symbols: usize = self
            .targets
            .iter()
            .map(|target| usize::from(target.chunk.symbols))
            .sum();
        let all = self
            .lanes
            .first()
            .map(|lane| Slices {
                lane: 0,
                lanes: 1,
                ..lane.slices
            })
            .filter(|all| {
                self.lanes.iter().enumerate().all(|(at, lane)| {
                    let Slices {
                        lane: position, lanes, ..
                    } = lane.slices;
                    (usize::from(position), usize::from(lanes)) == (at, self.lanes.len())
                        && Slices {
                            lane: 0,
                            lanes: 1,
                            ..lane.slices
                        } == *all
                        && lane.steps.first().is_some_and(|root| root.matrix.rows() == symbols)
                })
            });
        all.filter(|all| all.first == 0)
            .ok_or_else(|| Fault::Refused("the lanes of the plan disagree".into()))
    }

    async fn start(&self, node: &PeerService) -> Result<(Slices, Vec<Summer>, Vec<Lenders>, Vec<Sink>), Fault> {
        let slices = self.slices()?;
        let lanes = try_join_all(
            self.lanes
                .iter()
                .map(|lane| Summer::start(&node.peers, Some(node), lane)),
        );
        let (lanes, sinks) = tokio::try_join!(
            lanes,
            try_join_all(self.targets.iter().map(|target| Sink::open(node, target)))
        )?;
        let (summers, lenders) = lanes.into_iter().unzip();
        Ok((slices, summers, lenders, sinks))
    }

    async fn run(
        &self,
        slices: Slices,
        summers: &mut [Summer],
        mut sinks: Vec<Sink>,
        mut allowed: watch::Receiver<u32>,
        out: &mut (impl AsyncWrite + Unpin),
    ) -> Result<Progress, Fault> {
        let gone = || Fault::Refused("the coordinator hung up".into());
        let patience = self.lanes[0].patience();
        let mut digests = vec![Digest::default(); self.targets.len()];
        for (blocks, lane) in slices.iter().zip((0..summers.len()).cycle()) {
            allowed
                .wait_for(|&credit| credit >= blocks.end)
                .await
                .map_err(|_| gone())?;
            let mut rest = Vec::new();
            let tally = summers[lane].next(blocks.clone(), &mut rest).await?;
            let cell = blocks.len() * BLOCK;
            let writes = sinks
                .into_iter()
                .zip(&self.targets)
                .zip(&mut digests)
                .map(|((sink, target), digest)| {
                    let others = rest.split_off(usize::from(target.chunk.symbols) * cell);
                    let mut own = std::mem::replace(&mut rest, others);
                    *digest += target.seal(self.cluster, &blocks, &mut own);
                    sink.write(target, Some(own), patience)
                });
            sinks = try_join_all(writes).await?;
            reply(out, Ok(Progress::Slice(tally))).await.map_err(|_| gone())?;
        }
        if let Some((target, _)) = self
            .targets
            .iter()
            .zip(&digests)
            .find(|(target, digest)| target.digest != **digest)
        {
            return Err(Fault::WrongSum(target.chunk.id));
        }
        try_join_all(
            sinks
                .into_iter()
                .zip(&self.targets)
                .map(|(sink, target)| sink.write(target, None, patience)),
        )
        .await?;
        Ok(Progress::Durable)
    }
}

pub(crate) async fn serve_rebuild(
    node: &PeerService,
    connection: &mut Connection,
    order: RebuildOrder,
) -> io::Result<()> {
    let (slices, mut summers, mut lenders, sinks) = match order.start(node).await {
        Ok(started) => started,
        Err(fault) => return reply::<Progress>(connection, Err(fault)).await,
    };
    let (mut from, mut out) = tokio::io::split(connection);
    let (credit, allowed) = watch::channel(order.lanes[0].credit);
    let work = async {
        let outcome = order.run(slices, &mut summers, sinks, allowed, &mut out).await;
        reply(&mut out, outcome).await
    };
    tokio::try_join!(pass_credit(&mut from, &mut lenders, &credit, slices.end), work)?;
    summers
        .into_iter()
        .zip(lenders)
        .for_each(|(summer, lenders)| summer.finish(&node.peers, lenders));
    Ok(())
}
