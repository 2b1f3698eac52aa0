//! Has the nodes measure their links.

use std::{collections::BTreeMap, time::Duration};

use reweave_datapath::Peers;
use reweave_placement::{DomainId, NodeId, Topology};
use reweave_planner::Speeds;
use tokio::time::Instant;

use crate::state::Health;

/// What is not measured by then is taken to be of the usual speed.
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

    /// One probe is a rough measure, so a speed near the usual one for its kind of link counts as the usual one.
    pub(super) fn speeds(&self, topology: &Topology) -> Speeds {
        let usual_inside = self.median(topology, |from, to| from == to);
        let usual_across = self.median(topology, |from, to| from != to);
        Speeds::from_fn(topology, |from, to| {
            let to = topology.domain_of(to);
            let usual = if topology.domain_of(from) == to {
                usual_inside
            } else {
                usual_across
            };
            match self.0.get(&Link::new(topology, from, to)) {
                Some(&speed) if !(0.6..2.5).contains(&(speed / usual)) => speed,
                _ => usual,
            }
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
    fn noise_is_flattened_and_a_slow_uplink_is_not() {
        let topology = Topology::of_racks(&[2; 5]);
        let mut links = Links::default();
        for from in topology.nodes() {
            for to in 0..5 {
                let is_slow = from.0 < 2 || to == 0;
                let speed = if is_slow { 20.0 } else { 90.0 + (from.0 * to) as f64 };
                links.0.insert(Link::new(&topology, from, DomainId(to)), speed);
            }
        }
        let uplinks = links.speeds(&topology).uplinks(&topology);
        assert_eq!(uplinks[0], 20.0, "{uplinks:?}");
        assert!(uplinks[1] >= 90.0, "{uplinks:?}");
        assert!(uplinks[1..].iter().all(|&uplink| uplink == uplinks[1]), "{uplinks:?}");
    }
}
