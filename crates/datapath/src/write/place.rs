//! Chooses the volumes of a new stripe. It asks the nodes itself, so that a write needs no coordinator (invariant 6).

use std::collections::BTreeSet;

use reweave_placement::{NodeId, Placer};
use reweave_planner::Damaged;
use reweave_types::{StripeId, VolumeId};
use tokio::time::Instant;

use super::ask::{AVOID_FOR, Answer, Answers, Asker, volumes_of};
use crate::{
    error::DataError,
    members::Members,
    peer::{Peer, Peers, latency::Responder},
};

/// Where a new stripe's chunks go.
pub(super) struct Placement {
    pub(super) chunks: Vec<Destination>,
    pub(super) stand_ins: StandIns,
}

pub(super) struct Destination {
    pub(super) peer: Peer,
    pub(super) volume: VolumeId,
}

/// Why a stripe has stand-ins, if it has. It takes rows only until a new stripe might have its proper shape.
#[derive(Default)]
pub(super) struct StandIns {
    /// The nodes that were left out because they did not answer.
    silent: Vec<Peer>,
    /// Those that were left out because they are slow.
    pub(super) slow: Vec<Peer>,
    /// When to ask again the nodes that answered but had no volume fit for a chunk.
    ask_again: Option<Instant>,
}

impl StandIns {
    pub(super) fn may_be_needless(&self, peers: &Peers) -> bool {
        let a_node_is_back = self.silent.iter().any(|peer| !peers.is_suspect(peer));
        let a_node_has_recovered = self.slow.iter().any(|peer| !peers.latencies().is_partly_slow(peer));
        a_node_is_back || a_node_has_recovered || self.ask_again.is_some_and(|when| Instant::now() >= when)
    }
}

/// What to do if no stripe without a slow node would be as safe as one with it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfSlow {
    UseIt,
    GiveUp,
}

/// The placing of one stripe. Its nodes are numbered as in the placer's topology.
pub(super) struct Placing<'a> {
    peers: &'a Peers,
    members: &'a Members,
    placer: &'a Placer,
    id: StripeId,
    home: Vec<NodeId>,
    answers: &'a mut Answers,
}

impl<'a> Placing<'a> {
    pub(super) fn new(
        peers: &'a Peers,
        members: &'a Members,
        placer: &'a mut Placer,
        id: StripeId,
        answers: &'a mut Answers,
    ) -> Self {
        Self {
            home: placer.place(id.ordinal()),
            peers,
            members,
            placer,
            id,
            answers,
        }
    }

    /// Asks the nodes that the placer gives the stripe, and then stand-ins for those that are slow or have no volume to
    /// use, until each chunk has one.
    pub(super) async fn run(self, asker: &Asker, if_slow: IfSlow) -> Result<Option<Placement>, DataError> {
        loop {
            let live = self.among_live()?;
            let nodes = match self.without_slow(&live) {
                Some(nodes) => nodes,
                None if if_slow == IfSlow::UseIt => live,
                None => return Ok(None),
            };
            if let Some(chunks) = nodes.iter().map(|&node| self.destination(node)).collect() {
                let stand_ins = self.stand_ins(&nodes);
                return Ok(Some(Placement { chunks, stand_ins }));
            }

            let unasked = nodes.iter().filter(|&&node| self.destination(node).is_none());
            let unasked = BTreeSet::from_iter(unasked.map(|&node| self.peer(node)));
            asker.ask_all(self.members, Vec::from_iter(unasked), self.answers).await;
        }
    }

    /// The placer's topology lacks the nodes that are draining, so a node is matched by its name.
    fn peer(&self, node: NodeId) -> &'a Peer {
        let name = self.placer.topology().name(node);
        self.members.peer(self.members.topology.find(name).unwrap_or(node))
    }

    fn destination(&self, node: NodeId) -> Option<Destination> {
        let peer = self.peer(node);
        match self.answers.of(peer) {
            Some(&Answer::Volume(volume)) => Some(Destination {
                peer: peer.clone(),
                volume,
            }),
            _ => None,
        }
    }

    fn has_failed(&self, node: NodeId) -> bool {
        matches!(self.answers.of(self.peer(node)), Some(Answer::None(_)))
    }

    fn is_live(&self, node: NodeId) -> bool {
        let peer = self.peer(node);
        let is_suspect = self.answers.of(peer).is_none() && self.peers.is_suspect(peer);
        !is_suspect && !self.has_failed(node)
    }

    fn is_slow(&self, node: NodeId) -> bool {
        let latencies = self.peers.latencies();
        let peer = self.peer(node);
        match self.answers.of(peer) {
            Some(&Answer::Volume(volume)) => latencies.is_slow(&Responder::new(peer, volume)),
            Some(Answer::Late) => true,
            Some(Answer::None(_)) => false,
            None => latencies.is_partly_slow(peer) && volumes_of(self.members, peer).all(|one| latencies.is_slow(&one)),
        }
    }

    fn among_live(&self) -> Result<Vec<NodeId>, DataError> {
        let ordinal = self.id.ordinal();
        let placed = self.placer.stand_in(&self.home, ordinal, |node| self.is_live(node));
        // Too few are left without the suspects, and some of those may be back.
        let placed = placed.or_else(|_| self.placer.stand_in(&self.home, ordinal, |node| !self.has_failed(node)));
        placed.map_err(|error| DataError::Unwritable(format!("{error} ({})", self.answers.example_failure())))
    }

    /// `None` if that would give up any safety beside the nodes `live` (invariant 10).
    fn without_slow(&self, live: &[NodeId]) -> Option<Vec<NodeId>> {
        if !live.iter().any(|&node| self.is_slow(node)) {
            return Some(live.to_vec());
        }
        let is_prompt = |node| self.is_live(node) && !self.is_slow(node);
        let prompt = self.placer.stand_in(&self.home, self.id.ordinal(), is_prompt).ok()?;
        let mut flaws = self.flaws(&prompt).into_iter().zip(self.flaws(live));
        flaws.all(|(without, with)| without <= with).then_some(prompt)
    }

    /// The chunks that share a node, those that overfill a failure domain too, and those that are misplaced in any way.
    fn flaws(&self, nodes: &[NodeId]) -> [usize; 3] {
        let settings = &self.members.cluster.settings;
        let topology = self.placer.topology();
        let tolerate = settings.tolerate.max(1).into();
        let stripe = Damaged::without(&settings.code, nodes, &[]);
        [
            nodes.len() - BTreeSet::from_iter(nodes).len(),
            stripe.unsafely_placed(stripe.readable, topology, tolerate).len(),
            stripe.misplaced(stripe.readable, topology, tolerate).len(),
        ]
    }

    fn stand_ins(&self, nodes: &[NodeId]) -> StandIns {
        let mut stand_ins = StandIns::default();
        for &node in self.home.iter().filter(|node| !nodes.contains(node)) {
            let peer = self.peer(node);
            if self.peers.is_suspect(peer) {
                stand_ins.silent.push(peer.clone());
            } else if self.has_failed(node) {
                stand_ins.ask_again = Some(Instant::now() + AVOID_FOR);
            } else if !stand_ins.slow.contains(peer) {
                stand_ins.slow.push(peer.clone());
            }
        }
        stand_ins
    }
}
