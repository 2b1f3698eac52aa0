//! What the baselines `conventional`, `ppr` and `random` share: helpers and targets picked with no regard for racks.

use rand::{
    Rng,
    seq::{IndexedRandom, SliceRandom},
};
use reweave_codes::ChunkSet;
use reweave_placement::NodeId;

use crate::{method::Work, plan::Plan, room::Room, site::Site, tree::Tree};

/// Picks each chunk's helpers and target at random. `connect` is given the stripe's nodes, the helpers and the target.
pub(crate) fn plan(
    site: &Site,
    work: &[Work],
    rng: &mut impl Rng,
    connect: impl Fn(&[NodeId], ChunkSet, NodeId) -> Tree,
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
                let tree = connect(&stripe.nodes, helpers, target);
                plans.push(Plan::single(at, index, target, tree));
            }
        }
    }
    plans
}
