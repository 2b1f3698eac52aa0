//! What the nodes' answers mean for volumes and stripes. Time is an argument, and nothing here does I/O.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use reweave_catalog::{
    Batch,
    records::{Dead, Stripe},
};
use reweave_codes::ChunkSet;
use reweave_datapath::{Members, NodeStatus, Peer, VolumeStatus};
use reweave_placement::NodeId;
use reweave_planner::Damaged;
use reweave_types::{ChunkId, VolumeId};
use reweave_volume::{BLOCK, Purpose};
use tokio::time::Instant;

use crate::Policy;

/// Even a stripe with no redundancy left waits this long, so that one lost probe moves nothing.
const LEAST_GRACE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Presence {
    Up(VolumeStatus),
    /// Since then. A new coordinator starts counting afresh.
    Silent(Instant),
    Gone,
}

pub(crate) struct Health {
    pub(crate) members: Arc<Members>,
    pub(crate) answers: Vec<Option<NodeStatus>>,
    pub(crate) volumes: BTreeMap<VolumeId, Presence>,
    /// For each failure domain, whether it has several nodes and none answers.
    dark: Vec<bool>,
    pub(crate) seen: Instant,
    /// Since then, the same volumes have worked on the same nodes.
    pub(crate) steady_since: Instant,
}

/// The length of each of a stripe's chunks.
pub(crate) fn chunk_bytes(stripe: &Stripe) -> u64 {
    u64::from(stripe.blocks) * (stripe.code.symbols() * BLOCK) as u64
}

impl Health {
    pub(crate) fn unknown(members: Arc<Members>, now: Instant) -> Self {
        let answers = vec![None; members.topology.nodes().len()];
        let (volumes, dark) = Default::default();
        Self {
            members: members.clone(),
            answers: Vec::new(),
            volumes,
            dark,
            seen: now,
            steady_since: now,
        }
        .next(members, answers, now)
    }

    pub(crate) fn next(&self, members: Arc<Members>, answers: Vec<Option<NodeStatus>>, now: Instant) -> Self {
        let presence = |id: VolumeId, gone: bool| {
            let answer = members.holder(id).and_then(|node| answers[node.0].as_ref());
            match (
                answer.and_then(|answer| answer.volumes.iter().find(|volume| volume.id == id)),
                self.volumes.get(&id),
            ) {
                _ if gone => Presence::Gone,
                (Some(&status), _) => Presence::Up(status),
                (None, Some(&Presence::Silent(since))) => Presence::Silent(since),
                (None, _) => Presence::Silent(now),
            }
        };
        let volumes = members
            .volumes
            .iter()
            .map(|(&id, record)| (id, presence(id, record.gone)))
            .collect();
        let dark = |nodes: &[NodeId]| nodes.len() > 1 && nodes.iter().all(|node| answers[node.0].is_none());
        let dark = members
            .topology
            .domains()
            .iter()
            .map(|domain| dark(&domain.nodes))
            .collect();
        let next = Self {
            members,
            answers,
            volumes,
            dark,
            seen: now,
            steady_since: now,
        };
        let steady = next.members.volumes == self.members.volumes
            && next
                .volumes
                .keys()
                .all(|&volume| next.is_up(volume) == self.is_up(volume));
        Self {
            steady_since: if steady { self.steady_since } else { now },
            ..next
        }
    }

    pub(crate) fn is_up(&self, volume: VolumeId) -> bool {
        matches!(self.volumes.get(&volume), Some(Presence::Up(_)))
    }

    /// The node to ask for a volume, if that works.
    pub(crate) fn server_of(&self, volume: VolumeId) -> Option<&Peer> {
        self.members
            .holder(volume)
            .filter(|_| self.is_up(volume))
            .map(|node| self.members.peer(node))
    }

    /// Declares a file dead. A volume that is gone needs no record: if it does come back, its files are listed.
    pub(crate) fn condemn(&self, volume: VolumeId, file: ChunkId) -> Batch {
        match self.volumes.get(&volume) {
            Some(Presence::Gone) => Batch::default(),
            _ => Batch::default().put(&(volume, file), &Dead),
        }
    }

    /// The node's working volumes.
    pub(crate) fn volumes_of(&self, node: NodeId) -> impl Iterator<Item = &VolumeStatus> {
        // A node may still serve a volume of which the catalogue has accepted a copy elsewhere.
        let ours = move |volume: &&VolumeStatus| self.is_up(volume.id) && self.members.holder(volume.id) == Some(node);
        self.answers[node.0]
            .iter()
            .flat_map(|answer| &answer.volumes)
            .filter(ours)
    }

    /// The node's volumes that can take a chunk.
    pub(crate) fn targets(&self, node: NodeId, purpose: Purpose) -> impl Iterator<Item = &VolumeStatus> {
        let (staying, bytes) = (
            !self.members.node(node).draining,
            self.members.cluster.settings.chunk_bytes,
        );
        self.volumes_of(node)
            .filter(move |volume| staying && volume.space.admits(purpose, bytes))
    }

    /// Whether uploads have run out of room on the volume, or are about to.
    pub(crate) fn is_tight(&self, volume: &VolumeStatus) -> bool {
        volume.space.is_tight()
            || !volume
                .space
                .admits(Purpose::Upload, self.members.cluster.settings.chunk_bytes)
    }

    pub(crate) fn view(&self, stripe: &Stripe) -> Damaged {
        self.members.view(stripe, |index, _| {
            !stripe.chunks[index].damaged && self.is_up(stripe.chunks[index].volume)
        })
    }

