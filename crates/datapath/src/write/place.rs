//! Chooses the volumes of a new stripe. It asks the nodes itself, so that a write needs no coordinator (invariant 6).

use std::{collections::BTreeMap, time::Duration};

use futures::future::join_all;
use reweave_placement::{NodeId, Placer};
use reweave_types::{StripeId, VolumeId};
use reweave_volume::Purpose;
use tokio::time::Instant;

use crate::{
    error::DataError,
    members::Members,
    peer::{Peer, Peers, VolumeStatus},
};

/// How long a volume that failed a write is passed over, though it looks well.
const AVOID_FOR: Duration = Duration::from_secs(30);

/// Where a new stripe's chunks go.
pub(super) struct Placement {
    pub(super) chunks: Vec<Destination>,
    pub(super) stand_ins: Option<StandIns>,
}

pub(super) struct Destination {
    pub(super) peer: Peer,
    pub(super) volume: VolumeId,
}

/// Why a stripe has stand-ins. It takes rows only until a new stripe might have its proper shape.
pub(super) struct StandIns {
    /// The nodes that were left out because they did not answer.
    silent: Vec<Peer>,
    /// When to ask again the nodes that answered but had no volume fit for a chunk.
    ask_again: Option<Instant>,
}

impl StandIns {
    fn for_nodes<'a>(left_out: impl Iterator<Item = &'a Peer>, peers: &Peers) -> Self {
        let (silent, unfit): (Vec<Peer>, Vec<Peer>) = left_out.cloned().partition(|peer| peers.is_suspect(peer));
        let ask_again = if unfit.is_empty() {
            None
        } else {
            Some(Instant::now() + AVOID_FOR)
        };
        Self { silent, ask_again }
    }

    pub(super) fn may_be_needless(&self, peers: &Peers) -> bool {
        let a_node_is_back = self.silent.iter().any(|peer| !peers.is_suspect(peer));
        a_node_is_back || self.ask_again.is_some_and(|when| Instant::now() >= when)
    }
}

/// What asking each node has shown: the volume to use, or why there is none.
#[derive(Default)]
pub(super) struct Answers(BTreeMap<Peer, Result<VolumeId, String>>);

impl Answers {
    fn destination(&self, peer: &Peer) -> Option<Destination> {
        match self.0.get(peer) {
            Some(&Ok(volume)) => Some(Destination {
                peer: peer.clone(),
                volume,
            }),
            _ => None,
        }
    }

    /// Why one of the nodes has no volume to use, if any has none.
    fn example_failure(&self) -> &str {
        let failure = self.0.values().find_map(|answer| answer.as_ref().err());
        failure.map_or("", String::as_str)
    }
}

pub(super) struct VolumeChooser {
    purpose: Purpose,
    peers: Peers,
    /// When each volume last failed a write.
    failed: BTreeMap<VolumeId, Instant>,
}

impl VolumeChooser {
    pub(super) fn new(purpose: Purpose, peers: Peers) -> Self {
        Self {
            purpose,
            peers,
            failed: BTreeMap::new(),
        }
    }

    pub(super) fn avoid(&mut self, volume: VolumeId) {
        self.failed.retain(|_, when| when.elapsed() < AVOID_FOR);
        self.failed.insert(volume, Instant::now());
    }

    /// Asks the nodes that `placer` gives the stripe, and then stand-ins for those that have no volume to use, until
    /// each chunk has one.
    pub(super) async fn place(
        &self,
        members: &Members,
        placer: &mut Placer,
        id: StripeId,
        answers: &mut Answers,
    ) -> Result<Placement, DataError> {
        let home = placer.place(id.ordinal());
        // The placer's topology lacks the nodes that are draining, so a node is matched by its name.
        let peer_of = |node: NodeId| {
            let name = placer.topology().name(node);
            members.peer(members.topology.find(name).unwrap_or(node))
        };

        let mut skip_suspects = true;
        loop {
            let is_live = |node| match answers.0.get(peer_of(node)) {
                Some(answer) => answer.is_ok(),
                None => !(skip_suspects && self.peers.is_suspect(peer_of(node))),
            };
            let nodes = match placer.stand_in(&home, id.ordinal(), is_live) {
                Ok(nodes) => nodes,
                // Too few are left without the suspects, and some of those may be back.
                Err(_) if skip_suspects => {
                    skip_suspects = false;
                    continue;
                }
                Err(error) => {
                    return Err(DataError::Unwritable(format!(
                        "{error} ({})",
                        answers.example_failure()
                    )));
                }
            };

            let destinations = nodes.iter().map(|&node| answers.destination(peer_of(node)));
            if let Some(chunks) = destinations.collect() {
                let left_out = home
                    .iter()
                    .filter(|node| !nodes.contains(node))
                    .map(|&node| peer_of(node));
                let stand_ins = (nodes != home).then(|| StandIns::for_nodes(left_out, &self.peers));
                return Ok(Placement { chunks, stand_ins });
            }

            let mut questions = Vec::new();
            for &node in &nodes {
                let peer = peer_of(node);
                if !answers.0.contains_key(peer) {
                    questions.push(async move { (peer.clone(), self.ask(members, peer).await) });
                }
            }
            answers.0.extend(join_all(questions).await);
        }
    }

    /// The node's emptiest volume that can take a chunk.
    async fn ask(&self, members: &Members, peer: &Peer) -> Result<VolumeId, String> {
        let status = match self.peers.status(peer).await {
            Ok(status) => status,
            Err(fault) => {
                self.peers.suspect_if_silent(&fault);
                return Err(fault.to_string());
            }
        };
        let fit = status
            .volumes
            .iter()
            .filter(|volume| self.is_fit(members, peer, volume));
        match fit.max_by_key(|volume| volume.space.free_bytes) {
            Some(emptiest) => Ok(emptiest.id),
            None => Err(format!("the volumes of node {} are full or failing", peer.name)),
        }
    }

    fn is_fit(&self, members: &Members, peer: &Peer, volume: &VolumeStatus) -> bool {
        let record = members.volumes.get(&volume.id);
        let belongs_to_node = record.is_some_and(|record| record.node == peer.name);
        let has_room = volume.space.admits(self.purpose, members.cluster.settings.chunk_bytes);
        let failed_lately = self
            .failed
            .get(&volume.id)
            .is_some_and(|when| when.elapsed() < AVOID_FOR);
        belongs_to_node && has_room && !failed_lately
    }
}
