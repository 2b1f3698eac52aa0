//! Asks nodes which of their volumes can take a new chunk.

use std::{collections::BTreeMap, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use reweave_types::VolumeId;
use reweave_volume::Purpose;
use tokio::time::Instant;

use crate::{
    members::Members,
    peer::{
        Peer, Peers, VolumeStatus,
        latency::{Kind, Operation, Responder, next_look},
    },
};

/// How long a volume that failed a write is passed over, though it looks well.
pub(super) const AVOID_FOR: Duration = Duration::from_secs(30);

/// What asking each node has shown.
#[derive(Default)]
pub(super) struct Answers(BTreeMap<Peer, Answer>);

pub(super) enum Answer {
    Volume(VolumeId),
    /// Why it has no volume to use.
    None(String),
    /// It is slow, and was not waited for.
    Late,
}

impl Answers {
    pub(super) fn of(&self, peer: &Peer) -> Option<&Answer> {
        self.0.get(peer)
    }

    /// Why one of the nodes has no volume to use, if any has none.
    pub(super) fn example_failure(&self) -> &str {
        let failure = self.0.values().find_map(|answer| match answer {
            Answer::None(why) => Some(why.as_str()),
            _ => None,
        });
        failure.unwrap_or_default()
    }
}

pub(super) struct Asker {
    purpose: Purpose,
    peers: Peers,
    /// When each volume last failed a write.
    failed: BTreeMap<VolumeId, Instant>,
}

impl Asker {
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

    /// Gives each of the nodes an answer. Only one that was late before is waited for however slow it is.
    pub(super) async fn ask_all(&self, members: &Members, mut nodes: Vec<&Peer>, answers: &mut Answers) {
        let latencies = self.peers.latencies();
        let began = Instant::now();
        let ask = |&peer| async move { (peer, self.ask(members, peer).await) };
        let mut questions: FuturesUnordered<_> = nodes.iter().map(ask).collect();
        let mut is_overdue = false;
        while !nodes.is_empty() {
            tokio::select! {
                biased;
                Some((peer, answer)) = questions.next() => {
                    nodes.retain(|&waited_for| waited_for != peer);
                    answers.0.insert(peer.clone(), answer);
                    continue;
                }
                () = next_look(began) => {}
            }
            if began.elapsed() < latencies.patience(Kind::new(Operation::Status, 0)) {
                continue;
            }

            if !std::mem::replace(&mut is_overdue, true) {
                latencies.introduce(answers.0.keys().flat_map(|peer| volumes_of(members, peer)));
                for volume in nodes.iter().flat_map(|peer| volumes_of(members, peer)) {
                    latencies.doubt(&volume);
                }
            }
            let gives_up = |peer: &mut &Peer| answers.of(peer).is_none() && latencies.is_partly_slow(peer);
            for peer in Vec::from_iter(nodes.extract_if(.., gives_up)) {
                answers.0.insert(peer.clone(), Answer::Late);
            }
        }
    }

    /// The node's emptiest volume that can take a chunk, and one that is not slow if there is any.
    async fn ask(&self, members: &Members, peer: &Peer) -> Answer {
        let latencies = self.peers.latencies();
        let began = Instant::now();
        let status = match self.peers.status(peer).await {
            Ok(status) => status,
            Err(fault) => {
                self.peers.suspect_if_silent(&fault);
                return Answer::None(fault.to_string());
            }
        };
        latencies.answered(None, Kind::new(Operation::Status, 0), began, Instant::now());

        let fit = status
            .volumes
            .iter()
            .filter(|volume| self.is_fit(members, peer, volume));
        let is_prompt = |volume: &VolumeStatus| !latencies.is_slow(&Responder::new(peer, volume.id));
        match fit.max_by_key(|volume| (is_prompt(volume), volume.space.free_bytes)) {
            Some(best) => Answer::Volume(best.id),
            None => Answer::None(format!("the volumes of node {} are full or failing", peer.name)),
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
        belongs_to_node && has_room && !failed_lately && !members.is_retiring(volume.id)
    }
}

/// As the node's record lists them.
pub(super) fn volumes_of(members: &Members, peer: &Peer) -> impl Iterator<Item = Responder> {
    let node = members.topology.find(&peer.name);
    let volumes = node.into_iter().flat_map(|node| &members.node(node).volumes);
    volumes.map(|&volume| Responder::new(peer, volume))
}
