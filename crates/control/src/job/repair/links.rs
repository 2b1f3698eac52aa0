//! Has the nodes measure their links.

use std::{collections::BTreeMap, time::Duration};

use reweave_datapath::Peers;
use reweave_placement::{DomainId, NodeId, Topology};
use reweave_planner::Speeds;
use tokio::time::Instant;

use crate::health::Health;

/// What is not measured by then is taken to be of the usual speed.
const MOST_TIME: Duration = Duration::from_secs(20);

/// Bytes per second from a node to some node of a domain, both by name.
#[derive(Default)]
pub(crate) struct Links(BTreeMap<(String, String), f64>);

impl Links {
    /// One probe at a time, so that they do not share a link. Receivers take turns.
    pub(crate) async fn measure(peers: &Peers, health: &Health) -> Self {
        let (members, began, mut links) = (&health.members, Instant::now(), Self::default());
        let (topology, up) = (&members.topology, |node: &NodeId| health.answers[node.0].is_some());
        let pairs =
            (0..topology.domains().len()).flat_map(|turn| topology.nodes().filter(up).map(move |from| (from, turn)));
        for (from, turn) in pairs.collect::<Vec<_>>() {
            let domain = topology.domain(DomainId((from.0 + turn) % topology.domains().len()));
            let receivers: Vec<NodeId> = domain
                .nodes
                .iter()
                .copied()
                .filter(|to| up(to) && *to != from)
                .collect();
            if let (Some(&to), true) = (
                receivers.get(from.0 % receivers.len().max(1)),
                began.elapsed() < MOST_TIME,
            ) && let Ok(speed) = peers.measure(members.peer(from), members.peer(to)).await
            {
                links.0.insert((topology.name(from).into(), domain.name.clone()), speed);
            }
        }
        links
    }

    /// One probe is a rough measure, so a speed near the usual one for its kind of link counts as the usual one.
    pub(crate) fn speeds(&self, topology: &Topology) -> Speeds {
        let measured = |from: NodeId, to: DomainId| {
            self.0
                .get(&(topology.name(from).into(), topology.domain(to).name.clone()))
                .copied()
        };
        let usual = [false, true].map(|inside| {
            let pairs = topology
                .nodes()
                .flat_map(|from| (0..topology.domains().len()).map(move |to| (from, DomainId(to))));
            let mut all: Vec<f64> = pairs
                .filter(|&(from, to)| (topology.domain_of(from) == to) == inside)
                .filter_map(|(from, to)| measured(from, to))
                .collect();
            all.sort_by(f64::total_cmp);
            all.get(all.len() / 2).copied().unwrap_or(f64::MAX)
        });
        Speeds::from_fn(topology, |from, to| {
            let usual = usual[usize::from(topology.domain_of(from) == topology.domain_of(to))];
            measured(from, topology.domain_of(to))
                .filter(|speed| !(0.6..2.5).contains(&(speed / usual)))
                .unwrap_or(usual)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noise_is_flattened_and_a_slow_uplink_is_not() {
        let topology = Topology::of_racks(&[2; 5]);
        let speed = |from: NodeId, to: usize| {
            if from.0 < 2 || to == 0 {
                20.0
            } else {
                90.0 + (from.0 * to) as f64
            }
        };
        let pairs = topology.nodes().flat_map(|from| (0..5).map(move |to| (from, to)));
        let links = Links(
            pairs
                .map(|(from, to)| ((topology.name(from).into(), format!("r{}", to + 1)), speed(from, to)))
                .collect(),
        );
        let uplinks = links.speeds(&topology).uplinks(&topology);
        assert!(
            uplinks[0] == 20.0 && uplinks[1] >= 90.0 && uplinks[1..].iter().all(|&uplink| uplink == uplinks[1]),
            "{uplinks:?}"
        );
    }
}
