//! How much a topology can hold, given that every stripe needs room in several failure domains.

use crate::{
    rooms::Rooms,
    shape::Shape,
    topology::{DomainId, NodeId, Topology},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Usable {
    /// Of objects, once the chunks are as evenly spread as they can be.
    pub bytes: u64,
    /// Disk that stays empty even then.
    pub stranded_bytes: u64,
    /// The failure domain with the most of that.
    pub stranded_in: DomainId,
}

/// What one failure domain can hold. Below, `length` is the length of one chunk of every stripe, all added up.
struct DomainSpace {
    node_bytes: Vec<f64>,
    /// The chunks of one stripe that it can hold.
    room: usize,
    /// The greatest length of stripes that it can take part in.
    longest: f64,
}

impl DomainSpace {
    /// A stripe that uses the domain puts at least `least` chunks there.
    fn new(node_bytes: Vec<f64>, room: usize, least: usize, total: f64) -> Self {
        let longest = greatest(total, |length| {
            room >= least && on_nodes(&node_bytes, length) >= least as f64 * length
        });
        Self {
            node_bytes,
            room,
            longest,
        }
    }

    fn held(&self, length: f64) -> f64 {
        let length = length.min(self.longest);
        on_nodes(&self.node_bytes, length).min(self.room as f64 * length)
    }
}

/// A node has at most one chunk of each stripe, so it can hold no more than `length`.
fn on_nodes(node_bytes: &[f64], length: f64) -> f64 {
    node_bytes.iter().map(|bytes| bytes.min(length)).sum()
}

/// The greatest number in `0..=limit` for which `holds` does, by bisection.
fn greatest(limit: f64, holds: impl Fn(f64) -> bool) -> f64 {
    if holds(limit) {
        return limit;
    }
    let mut low = 0f64;
    let mut high = limit;
    for _ in 0..60 {
        let middle = low.midpoint(high);
        if holds(middle) {
            low = middle;
        } else {
            high = middle;
        }
    }
    low
}

/// For stripes that each lie in `groups` domains.
pub(crate) fn usable(
    topology: &Topology,
    shape: &Shape,
    rooms: &Rooms,
    groups: usize,
    can_fill: impl Fn(NodeId) -> bool,
) -> Usable {
    let total: f64 = topology.nodes().map(|node| topology.capacity(node) as f64).sum();
    let room_in_others: usize = rooms.largest_first().iter().take(groups - 1).sum();
    let least = shape.chunks.saturating_sub(room_in_others).max(1);
    let space = |domain: DomainId| {
        let nodes = topology.domain(domain).nodes.iter().filter(|&&node| can_fill(node));
        let node_bytes = nodes.map(|&node| topology.capacity(node) as f64);
        DomainSpace::new(node_bytes.collect(), rooms.of(domain), least, total)
    };
    let spaces: Vec<DomainSpace> = topology.domain_ids().map(space).collect();

    let held = |length: f64| spaces.iter().map(|space| space.held(length)).sum::<f64>();
    let length = greatest(total, |length| held(length) >= shape.chunks as f64 * length);

    let stranded = |at: usize| {
        let nodes = topology.domains()[at].nodes.iter();
        nodes.map(|&node| topology.capacity(node) as f64).sum::<f64>() - spaces[at].held(length)
    };
    let most_stranded = (0..spaces.len()).max_by(|&a, &b| stranded(a).total_cmp(&stranded(b)));
    Usable {
        bytes: (length * shape.data as f64).round() as u64,
        stranded_bytes: (total - length * shape.chunks as f64).round() as u64,
        stranded_in: DomainId(most_stranded.unwrap_or(0)),
    }
}
