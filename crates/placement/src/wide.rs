//! Group sizes that repair as cheaply as D³'s, but over more uplinks.
//!
//! With full groups, the rack that lost a node has too few chunks left to be worth asking, so its uplink idles. With
//! smaller groups in more racks it can help.

use crate::{Shape, Topology, d3::group_sizes};

/// The fewest of `groups`, which are sorted largest first, that hold `need` chunks.
fn fewest(groups: impl Iterator<Item = usize>, need: usize) -> usize {
    let held_before = groups.scan(0, |held, size| Some(std::mem::replace(held, *held + size)));
    held_before.take_while(|&held| held < need).count()
}

/// The sums that cross to rebuild a chunk of group `lost`, and whether its own rack can send one of them.
fn repair(groups: &[usize], lost: usize, shape: &Shape, domains: usize) -> (usize, bool) {
    let mut left = groups.to_vec();
    left[lost] -= 1;
    left.resize(domains.min(groups.len() + 1), 0);
    let routes = (0..left.len())
        .filter(|&root| left[root] < shape.per_domain())
        .map(|root| {
            let need = shape.data.saturating_sub(left[root]);
            let others = |also: usize| {
                let mut sizes: Vec<_> = (0..left.len())
                    .filter(|&at| at != root && at != also)
                    .map(|at| left[at])
                    .collect();
                sizes.sort_unstable_by(|a, b| b.cmp(a));
                sizes.into_iter()
            };
            let (sums, own) = (fewest(others(root), need), left[lost]);
            (
                sums,
                root != lost && own > 0 && 1 + fewest(others(lost), need.saturating_sub(own)) == sums,
            )
        });
    routes.min_by_key(|&(sums, helps)| (sums, !helps)).unwrap_or_default()
}

/// The traffic of rebuilding each chunk of a stripe once, and what the busiest uplink then carries.
fn cost(groups: &[usize], shape: &Shape, domains: usize) -> (usize, f64) {
    let (mut traffic, mut own) = (0, 0);
    for (lost, &size) in groups.iter().enumerate() {
        let (sums, helps) = repair(groups, lost, shape, domains);
        (traffic, own) = (traffic + sums * size, own + usize::from(helps) * size);
    }
    (
        traffic,
        (traffic as f64 / domains as f64).max((traffic - own) as f64 / (domains - 1).max(1) as f64),
    )
}

/// The sizes, largest first, that give the shortest repair, if any do better than `narrow`.
pub(crate) fn groups(topology: &Topology, shape: &Shape, narrow: &[usize]) -> Option<Vec<usize>> {
    let mut rooms: Vec<usize> = topology.domains().iter().map(|domain| shape.room(domain)).collect();
    rooms.sort_unstable_by(|a, b| b.cmp(a));
    let (most, (traffic, mut least), mut best) = (shape.per_domain(), cost(narrow, shape, rooms.len()), None);
    for count in narrow.len()..=rooms.len().min(shape.chunks) {
        // Some groups are full, and the others share the rest evenly.
        for full in (0..count).take_while(|full| full * most + count - full <= shape.chunks) {
            let sizes = [vec![most; full], group_sizes(shape.chunks - full * most, count - full)].concat();
            if sizes.iter().zip(&rooms).all(|(size, room)| size <= room) {
                let (bytes, time) = cost(&sizes, shape, rooms.len());
                if bytes <= traffic && time < least - 1e-9 {
                    (least, best) = (time, Some(sizes));
                }
            }
        }
    }
    best
}
