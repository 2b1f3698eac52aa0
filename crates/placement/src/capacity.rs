//! How much a topology can hold, given that every stripe needs room in several failure domains.

use crate::{Domain, DomainId, Shape, Topology};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Usable {
    /// Of objects, once the chunks are as evenly spread as they can be.
    pub bytes: u64,
    /// Disk that stays empty even then.
    pub stranded_bytes: u64,
    /// The failure domain with the most of that.
    pub stranded_in: DomainId,
}

/// The most in `0..=limit` for which `holds` does.
fn most(limit: f64, holds: impl Fn(f64) -> bool) -> f64 {
    let halve = |(low, high): (f64, f64), _| match low.midpoint(high) {
        middle if holds(middle) => (middle, high),
        middle => (low, middle),
    };
    if holds(limit) {
        limit
    } else {
        (0..60).fold((0.0, limit), halve).0
    }
}

/// For stripes that each lie in `groups` domains.
pub(crate) fn usable(topology: &Topology, shape: &Shape, groups: usize) -> Usable {
    let sizes = |domain: &'_ Domain| {
        domain
            .nodes
            .iter()
            .map(|&node| topology.capacity(node) as f64)
            .collect()
    };
    let sizes: Vec<Vec<f64>> = topology.domains().iter().map(sizes).collect();
    let total: f64 = sizes.iter().flatten().sum();
    let room = |at: usize| shape.room(&topology.domains()[at]);
    let mut rooms: Vec<usize> = (0..sizes.len()).map(room).collect();
    rooms.sort_unstable_by(|a, b| b.cmp(a));
    let least = shape.chunks.saturating_sub(rooms.iter().take(groups - 1).sum()).max(1);
    // With stripes whose chunks are `length` long in all, a node can hold no more than that.
    let spread = |at: usize, length: f64| sizes[at].iter().map(|size| size.min(length)).sum::<f64>();
    let longest: Vec<f64> = (0..sizes.len())
        .map(|at| {
            most(total, |length| {
                room(at) >= least && spread(at, length) >= least as f64 * length
            })
        })
        .collect();
    let held = |at: usize, length: f64| {
        let length = length.min(longest[at]);
        spread(at, length).min(room(at) as f64 * length)
    };
    let all_held = |length: f64| (0..sizes.len()).map(|at| held(at, length)).sum::<f64>();
    let length = most(total, |length| all_held(length) >= shape.chunks as f64 * length);
    let stranded = |at: &usize| sizes[*at].iter().sum::<f64>() - held(*at, length);
    Usable {
        bytes: (length * shape.data as f64).round() as u64,
        stranded_bytes: (total - length * shape.chunks as f64).round() as u64,
        stranded_in: DomainId(
            (0..sizes.len())
                .max_by(|a, b| stranded(a).total_cmp(&stranded(b)))
                .unwrap_or(0),
        ),
    }
}
