//! Chooses the volumes of a new stripe, and records it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use reweave_catalog::{
    Batch, Catalog, Found,
    records::{Chunk, Cluster, NextStripe, Settings, Stripe},
};
use reweave_placement::{NodeId, Placer};
use reweave_types::{CopyId, StripeId, VolumeId};
use reweave_volume::Purpose;
use tokio::time::Instant;

use super::{
    row,
    session::{Failure, Makeshift, Session},
};
use crate::{DataError, Directory, Fault, Members, Peer, Peers};

/// How long a volume that failed a write is passed over, though it looks well.
const SHUN: Duration = Duration::from_secs(30);
/// Gateways race for stripe numbers, and one of them wins each round.
const MAX_RACES: usize = 200;

pub(super) struct Opener {
    name: String,
    purpose: Purpose,
    catalog: Catalog,
    directory: Arc<Directory>,
    peers: Peers,
    placer: Option<(Settings, Placer)>,
    shunned: BTreeMap<VolumeId, Instant>,
}

/// What asking each node has shown: the volume to use, or why there is none.
type Answers = BTreeMap<Peer, Result<VolumeId, String>>;

impl Opener {
    pub(super) fn new(name: &str, purpose: Purpose, catalog: Catalog, directory: Arc<Directory>, peers: Peers) -> Self {
        Self {
            name: name.into(),
            purpose,
            catalog,
            directory,
            peers,
            placer: None,
            shunned: BTreeMap::new(),
        }
    }

    pub(super) fn avoid(&mut self, failure: &Failure) {
        let Failure::Chunk(volume, fault) = failure else { return };
        self.peers.suspect_if_silent(fault);
        self.shunned.retain(|_, since| since.elapsed() < SHUN);
        // A node that only restarted is fit for the next stripe, and one that is down is a suspect by now.
        if !matches!(fault, Fault::Unreachable { cause, .. } if !cause.starts_with(Session::STALLED)) {
            self.shunned.insert(*volume, Instant::now());
        }
    }

    pub(super) async fn open(&mut self) -> Result<Session, DataError> {
        let (mut known, mut answers) = (None, Answers::new());
        for _ in 0..MAX_RACES {
            // The cluster's record is rewritten when a node starts draining, which so gets no stripe afterwards.
            let (cluster, counter) =
                tokio::try_join!(self.catalog.get::<Cluster>(&()), self.catalog.get::<NextStripe>(&()))?;
            let epoch = cluster.map(|cluster| cluster.revision);
            let (members, mut placer) = match known.take() {
                Some((then, members, placer)) if then == epoch => (members, placer),
                _ => {
                    let members = self.directory.get(Duration::ZERO).await?;
                    (members.clone(), self.placer(&members)?)
                }
            };
            let settings = &members.cluster.settings;
            let id = counter.as_ref().map_or(StripeId(0), |counter| counter.record.0);
            let (targets, makeshift) = self.place(&members, &mut placer, id, &mut answers).await?;
            let chunks = targets.iter().map(|&(_, volume)| Chunk {
                volume,
                copy: CopyId::random(),
                digest: 0,
                damaged: false,
            });
            let (code, capacity) = (settings.code.clone(), row::capacity(settings));
            let record = Stripe {
                code,
                capacity,
                blocks: 0,
                writer: Some(self.name.clone()),
                chunks: chunks.collect(),
            };
            let view = members.view(&record, |_, _| true);
            let unsafe_chunks = view.misplaced(view.readable, &members.topology, settings.tolerate.max(1).into());
            if self.purpose == Purpose::Reclaim && !unsafe_chunks.is_empty() {
                return Err(DataError::Unwritable(
                    "with nodes down or full, the copies would be less safe".into(),
                ));
            }
            let batch = Batch::default().expect::<NextStripe>(&(), counter.map(|counter| counter.revision));
            let batch = batch
                .expect::<Cluster>(&(), epoch)
                .put(&(), &NextStripe(StripeId(id.0 + 1)))
                .create(&id, &record);
            if let Some(revision) = self.catalog.commit(batch).await? {
                self.placer = Some((settings.clone(), placer));
                let (stripe, peers) = (
                    Found {
                        key: id,
                        record,
                        revision,
                    },
                    targets.into_iter().map(|(peer, _)| peer).collect(),
                );
                return Ok(Session::start(
                    self.catalog.clone(),
                    self.peers.clone(),
                    (members.cluster.id, self.purpose),
                    stripe,
                    peers,
                    makeshift,
                ));
            }
            known = Some((epoch, members, placer));
        }
        Err(DataError::Unwritable(
            "other gateways keep taking the next stripe's number".into(),
        ))
    }