    /// The chunks that cannot be read now. A volume that joined after this look was taken is given the benefit.
    pub(crate) fn missing(&self, stripe: &Stripe) -> ChunkSet {
        let absent = |volume| {
            self.volumes
                .get(&volume)
                .is_some_and(|presence| !matches!(presence, Presence::Up(_)))
        };
        let chunks = stripe.chunks.iter().enumerate().filter(|_| stripe.blocks > 0);
        chunks
            .filter(|(_, chunk)| chunk.damaged || absent(chunk.volume))
            .map(|(index, _)| index)
            .collect()
    }

    /// Whether its whole chunks are too few to rebuild the rest. The good blocks of damaged ones may still be enough.
    pub(crate) fn is_past_repair(&self, stripe: &Stripe) -> bool {
        !stripe.code.survives(self.missing(stripe))
    }

    /// How many more chunks the stripe has than it needs.
    pub(crate) fn spare(&self, stripe: &Stripe) -> isize {
        stripe.code.parity_chunks() as isize - self.missing(stripe).len() as isize
    }

    /// The readable chunks that share a node or overfill a failure domain.
    pub(crate) fn misplaced(&self, stripe: &Stripe) -> ChunkSet {
        let view = self.view(stripe);
        let placed = if stripe.blocks > 0 {
            view.readable
        } else {
            ChunkSet::EMPTY
        };
        view.misplaced(
            placed,
            &self.members.topology,
            self.members.cluster.settings.tolerate.max(1).into(),
        )
    }

    /// The missing chunks that are not worth waiting for any longer.
    pub(crate) fn overdue(&self, stripe: &Stripe, policy: &Policy) -> ChunkSet {
        let missing = self.missing(stripe);
        let exposed = || {
            (stripe.code.all() - missing)
                .iter()
                .any(|next| !stripe.code.survives(missing | ChunkSet::of(next)))
        };
        let overdue = |&index: &usize| {
            let chunk = &stripe.chunks[index];
            let (Some(&Presence::Silent(since)), false) = (self.volumes.get(&chunk.volume), chunk.damaged) else {
                return true;
            };
            let dark = self
                .members
                .holder(chunk.volume)
                .is_some_and(|node| self.dark[self.members.topology.domain_of(node).0]);
            let grace = match dark {
                true => policy.domain_repair_after,
                false if exposed() => policy.repair_after.min(LEAST_GRACE),
                false => policy.repair_after,
            };
            self.seen >= since + grace
        };
        missing.iter().filter(overdue).collect()
    }
}

#[cfg(test)]
mod tests {
    use reweave_catalog::records::{Chunk, Cluster, Node, Settings, Volume};
    use reweave_placement::{FailureDomain, Location, Placement};
    use reweave_types::{ClusterId, CopyId};

    use super::*;

    /// The overdue chunks of an rs-4-2 stripe on three racks of two, `seconds` after the nodes `silent` fell silent.
    fn overdue(silent: &[u64], gone: &[u64], seconds: u64) -> Vec<usize> {
        let code: reweave_codes::Code = "rs-4-2".parse().unwrap();
        let settings = Settings {
            code: code.clone(),
            placement: Placement::D3,
            failure_domain: FailureDomain::Rack,
            tolerate: 1,
            chunk_bytes: 1,
        };
        let node = |n: u64| Node {
            location: Location::rack(format!("r{}", n / 2)),
            address: String::new(),
            volumes: vec![],
            capacity_bytes: 0,
            draining: false,
        };
        let members = Arc::new(Members::new(
            Cluster {
                id: ClusterId(1),
                settings,
            },
            (0..6).map(|n| (format!("n{n}"), node(n))).collect(),
            (0..6)
                .map(|n| {
                    (
                        VolumeId(n),
                        Volume {
                            node: format!("n{n}"),
                            gone: gone.contains(&n),
                        },
                    )
                })
                .collect(),
        ));
        let answer = |n: u64| {
            let volumes = vec![VolumeStatus {
                id: VolumeId(n),
                space: Default::default(),
                attachment: 0,
            }];
            (!silent.contains(&n)).then(|| NodeStatus {
                name: format!("n{n}"),
                kernel: String::new(),
                volumes,
            })
        };
        let start = Instant::now();
        let health = [0, seconds]
            .iter()
            .fold(Health::unknown(members.clone(), start), |health, &after| {
                health.next(
                    members.clone(),
                    (0..6).map(answer).collect(),
                    start + Duration::from_secs(after),
                )
            });
        let chunks = (0..6)
            .map(|n| Chunk {
                volume: VolumeId(n),
                copy: CopyId(0),
                digest: 0,
                damaged: false,
            })
            .collect();
        health
            .overdue(
                &Stripe {
                    code,
                    capacity: 1,
                    blocks: 1,
                    writer: None,
                    chunks,
                },
                &Policy::default(),
            )
            .iter()
            .collect()
    }

    #[test]
    fn a_reboot_moves_nothing_but_a_long_silence_does() {
        assert_eq!((overdue(&[2], &[], 599), overdue(&[2], &[], 600)), (vec![], vec![2]));
    }

    #[test]
    fn a_gone_volume_and_an_exposed_stripe_do_not_wait() {
        assert_eq!(overdue(&[], &[3], 0), [3]);
        assert_eq!(
            (overdue(&[0, 2], &[], 9), overdue(&[0, 2], &[], 10)),
            (vec![], vec![0, 2])
        );
    }

    #[test]
    fn a_dark_domain_waits_an_hour_even_if_the_stripe_is_exposed() {
        assert_eq!(
            (overdue(&[2, 3], &[], 3599), overdue(&[2, 3], &[], 3600)),
            (vec![], vec![2, 3])
        );
    }
}
