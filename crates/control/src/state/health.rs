//! What the nodes' answers mean for volumes and stripes. Time is an argument, and nothing here does I/O.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use reweave_catalog::{
    Batch,
    records::{Chunk, Dead, Stripe},
};
use reweave_codes::ChunkSet;
use reweave_datapath::{Members, NodeStatus, Peer, VolumeStatus};
use reweave_placement::NodeId;
use reweave_planner::Damaged;
use reweave_types::{ChunkId, VolumeId};
use reweave_volume::Purpose;
use tokio::time::Instant;

use super::{
    hold::Held,
    slowness::{Culprit, Sign},
};
use crate::policy::Policy;

/// Caps `repair_after` for a stripe with no redundancy left. It is not zero, so that one lost probe moves nothing.
const EXPOSED_REPAIR_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Presence {
    Up(VolumeStatus),
    /// Since then. A new coordinator starts counting afresh.
    Silent(Instant),
    Gone,
}

/// One look at the cluster.
pub(crate) struct Health {
    pub(crate) members: Arc<Members>,
    /// By node.
    pub(crate) answers: Vec<Option<NodeStatus>>,
    pub(crate) volumes: BTreeMap<VolumeId, Presence>,
    /// For each failure domain, whether it has several nodes and none answers.
    domains_down: Vec<bool>,
    pub(crate) seen: Instant,
    /// Since then, the same volumes have worked on the same nodes.
    pub(crate) steady_since: Instant,
    /// For showing, and for choosing work. Whatever deletes asks the catalogue itself.
    pub(crate) hold: Option<Held>,
    pub(crate) slow: BTreeMap<Culprit, Sign>,
    /// The nodes that are expected to be silent for now.
    pub(crate) in_maintenance: BTreeSet<String>,
}

impl Health {
    /// Before any node has been asked.
    pub(crate) fn unknown(members: Arc<Members>, now: Instant) -> Self {
        let nothing = Self {
            members: members.clone(),
            answers: Vec::new(),
            volumes: BTreeMap::new(),
            domains_down: Vec::new(),
            seen: now,
            steady_since: now,
            hold: None,
            slow: BTreeMap::new(),
            in_maintenance: BTreeSet::new(),
        };
        let answers = vec![None; members.topology.nodes().len()];
        nothing.next(members, answers, now)
    }

    pub(crate) fn next(&self, members: Arc<Members>, answers: Vec<Option<NodeStatus>>, now: Instant) -> Self {
        let status_of = |id: VolumeId| {
            let answer = answers[members.holder(id)?.0].as_ref()?;
            answer.volumes.iter().find(|volume| volume.id == id).copied()
        };
        let mut volumes = BTreeMap::new();
        for (&id, record) in &members.volumes {
            let presence = match (status_of(id), self.volumes.get(&id)) {
                _ if record.gone => Presence::Gone,
                (Some(status), _) => Presence::Up(status),
                (None, Some(&Presence::Silent(since))) => Presence::Silent(since),
                (None, _) => Presence::Silent(now),
            };
            volumes.insert(id, presence);
        }

        let are_down = |nodes: &[NodeId]| nodes.len() > 1 && nodes.iter().all(|node| answers[node.0].is_none());
        let domains = members.topology.domains().iter();
        let domains_down = domains.map(|domain| are_down(&domain.nodes)).collect();

        let mut next = Self {
            members,
            answers,
            volumes,
            domains_down,
            seen: now,
            steady_since: now,
            hold: self.hold.clone(),
            slow: BTreeMap::new(),
            in_maintenance: self.in_maintenance.clone(),
        };
        let is_as_before = |&volume: &VolumeId| next.is_up(volume) == self.is_up(volume);
        if next.members.volumes == self.members.volumes && next.volumes.keys().all(is_as_before) {
            next.steady_since = self.steady_since;
        }
        next
    }

    pub(crate) fn has_answered(&self, node: NodeId) -> bool {
        self.answers[node.0].is_some()
    }

