//! What the three `pipeline` methods share: each stripe's targets, and a first path through its helpers.
//!
//! The numbers are those of Li and others, *Repair Pipelining for Erasure-Coded Storage*. A path lists the helpers'
//! chunks, and starts with the one next to the root. All of a stripe's lost chunks travel it together (section 4.4).

use reweave_codes::ChunkSet;
use reweave_placement::NodeId;

use crate::{method::Work, plan::Plan, room::Room, site::Site, stripe::Damaged, tree::Tree};

/// One plan for each stripe. `lanes` is given the stripe, its root and the rack-aware path, and returns the paths that
/// slices take in turn.
pub(crate) fn plan(
    site: &Site,
    work: &[Work],
    lanes: impl Fn(&Damaged, NodeId, Vec<usize>) -> Vec<Vec<usize>>,
) -> Vec<Plan> {
    // When each node last helped, and last stored, counted in plans.
    let mut last_helped = vec![0; site.topology.nodes().len()];
    let mut last_stored = vec![0; site.topology.nodes().len()];
    let mut plans = Vec::new();
    for (&Work { at, stripe, want }, now) in work.iter().zip(1..) {
        let mut room = Room::new(site, stripe);
        let mut stores = Vec::new();
        for index in want.iter() {
            if let Some(target) = room.targets(index).into_iter().min_by_key(|node| last_stored[node.0]) {
                room.take(index, target);
                stores.push((index, target));
                last_stored[target.0] = now;
            }
        }
        let Some(&(_, root)) = stores.first() else { continue };

        let paths = lanes(stripe, root, rack_aware_path(site, stripe, want, root, &last_helped));
        for &index in paths.iter().flatten() {
            last_helped[stripe.nodes[index].0] = now;
        }
        plans.push(Plan {
            stripe: at,
            stores,
            lanes: paths.iter().map(|path| Tree::chain(&stripe.nodes, path)).collect(),
            only: None,
        });
    }
    plans
}

/// Algorithm 1: the root's rack and then the fullest others, each entered and left once, and the same for zones. Where
/// that leaves a choice, the helpers that have rested longest are taken (section 3.3).
fn rack_aware_path(site: &Site, stripe: &Damaged, want: ChunkSet, root: NodeId, last_helped: &[usize]) -> Vec<usize> {
    let mut path = stripe.nearest_first(site.topology, Some(root), |index| last_helped[stripe.nodes[index].0]);
    let helpers = stripe.needed(path.iter().copied(), want).unwrap_or_default();
    path.retain(|&index| helpers.contains(index));
    path
}
