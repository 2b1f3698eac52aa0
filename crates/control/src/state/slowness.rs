//! Which nodes and volumes are slow, by their checkups. Time is an argument, and nothing here does I/O.
//!
//! Gateways go around slow nodes by themselves. This is for jobs, and for the person on call.

use std::{collections::BTreeMap, fmt, time::Duration};

use reweave_datapath::{Checkup, Members, Peer};
use reweave_placement::{NodeId, Topology};
use reweave_types::VolumeId;
use tokio::time::Instant;

/// Looks that come sooner would see the same pause again.
const LOOKS_APART: Duration = Duration::from_secs(1);
/// A look with a sign adds its points, and one without takes one off. It is slow from here until none is left.
const SLOW_FROM: u8 = 7;
const MOST_POINTS: u8 = 8;
/// To be late is to take this many times the others' median, and the slack besides.
const LATE_FACTOR: u32 = 8;
const ANSWER_SLACK: Duration = Duration::from_millis(50);
const READ_SLACK: Duration = Duration::from_millis(20);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Culprit {
    pub(crate) node: String,
    /// If it is not all of the node.
    pub(crate) volume: Option<VolumeId>,
}

impl fmt::Display for Culprit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.volume {
            Some(volume) => write!(f, "volume {volume} of node {}", self.node),
            None => write!(f, "node {}", self.node),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, strum::Display)]
pub(crate) enum Sign {
    #[strum(to_string = "answers late")]
    LateAnswer,
    #[strum(to_string = "reads slowly")]
    SlowReads,
    #[strum(to_string = "holds up gateways, which go around it")]
    Avoided,
}

impl Sign {
    /// A gateway has watched for seconds before it tells.
    fn points(self) -> u8 {
        if self == Self::Avoided { 4 } else { 3 }
    }
}

/// What one node has said in one look.
pub(crate) struct Answer {
    round_trip: Duration,
    /// For each volume, how many reads there have been and how long they took.
    reads: Vec<(VolumeId, u64, Duration)>,
    avoids: Vec<Culprit>,
}

impl Answer {
    pub(crate) fn new(checkup: &Checkup, members: &Members) -> Self {
        // An address that a node has left may stay silent for ever, and says nothing about the node.
        let is_current = |peer: &Peer| {
            members
                .topology
                .find(&peer.name)
                .is_some_and(|node| members.peer(node) == peer)
        };
        let avoids = checkup.slow.iter().filter(|(peer, _)| is_current(peer)).cloned();
        let reads = checkup.reads.iter();
        Self {
            round_trip: checkup.round_trip,
            reads: Vec::from_iter(reads.map(|one| (one.volume, one.count, Duration::from_micros(one.micros)))),
            avoids: Vec::from_iter(avoids.map(|(peer, volume)| Culprit {
                node: peer.name,
                volume,
            })),
        }
    }
}

#[derive(Default)]
pub(crate) struct Slowness {
    records: BTreeMap<Culprit, Record>,
    reads: BTreeMap<VolumeId, (u64, Duration)>,
    last_look: Option<Instant>,
}

struct Record {
    points: u8,
    /// The one that made it slow, if it is.
    slow_by: Option<Sign>,
}

fn median(durations: impl Iterator<Item = Duration>) -> Duration {
    let mut sorted = Vec::from_iter(durations);
    sorted.sort_unstable();
    sorted.get(sorted.len() / 2).copied().unwrap_or_default()
}

fn culprit(topology: &Topology, node: NodeId, volume: Option<VolumeId>) -> Culprit {
    let node = topology.name(node).into();
    Culprit { node, volume }
}

impl Slowness {
    /// `answers` are by node. Returns those that are slow now.
    pub(crate) fn look(
        &mut self,
        topology: &Topology,
        answers: &[Option<Answer>],
        now: Instant,
    ) -> BTreeMap<Culprit, Sign> {
        if self.last_look.is_none_or(|last| now >= last + LOOKS_APART) {
            self.last_look = Some(now);
            let mut signs = self.slow_reads(topology, answers);
            signs.extend(late_answers(topology, answers));
            signs.extend(self.avoided(topology, answers));
            self.enter(signs);
        }

        // A node that does not answer is down, which is worse.
        let has_answered = |name: &str| topology.find(name).is_some_and(|node| answers[node.0].is_some());
        let of_answering = self.records.iter().filter(|(culprit, _)| has_answered(&culprit.node));
        let slow = of_answering.filter_map(|(culprit, record)| Some((culprit.clone(), record.slow_by?)));
        let mut slow = BTreeMap::from_iter(slow);

        // If most nodes seem slow, the cluster is overloaded.
        let mut nodes = Vec::from_iter(slow.keys().map(|culprit| &culprit.node));
        nodes.dedup();
        if 2 * nodes.len() > answers.len() {
            slow.clear();
        }
        slow
    }

    fn enter(&mut self, signs: BTreeMap<Culprit, Sign>) {
        self.records.retain(|culprit, record| {
            record.points -= u8::from(!signs.contains_key(culprit));
            record.points > 0
        });
        for (culprit, sign) in signs {
            let record = self.records.entry(culprit).or_insert(Record {
                points: 0,
                slow_by: None,
            });
            record.points = MOST_POINTS.min(record.points + sign.points());
            if record.points >= SLOW_FROM {
                record.slow_by.get_or_insert(sign);
            }
        }
    }

