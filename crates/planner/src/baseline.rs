//! The baselines, which pick their helpers and targets with no regard for racks.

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

/// Partial-parallel repair (Mitra and others): nodes pair up and add, round after round, which makes a binomial tree.
pub(crate) fn ppr(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    at_random(site, work, rng, |nodes, helpers, target| {
        let leaves = helpers.iter().map(|index| (nodes[index], Hop::leaf(index)));
        let mut trees: Vec<(NodeId, Hop)> = std::iter::once((target, Hop::default())).chain(leaves).collect();
        while trees.len() > 1 {
            let mut rest = trees.into_iter();
            trees = std::iter::from_fn(|| {
                let mut receiver = rest.next()?;
                receiver.1.inputs.extend(rest.next());
                Some(receiver)
            })
            .collect();
        }
        trees.pop().map(|(_, tree)| tree).unwrap_or_default()
    })
}

/// Random helpers and a random target, with one sum from each rack.
pub(crate) fn random(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    let home = |target| Some(site.topology.domain_of(target));
    at_random(site, work, rng, |nodes, helpers, target| {
        Hop::by_domain(site.topology, nodes, helpers, home(target), |chunks| {
            chunks.iter().next()
        })
    })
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