    pub(crate) fn is_up(&self, volume: VolumeId) -> bool {
        matches!(self.volumes.get(&volume), Some(Presence::Up(_)))
    }

    /// Whether the node is slow, or any of its volumes.
    pub(crate) fn is_partly_slow(&self, node: NodeId) -> bool {
        let name = self.members.topology.name(node);
        self.slow.keys().any(|culprit| culprit.node == name)
    }

    /// Whether jobs should do without the volume. If most of a domain is slow, that is a matter of its uplink's speed.
    pub(crate) fn is_slow(&self, volume: VolumeId) -> bool {
        let Some(node) = self.members.holder(volume).filter(|_| !self.slow.is_empty()) else {
            return false;
        };
        let topology = &self.members.topology;
        let is_named = |node, volume| {
            let node = topology.name(node).into();
            self.slow.contains_key(&Culprit { node, volume })
        };
        let domain = &topology.domain(topology.domain_of(node)).nodes;
        let slow_in_domain = domain.iter().filter(|&&node| is_named(node, None)).count();
        let is_uplink = slow_in_domain > 1 && 2 * slow_in_domain > domain.len();
        is_named(node, Some(volume)) || (is_named(node, None) && !is_uplink)
    }

    pub(crate) fn is_draining(&self, volume: VolumeId) -> bool {
        let holder = self.members.holder(volume);
        self.members.is_retiring(volume) || holder.is_some_and(|node| self.members.node(node).draining)
    }

    /// The node to ask for a volume, if that works.
    pub(crate) fn server_of(&self, volume: VolumeId) -> Option<&Peer> {
        let node = self.members.holder(volume)?;
        self.is_up(volume).then(|| self.members.peer(node))
    }

    /// A volume that is gone needs no record: if it does come back, its files are listed.
    pub(crate) fn dead_file_batch(&self, volume: VolumeId, chunk: ChunkId) -> Batch {
        match self.volumes.get(&volume) {
            Some(Presence::Gone) => Batch::default(),
            _ => Batch::default().put(&(volume, chunk), &Dead),
        }
    }

    /// The node's working volumes.
    pub(crate) fn volumes_of(&self, node: NodeId) -> impl Iterator<Item = &VolumeStatus> {
        let served = self.answers[node.0].iter().flat_map(|answer| &answer.volumes);
        // A node may still serve a volume of which the catalogue has accepted a copy elsewhere.
        served.filter(move |volume| self.is_up(volume.id) && self.members.holder(volume.id) == Some(node))
    }

    /// Those of all nodes.
    pub(crate) fn working_volumes(&self) -> impl Iterator<Item = &VolumeStatus> {
        self.members.topology.nodes().flat_map(|node| self.volumes_of(node))
    }

    /// The node's volumes that can take a chunk.
    pub(crate) fn targets(&self, node: NodeId, purpose: Purpose) -> impl Iterator<Item = &VolumeStatus> {
        let chunk_bytes = self.members.cluster.settings.chunk_bytes;
        self.volumes_of(node)
            .filter(move |volume| !self.is_draining(volume.id) && volume.space.admits(purpose, chunk_bytes))
    }

    /// Whether uploads have run out of room on the volume, or are about to.
    pub(crate) fn is_tight(&self, volume: &VolumeStatus) -> bool {
        let chunk_bytes = self.members.cluster.settings.chunk_bytes;
        volume.space.is_tight() || !volume.space.admits(Purpose::Upload, chunk_bytes)
    }

    /// The stripe as planners see it.
    pub(crate) fn view(&self, stripe: &Stripe) -> Damaged {
        self.members.view(stripe, |index, _| {
            !stripe.chunks[index].damaged && self.is_up(stripe.chunks[index].volume)
        })
    }

    /// The chunks that cannot be read now. A volume that joined after this look was taken is given the benefit.
    pub(crate) fn missing(&self, stripe: &Stripe) -> ChunkSet {
        if stripe.blocks == 0 {
            return ChunkSet::EMPTY;
        }
        let is_absent = |volume| matches!(self.volumes.get(&volume), Some(Presence::Silent(_) | Presence::Gone));
        let chunks = stripe.chunks.iter().enumerate();
        chunks
            .filter(|(_, chunk)| chunk.damaged || is_absent(chunk.volume))
            .map(|(index, _)| index)
            .collect()
    }

