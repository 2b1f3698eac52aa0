//! Which nodes of a zone, or of a rack, take the chunks that it has been dealt.

use crate::{
    location::FailureDomain::Rack,
    topology::{NodeId, Topology},
};

/// How many chunks a node may run ahead before evenness outweighs spreading over a zone's racks, and sharing one.
const SLACK_TO_SPREAD: f64 = 1.5;
const SLACK_TO_SHARE: f64 = 3.0;

#[derive(Clone, Copy)]
pub(crate) enum Within {
    /// In different racks, where that costs little evenness.
    Spread,
    /// In few racks, where that costs little evenness, so that a repair can add chunks up in each.
    Together { per_rack: usize },
    /// All in one rack.
    OneRack,
}

impl Within {
    /// The `count` of `nodes` with the least `load`, as far as racks allow. Of equals it takes the earlier.
    pub(crate) fn pick(
        self,
        topology: &Topology,
        mut nodes: Vec<NodeId>,
        count: usize,
        load: impl Fn(NodeId) -> f64,
    ) -> Vec<NodeId> {
        if matches!(self, Self::OneRack) {
            nodes = emptiest_rack(topology, &nodes, count, &load);
        }
        for next in 0..count {
            let cost = |at: usize| {
                let is_neighbour = |other: &&NodeId| topology.shares(Rack, **other, nodes[at]);
                load(nodes[at]) + self.cost_of(nodes[..next].iter().filter(is_neighbour).count())
            };
            let best = (next..nodes.len()).min_by(|&a, &b| cost(a).total_cmp(&cost(b)));
            nodes.swap(next, best.unwrap_or(next));
        }
        nodes.truncate(count);
        nodes
    }

    /// Of a rack that has so many of the chunks already.
    fn cost_of(self, neighbours: usize) -> f64 {
        match self {
            Self::Spread => SLACK_TO_SPREAD * neighbours as f64,
            Self::Together { per_rack } if neighbours >= per_rack => f64::INFINITY,
            Self::Together { .. } if neighbours > 0 => -SLACK_TO_SHARE,
            Self::Together { .. } | Self::OneRack => 0.0,
        }
    }
}

/// The nodes of the least loaded rack that has at least `count`.
fn emptiest_rack(topology: &Topology, nodes: &[NodeId], count: usize, load: impl Fn(NodeId) -> f64) -> Vec<NodeId> {
    let mut racks: Vec<Vec<NodeId>> = Vec::new();
    for &node in nodes {
        match racks.iter_mut().find(|rack| topology.shares(Rack, rack[0], node)) {
            Some(rack) => rack.push(node),
            None => racks.push(vec![node]),
        }
    }
    racks.retain(|rack| rack.len() >= count);

    let mean_load = |rack: &[NodeId]| rack.iter().map(|&node| load(node)).sum::<f64>() / rack.len() as f64;
    let emptiest = racks.into_iter().min_by(|a, b| mean_load(a).total_cmp(&mean_load(b)));
    emptiest.unwrap_or_else(|| nodes.to_vec())
}
