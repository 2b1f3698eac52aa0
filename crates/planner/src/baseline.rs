//! Repair that knows nothing of racks.

use rand::{
    Rng,
    seq::{IndexedRandom, SliceRandom},
};
use reweave_codes::ChunkSet;
use reweave_placement::NodeId;

use crate::{Plan, Site, method::Work, plan::Hop, stripe::Room};

/// Whole chunks from random helpers to a random node.
pub(crate) fn conventional(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    at_random(site, work, rng, |nodes, helpers, _| Hop::star(nodes, helpers))
}

/// Picks each chunk's helpers and target at random, and lets `tree` connect them.
fn at_random(
    site: &Site,
    work: &[Work],
    rng: &mut impl Rng,
    tree: impl Fn(&[NodeId], ChunkSet, NodeId) -> Hop,
) -> Vec<Plan> {
    let mut plans = Vec::new();
    for &Work { at, stripe, want } in work {
        let mut room = Room::new(site, stripe);
        for index in want.iter() {
            let mut order: Vec<usize> = stripe.readable.iter().collect();
            order.shuffle(rng);
            if let Some(helpers) = stripe.needed(order, ChunkSet::of(index))
                && let Some(&target) = room.targets(index).choose(rng)
            {
                room.take(index, target);
                plans.push(Plan::single(at, index, target, tree(&stripe.nodes, helpers, target)));
            }
        }
    }
    plans
}