    /// Writes are left out, since a repair's syncs are far longer than an upload's.
    fn slow_reads(&mut self, topology: &Topology, answers: &[Option<Answer>]) -> BTreeMap<Culprit, Sign> {
        let before = std::mem::take(&mut self.reads);
        let mut means = Vec::new();
        for (node, answer) in topology.nodes().zip(answers) {
            for &(volume, count, time) in answer.iter().flat_map(|answer| &answer.reads) {
                self.reads.insert(volume, (count, time));
                if let Some(&(earlier_count, earlier_time)) = before.get(&volume)
                    && count > earlier_count
                {
                    let reads = u32::try_from(count - earlier_count).unwrap_or(u32::MAX);
                    means.push((
                        culprit(topology, node, Some(volume)),
                        time.saturating_sub(earlier_time) / reads,
                    ));
                }
            }
        }
        let limit = LATE_FACTOR * median(means.iter().map(|&(_, mean)| mean)) + READ_SLACK;
        means.retain(|&(_, mean)| mean > limit);
        means.into_iter().map(|(volume, _)| (volume, Sign::SlowReads)).collect()
    }

    /// To a gateway whose own node or link is slow, others may seem so.
    fn avoided(&self, topology: &Topology, answers: &[Option<Answer>]) -> Vec<(Culprit, Sign)> {
        let is_credible = |node| {
            let own = self.records.get(&culprit(topology, node, None));
            own.is_none_or(|own| own.slow_by.is_none())
        };
        let credible = topology.nodes().filter(|&node| is_credible(node));
        let avoided = credible
            .flat_map(|node| &answers[node.0])
            .flat_map(|answer| &answer.avoids);
        avoided.map(|culprit| (culprit.clone(), Sign::Avoided)).collect()
    }
}

/// A node whose neighbours are as late is behind a busy uplink, which is not its fault.
fn late_answers(topology: &Topology, answers: &[Option<Answer>]) -> Vec<(Culprit, Sign)> {
    let round_trip = |node: NodeId| answers[node.0].as_ref().map(|answer| answer.round_trip);
    let limit = LATE_FACTOR * median(topology.nodes().filter_map(round_trip)) + ANSWER_SLACK;
    let is_late = |&node: &NodeId| {
        let neighbours = topology.domain(topology.domain_of(node)).nodes.iter();
        let others = neighbours.filter(|&&other| other != node);
        let best = others.filter_map(|&other| round_trip(other)).min();
        round_trip(node) > Some(limit.max(LATE_FACTOR * best.unwrap_or_default()))
    };
    let late = topology.nodes().filter(is_late);
    late.map(|node| (culprit(topology, node, None), Sign::LateAnswer))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// Four racks of three, looked at every two seconds.
    struct Cluster {
        topology: Topology,
        slowness: Slowness,
        now: Instant,
        looks: u32,
    }

    impl Cluster {
        fn new() -> Self {
            Self {
                topology: Topology::of_racks(&[3; 4]),
                slowness: Slowness::default(),
                now: Instant::now(),
                looks: 0,
            }
        }

        /// The slow nodes after some looks, in which `change` makes each node's answer from a prompt one.
        fn after(&mut self, looks: u32, change: impl Fn(usize, u32, &mut Answer)) -> Vec<usize> {
            let mut slow = BTreeMap::new();
            for _ in 0..looks {
                self.now += Duration::from_secs(2);
                self.looks += 1;
                let answer = |node: NodeId| {
                    let mut answer = Answer {
                        round_trip: MS,
                        reads: vec![(VolumeId(node.0 as u64), self.looks.into(), self.looks * MS)],
                        avoids: Vec::new(),
                    };
                    change(node.0, self.looks, &mut answer);
                    Some(answer)
                };
                let answers = Vec::from_iter(self.topology.nodes().map(answer));
                slow = self.slowness.look(&self.topology, &answers, self.now);
            }
            slow.keys()
                .map(|one| self.topology.find(&one.node).unwrap().0)
                .collect()
        }
    }

    fn late(nodes: &[usize]) -> impl Fn(usize, u32, &mut Answer) {
        move |node, _, answer| {
            if nodes.contains(&node) {
                answer.round_trip = 200 * MS;
            }
        }
    }

    #[test]
    fn a_node_is_named_after_three_late_answers_and_cleared_within_twenty_seconds() {
        let mut cluster = Cluster::new();
        assert!(cluster.after(2, late(&[1, 5])).is_empty());
        assert_eq!(cluster.after(1, late(&[1, 5])), [1, 5]);
        assert_eq!(cluster.after(100, late(&[1, 5])), [1, 5]);
        assert_eq!(cluster.after(10, late(&[5])), [5]);
    }

    #[test]
    fn nobody_is_blamed_for_an_overload_or_for_a_busy_uplink() {
        assert!(Cluster::new().after(10, late(&Vec::from_iter(1..12))).is_empty());
        assert!(Cluster::new().after(10, late(&[3, 4, 5])).is_empty());
    }

    #[test]
    fn a_disk_that_reads_slowly_is_named_unless_all_do() {
        let slow_disks = |count: usize| {
            Cluster::new().after(5, |node, looks, answer| {
                if node < count {
                    answer.reads[0].2 = looks * 100 * MS;
                }
            })
        };
        assert_eq!(slow_disks(1), [0]);
        assert!(slow_disks(12).is_empty());
    }

    #[test]
    fn a_gateway_is_believed_unless_it_is_slow_itself() {
        let mut cluster = Cluster::new();
        let accused = culprit(&cluster.topology, NodeId(7), None);
        let accuse = |node: usize, _, answer: &mut Answer| answer.avoids.extend((node == 0).then(|| accused.clone()));
        assert_eq!(cluster.after(2, accuse), [7]);
        let accuse_late = |node, looks, answer: &mut Answer| {
            accuse(node, looks, answer);
            late(&[0])(node, looks, answer);
        };
        assert_eq!(cluster.after(15, accuse_late), [0]);
    }
}
