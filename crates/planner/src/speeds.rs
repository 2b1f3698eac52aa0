//! The speeds of the links between nodes, and what they tell of uplinks and slow nodes.

use reweave_placement::{NodeId, Topology};

/// How fast each node can send to each other one, in any one unit.
#[derive(Clone, Debug)]
pub struct Speeds(Vec<Vec<f64>>);

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

impl Speeds {
    /// A node that sends at under this share of the usual speed is slow.
    const SLOW: f64 = 0.25;

    pub fn from_fn(topology: &Topology, speed: impl Fn(NodeId, NodeId) -> f64) -> Self {
        let row = |from: NodeId| {
            let speeds = topology.nodes().map(|to| speed(from, to).max(f64::MIN_POSITIVE));
            speeds.collect()
        };
        Self(topology.nodes().map(row).collect())
    }

    pub fn between(&self, from: NodeId, to: NodeId) -> f64 {
        self.0[from.0][to.0]
    }

    /// The best that a node does to any other domain.
    fn outward(&self, topology: &Topology, from: NodeId) -> f64 {
        let away = topology
            .nodes()
            .filter(|&to| topology.domain_of(to) != topology.domain_of(from));
        away.map(|to| self.between(from, to)).fold(f64::MIN_POSITIVE, f64::max)
    }

    /// Each domain's uplink, which is as fast as its fastest node shows it to be.
    pub fn uplinks(&self, topology: &Topology) -> Vec<f64> {
        let fastest = |nodes: &[NodeId]| {
            nodes
                .iter()
                .map(|&node| self.outward(topology, node))
                .fold(f64::MIN_POSITIVE, f64::max)
        };
        topology.domains().iter().map(|domain| fastest(&domain.nodes)).collect()
    }

    /// The nodes that are far slower than both their own uplink and the usual node.
    pub(crate) fn slow(&self, topology: &Topology) -> Vec<NodeId> {
        let outward: Vec<f64> = topology.nodes().map(|node| self.outward(topology, node)).collect();
        let uplinks = self.uplinks(topology);
        let usual = median(outward.iter().copied()).unwrap_or(0.0);
        let is_slow = |&node: &NodeId| {
            let uplink = uplinks[topology.domain_of(node).0];
            outward[node.0] < Self::SLOW * usual.min(uplink)
        };
        topology.nodes().filter(is_slow).collect()
    }
}