    /// The damaged chunks whose volumes work.
    pub(crate) fn damaged_in_reach(&self, stripe: &Stripe) -> impl Iterator<Item = usize> {
        let chunks = stripe.chunks.iter().enumerate();
        chunks
            .filter(|(_, chunk)| chunk.damaged && self.is_up(chunk.volume))
            .map(|(index, _)| index)
    }

    /// Whether its whole chunks are too few to rebuild the rest. The good blocks of damaged ones may still be enough.
    pub(crate) fn is_past_repair(&self, stripe: &Stripe) -> bool {
        !stripe.code.survives(self.missing(stripe))
    }

    /// How many more chunks the stripe has than it needs.
    pub(crate) fn spare(&self, stripe: &Stripe) -> isize {
        stripe.code.parity_chunks() as isize - self.missing(stripe).len() as isize
    }

    /// The readable chunks that share a node, overfill a failure domain or a zone, or are away from their group.
    pub(crate) fn misplaced(&self, stripe: &Stripe) -> ChunkSet {
        if stripe.blocks == 0 {
            return ChunkSet::EMPTY;
        }
        self.misplaced_in(&self.view(stripe))
    }

    /// The same for a stripe as a plan would leave it.
    pub(crate) fn misplaced_in(&self, view: &Damaged) -> ChunkSet {
        let tolerate = self.members.cluster.settings.tolerate.max(1);
        view.misplaced(view.readable, &self.members.topology, tolerate.into())
    }

    /// Only those that share a node or overfill a failure domain.
    pub(crate) fn unsafely_placed(&self, stripe: &Stripe) -> ChunkSet {
        let view = self.view(stripe);
        let tolerate = self.members.cluster.settings.tolerate.max(1);
        view.unsafely_placed(view.readable, &self.members.topology, tolerate.into())
    }

    /// The missing chunks that are not worth waiting for any longer.
    pub(crate) fn overdue(&self, stripe: &Stripe, policy: &Policy) -> ChunkSet {
        let missing = self.missing(stripe);
        let is_overdue = |chunk: &Chunk| match self.volumes.get(&chunk.volume) {
            Some(&Presence::Silent(since)) if !chunk.damaged => {
                let delay = self.repair_delay(chunk.volume, stripe, missing, policy);
                delay.is_some_and(|delay| self.seen >= since + delay)
            }
            _ => true,
        };
        missing
            .iter()
            .filter(|&index| is_overdue(&stripe.chunks[index]))
            .collect()
    }

    /// How long a stripe that lacks the chunks `missing` waits for a silent volume. `None` until its maintenance ends.
    fn repair_delay(&self, volume: VolumeId, stripe: &Stripe, missing: ChunkSet, policy: &Policy) -> Option<Duration> {
        let topology = &self.members.topology;
        let holder = self.members.holder(volume);
        let is_exposed = is_exposed(stripe, missing);

        if !is_exposed && holder.is_some_and(|node| self.in_maintenance.contains(topology.name(node))) {
            None
        } else if holder.is_some_and(|node| self.domains_down[topology.domain_of(node).0]) {
            Some(policy.domain_repair_after)
        } else if is_exposed {
            Some(policy.repair_after.min(EXPOSED_REPAIR_AFTER))
        } else {
            Some(policy.repair_after)
        }
    }
}

/// Whether a stripe that lacks the chunks `missing` could not lose just any other.
pub(crate) fn is_exposed(stripe: &Stripe, missing: ChunkSet) -> bool {
    let is_vital = |index| !stripe.code.survives(missing | ChunkSet::of(index));
    (stripe.code.all() - missing).iter().any(is_vital)
}

#[cfg(test)]
mod tests {
    use reweave_catalog::records::{Cluster, Node, Settings, Volume};
    use reweave_placement::{FailureDomain, Location, Placement};
    use reweave_types::{ClusterId, CopyId};

