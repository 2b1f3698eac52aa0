//! Has the nodes measure their links, before any plan has run on them.

use std::{collections::BTreeMap, time::Duration};

use itertools::Itertools;
use reweave_datapath::Peers;
use reweave_placement::{DomainId, NodeId, Topology};
use reweave_planner::Speeds;
use tokio::time::Instant;

use super::speeds::{LinkSpeeds, NEAR_FASTEST};
use crate::job::resource::domain_name;
use crate::state::Health;

/// What is not measured by then is taken to be as fast as its uplinks.
const MAX_TIME: Duration = Duration::from_secs(20);

/// From a node to some node of a domain.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Link {
    from_node: String,
    to_domain: String,
}

impl Link {
    fn new(topology: &Topology, from: NodeId, to: DomainId) -> Self {
        Self {
            from_node: topology.name(from).into(),
            to_domain: topology.domain(to).name.clone(),
        }
    }
}

/// Bytes per second.
#[derive(Default)]
pub(super) struct Links(BTreeMap<Link, f64>);

impl Links {
    /// One probe at a time, so that they do not share a link.
    pub(super) async fn measure(peers: &Peers, health: &Health) -> Self {
        let members = &health.members;
        let topology = &members.topology;
        let domains = topology.domains().len();
        let began = Instant::now();
        let mut speeds = BTreeMap::new();
        for turn in 0..domains {
            for from in topology.nodes().filter(|&node| health.has_answered(node)) {
                let domain = DomainId((from.0 + turn) % domains);
                if let Some(to) = receiver(health, from, domain)
                    && began.elapsed() < MAX_TIME
                    && let Ok(speed) = peers.measure(members.peer(from), members.peer(to)).await
                {
                    speeds.insert(Link::new(topology, from, domain), speed);
                }
            }
        }
        Self(speeds)
    }

    /// Each domain's uplink, as a share of the usual one's speed and at most 1. A node that was not measured, such as
    /// the one that is lost, says nothing about it.
    pub(super) fn uplinks(&self, topology: &Topology) -> Vec<f64> {
        let usual = self.median(topology, |from, to| from != to);
        let share = |domain: usize| {
            let others = (0..topology.domains().len()).filter(|&to| to != domain);
            let pairs = topology.domain(DomainId(domain)).nodes.iter().cartesian_product(others);
            let speeds = pairs.filter_map(|(&from, to)| self.0.get(&Link::new(topology, from, DomainId(to))));
            let share = speeds.copied().reduce(f64::max).map(|fastest| fastest / usual);
            share.filter(|&share| share < NEAR_FASTEST).unwrap_or(1.0)
        };
        (0..topology.domains().len()).map(share).collect()
    }

    /// The probes say how the nodes differ, and `learnt` how the uplinks do by now.
    pub(super) fn speeds(&self, topology: &Topology, learnt: &LinkSpeeds) -> Speeds {
        let usual_inside = self.median(topology, |from, to| from == to);
        let usual_across = self.median(topology, |from, to| from != to);
        let probed = self.uplinks(topology);
        Speeds::from_fn(topology, |from, to| {
            let (source, sink) = (topology.domain_of(from), topology.domain_of(to));
            // One probe is a rough measure, so a speed near the one to expect counts as that.
            let over_expected = |expected: f64| {
                let ratio = self
                    .0
                    .get(&Link::new(topology, from, sink))
                    .map(|speed| speed / expected);
                ratio
                    .filter(|ratio| !(NEAR_FASTEST..2.5).contains(ratio))
                    .unwrap_or(1.0)
            };
            if source == sink {
                return usual_inside * over_expected(usual_inside);
            }
            let [up, down] = [from, to].map(|node| learnt.of_uplink(domain_name(topology, node)));
            usual_across * up.min(down) * over_expected(usual_across * probed[source.0].min(probed[sink.0]))
        })
    }

    /// Of the links between the pairs of domains that count.
    fn median(&self, topology: &Topology, counts: fn(DomainId, DomainId) -> bool) -> f64 {
        let mut speeds: Vec<f64> = Vec::new();
        for from in topology.nodes() {
            for to in (0..topology.domains().len()).map(DomainId) {
                if counts(topology.domain_of(from), to) {
                    speeds.extend(self.0.get(&Link::new(topology, from, to)));
                }
            }
        }
        speeds.sort_by(f64::total_cmp);
        speeds.get(speeds.len() / 2).copied().unwrap_or(f64::MAX)
    }
}

/// The domain's nodes take turns.
fn receiver(health: &Health, from: NodeId, domain: DomainId) -> Option<NodeId> {
    let mut nodes = health.members.topology.domain(domain).nodes.clone();
    nodes.retain(|&to| health.has_answered(to) && to != from);
    nodes.get(from.0 % nodes.len().max(1)).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noise_is_flattened_and_a_slow_uplink_is_not_whichever_nodes_are_lost() {
        let topology = Topology::of_racks(&[2; 5]);
        for lost in [None, Some(0), Some(5)] {
            let mut links = Links::default();
            for from in topology.nodes().filter(|node| Some(node.0) != lost) {
                for to in 0..5 {
                    let is_slow = (from.0 < 2) != (to == 0);
                    let speed = if is_slow { 20.0 } else { 90.0 + (from.0 * to) as f64 };
                    links.0.insert(Link::new(&topology, from, DomainId(to)), speed);
                }
            }
            let shares = links.uplinks(&topology);
            assert!((0.18..0.23).contains(&shares[0]), "{shares:?}");
            assert_eq!(shares[1..], [1.0; 4]);

            let mut learnt = LinkSpeeds::default();
            learnt.assume("r1", shares[0]);
            let uplinks = links.speeds(&topology, &learnt).uplinks(&topology);
            assert!((uplinks[0] - 20.0).abs() < 1e-9, "{uplinks:?}");
            assert!(
                uplinks[1..]
                    .iter()
                    .all(|&uplink| uplink == uplinks[1] && uplink >= 90.0)
            );

            // What plans have shown since outweighs the probes.
            let uplinks = links.speeds(&topology, &LinkSpeeds::default()).uplinks(&topology);
            assert!(uplinks.iter().all_equal(), "{uplinks:?}");
        }
    }
}