    /// The last placer, which is far along its deal, unless the settings or the nodes have changed.
    fn placer(&mut self, members: &Members) -> Result<Placer, DataError> {
        let settings = &members.cluster.settings;
        let topology = members.placeable();
        match self.placer.take() {
            Some((old, placer)) if old == *settings && *placer.topology() == topology => Ok(placer),
            _ => Placer::new(topology, settings.shape(), settings.placement)
                .map_err(|error| DataError::Unwritable(error.to_string())),
        }
    }

    /// The node and volume of each chunk, and the silent nodes that others stand in for.
    async fn place(
        &self,
        members: &Members,
        placer: &mut Placer,
        id: StripeId,
        answers: &mut Answers,
    ) -> Result<(Vec<(Peer, VolumeId)>, Option<Makeshift>), DataError> {
        let home = placer.place(id.0);
        let peer = |node: NodeId| members.peer(members.topology.find(placer.topology().name(node)).unwrap_or(node));
        let mut trust_suspicion = true;
        loop {
            let live = |node| {
                answers
                    .get(peer(node))
                    .map_or(!(trust_suspicion && self.peers.is_suspect(peer(node))), Result::is_ok)
            };
            let nodes = match placer.stand_in(&home, id.0, live) {
                Ok(nodes) => nodes,
                Err(_) if std::mem::take(&mut trust_suspicion) => continue,
                Err(error) => {
                    let example = answers
                        .values()
                        .find_map(|answer| answer.as_ref().err())
                        .map_or("", String::as_str);
                    return Err(DataError::Unwritable(format!("{error} ({example})")));
                }
            };
            let known = nodes
                .iter()
                .map(|&node| Some((peer(node).clone(), *answers.get(peer(node))?.as_ref().ok()?)));
            if let Some(targets) = known.collect() {
                let absent = home.iter().filter(|node| !nodes.contains(node)).map(|&node| peer(node));
                let (silent, unfit): (Vec<Peer>, Vec<Peer>) =
                    absent.cloned().partition(|peer| self.peers.is_suspect(peer));
                let until = (!unfit.is_empty()).then(|| Instant::now() + SHUN);
                return Ok((targets, (nodes != home).then_some(Makeshift { silent, until })));
            }
            let unasked = nodes
                .iter()
                .map(|&node| peer(node))
                .filter(|peer| !answers.contains_key(peer));
            let asked = join_all(
                unasked
                    .map(|peer| async move { (peer.clone(), self.ask(members, peer).await) })
                    .collect::<Vec<_>>(),
            )
            .await;
            answers.extend(asked);
        }
    }

    /// The node's emptiest volume that can take a chunk.
    async fn ask(&self, members: &Members, peer: &Peer) -> Result<VolumeId, String> {
        let status = self
            .peers
            .status(peer)
            .await
            .inspect_err(|fault| self.peers.suspect_if_silent(fault))
            .map_err(|fault| fault.to_string())?;
        let fit = status.volumes.iter().filter(|volume| {
            members
                .volumes
                .get(&volume.id)
                .is_some_and(|record| record.node == peer.name)
                && volume.space.admits(self.purpose, members.cluster.settings.chunk_bytes)
                && self.shunned.get(&volume.id).is_none_or(|since| since.elapsed() >= SHUN)
        });
        let best = fit.max_by_key(|volume| volume.space.free_bytes).map(|volume| volume.id);
        best.ok_or_else(|| format!("the volumes of node {} are full or failing", peer.name))
    }
}