    use super::*;

    /// Three racks of two nodes, each with one volume.
    fn members(gone: &[u64]) -> Arc<Members> {
        let settings = Settings {
            code: "rs-4-2".parse().unwrap(),
            placement: Placement::D3,
            failure_domain: FailureDomain::Rack,
            tolerate: 1,
            chunk_bytes: 1,
        };
        let cluster = Cluster {
            id: ClusterId(1),
            settings,
        };
        let node = |n: u64| Node {
            location: Location::rack(format!("r{}", n / 2)),
            address: String::new(),
            volumes: vec![],
            capacity_bytes: 0,
            draining: false,
        };
        let volume = |n: u64| Volume {
            node: format!("n{n}"),
            gone: gone.contains(&n),
        };
        let nodes = (0..6).map(|n| (format!("n{n}"), node(n))).collect();
        let volumes = (0..6).map(|n| (VolumeId(n), volume(n))).collect();
        Arc::new(Members::new(cluster, nodes, volumes))
    }

    /// The overdue chunks of a stripe on all six, `seconds` after the nodes `silent` fell silent.
    fn overdue(silent: &[u64], gone: &[u64], seconds: u64) -> Vec<usize> {
        overdue_in_maintenance(&[], silent, gone, seconds)
    }

    fn overdue_in_maintenance(named: &[u64], silent: &[u64], gone: &[u64], seconds: u64) -> Vec<usize> {
        let members = members(gone);
        let answer = |n: u64| {
            let volume = VolumeStatus {
                id: VolumeId(n),
                space: Default::default(),
                attachment: 0,
            };
            (!silent.contains(&n)).then(|| NodeStatus {
                name: format!("n{n}"),
                kernel: String::new(),
                volumes: vec![volume],
            })
        };
        let start = Instant::now();
        let mut health = Health::unknown(members.clone(), start);
        health.in_maintenance = named.iter().map(|n| format!("n{n}")).collect();
        for now in [start, start + Duration::from_secs(seconds)] {
            health = health.next(members.clone(), (0..6).map(answer).collect(), now);
        }

        let chunk = |n| Chunk {
            volume: VolumeId(n),
            copy: CopyId(0),
            digest: 0,
            damaged: false,
        };
        let stripe = Stripe {
            code: members.cluster.settings.code.clone(),
            capacity: 1,
            blocks: 1,
            writer: None,
            chunks: (0..6).map(chunk).collect(),
        };
        health.overdue(&stripe, &Policy::default()).iter().collect()
    }

    #[test]
    fn a_reboot_moves_nothing_but_a_long_silence_does() {
        assert!(overdue(&[2], &[], 599).is_empty());
        assert_eq!(overdue(&[2], &[], 600), [2]);
    }

    #[test]
    fn a_gone_volume_and_an_exposed_stripe_do_not_wait() {
        assert_eq!(overdue(&[], &[3], 0), [3]);
        assert!(overdue(&[0, 2], &[], 9).is_empty());
        assert_eq!(overdue(&[0, 2], &[], 10), [0, 2]);
    }

    #[test]
    fn maintenance_holds_off_repair_only_for_its_nodes_and_while_the_stripe_has_redundancy() {
        assert!(overdue_in_maintenance(&[2], &[2], &[], 86_400).is_empty());
        assert_eq!(overdue_in_maintenance(&[0], &[2], &[], 600), [2]);
        assert_eq!(overdue_in_maintenance(&[0, 2], &[0, 2], &[], 10), [0, 2]);
        assert_eq!(overdue_in_maintenance(&[2, 3], &[2, 3], &[], 3600), [2, 3]);
        assert_eq!(overdue_in_maintenance(&[3], &[], &[3], 0), [3]);
    }

    #[test]
    fn a_dark_domain_waits_an_hour_even_if_the_stripe_is_exposed() {
        assert!(overdue(&[2, 3], &[], 3599).is_empty());
        assert_eq!(overdue(&[2, 3], &[], 3600), [2, 3]);
    }
}
