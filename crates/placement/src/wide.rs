//! Group sizes that repair as cheaply as D³'s, but over more uplinks.
//!
//! With full groups, the rack that lost a node has too few chunks left to be worth asking, so its uplink idles. With
//! smaller groups in more racks it can help.

use crate::{
    rooms::Rooms,
    shape::{Shape, group_sizes},
};

/// The sizes, largest first, that give the shortest repair, if any do better than `narrow`.
pub(crate) fn better_sizes(rooms: &Rooms, shape: &Shape, narrow: &[usize]) -> Option<Vec<usize>> {
    let rooms = rooms.largest_first();
    let full_size = shape.per_domain();
    let narrow_cost = cost(narrow, shape, rooms.len());

    let mut best = None;
    let mut least_busy = narrow_cost.busiest_uplink;
    for count in narrow.len()..=rooms.len().min(shape.chunks) {
        // Some groups are full, and the others share the rest evenly.
        for full in (0..count).take_while(|full| full * full_size + count - full <= shape.chunks) {
            let mut sizes = vec![full_size; full];
            sizes.extend(group_sizes(shape.chunks - full * full_size, count - full));
            if sizes.iter().zip(&rooms).any(|(size, room)| size > room) {
                continue;
            }
            let cost = cost(&sizes, shape, rooms.len());
            if cost.traffic <= narrow_cost.traffic && cost.busiest_uplink < least_busy - 1e-9 {
                least_busy = cost.busiest_uplink;
                best = Some(sizes);
            }
        }
    }
    best
}

/// Of rebuilding each chunk of a stripe once, in chunks.
struct Cost {
    traffic: usize,
    busiest_uplink: f64,
}

fn cost(groups: &[usize], shape: &Shape, domains: usize) -> Cost {
    let mut traffic = 0;
    let mut from_own_rack = 0;
    for (lost, &size) in groups.iter().enumerate() {
        let repair = cheapest_repair(groups, lost, shape, domains);
        traffic += repair.sums * size;
        if repair.own_rack_helps {
            from_own_rack += size;
        }
    }
    let over_all_racks = traffic as f64 / domains as f64;
    let over_other_racks = (traffic - from_own_rack) as f64 / (domains - 1).max(1) as f64;
    Cost {
        traffic,
        busiest_uplink: over_all_racks.max(over_other_racks),
    }
}

/// A way to rebuild one chunk.
#[derive(Default)]
struct Repair {
    /// The sums that cross between racks.
    sums: usize,
    /// Whether the rack that lost the chunk can send one of them.
    own_rack_helps: bool,
}

/// For a chunk of the group `lost`.
fn cheapest_repair(groups: &[usize], lost: usize, shape: &Shape, domains: usize) -> Repair {
    let mut left = groups.to_vec();
    left[lost] -= 1;
    // A rack that the stripe does not use may take the chunk too, if there is one.
    left.resize(domains.min(groups.len() + 1), 0);

    let repair_at = |root: usize| {
        let need = shape.data.saturating_sub(left[root]);
        let sums = fewest_groups(&left, &[root], need);
        let sums_with_own = 1 + fewest_groups(&left, &[root, lost], need.saturating_sub(left[lost]));
        Repair {
            sums,
            own_rack_helps: root != lost && left[lost] > 0 && sums_with_own == sums,
        }
    };
    let roots = (0..left.len()).filter(|&root| left[root] < shape.per_domain());
    roots
        .map(repair_at)
        .min_by_key(|repair| (repair.sums, !repair.own_rack_helps))
        .unwrap_or_default()
}

/// The fewest of `groups`, other than those at the positions `except`, that hold `need` chunks.
fn fewest_groups(groups: &[usize], except: &[usize], need: usize) -> usize {
    let others = (0..groups.len()).filter(|at| !except.contains(at));
    let mut sizes: Vec<usize> = others.map(|at| groups[at]).collect();
    sizes.sort_unstable();

    let mut count = 0;
    let mut held = 0;
    while held < need
        && let Some(largest) = sizes.pop()
    {
        held += largest;
        count += 1;
    }
    count
}
