//! Plans that copy a chunk that can still be read.

use reweave_codes::ChunkSet;
use reweave_placement::{FailureDomain, NodeId};

use crate::{
    method::{Planned, Stuck},
    plan::Plan,
    room::{Flaws, Room},
    site::Site,
    stripe::Damaged,
    tree::Tree,
};

/// Copies each readable chunk in `rebuild` to a node where the stripe is safe: in its own zone and rack if it can, else
/// in one that the stripe already uses, and there to the node that has been given the least.
///
/// Unless its node is leaving, a chunk goes only to a flawless node, or to a better one than its own.
pub fn plan_moves(site: &Site, stripes: &[Damaged]) -> Planned {
    let topology = site.topology;
    let mut planned = Planned::default();
    let mut given = vec![0usize; topology.nodes().len()];
    for (at, stripe) in stripes.iter().enumerate() {
        let mut room = Room::new(site, stripe);
        let holders: Vec<NodeId> = stripe.readable.iter().map(|index| stripe.nodes[index]).collect();
        for index in (stripe.rebuild & stripe.readable).iter() {
            let source = stripe.nodes[index];
            let rank = |&node: &NodeId| {
                let strangeness = |level| {
                    let leaves = !topology.shares(level, node, source);
                    (leaves, leaves && !room.uses(level, node))
                };
                let places = [FailureDomain::Zone, FailureDomain::Rack].map(strangeness);
                let load = (given[node.0] as f64 + 0.5) / topology.weight(node);
                // Floats that are not negative are in the order of their bits.
                (places, load.to_bits(), site.fill[node.0].to_bits())
            };
            let is_worthwhile = |&node: &NodeId| {
                let flaws = room.flaws(index, node);
                topology.is_leaving(source) || flaws == Flaws::default() || flaws < room.flaws(index, source)
            };
            // A chunk that is to leave a node may yet fail to.
            let targets = room.targets(index).into_iter().filter(|node| !holders.contains(node));
            let Some(target) = targets.min_by_key(rank).filter(is_worthwhile) else {
                planned.stuck.push((at, ChunkSet::of(index), Stuck::NoRoom));
                room.take(index, source);
                continue;
            };

            room.take(index, target);
            given[target.0] += 1;
            let tree = Tree::star(&stripe.nodes, ChunkSet::of(index));
            planned.plans.push(Plan::single(at, index, target, tree));
        }
    }
    interleave_sources(&mut planned.plans, site, stripes);
    planned
}

/// Sources take turns, so that each run of plans draws evenly on the uplinks (D³, section 5.3).
fn interleave_sources(plans: &mut [Plan], site: &Site, stripes: &[Damaged]) {
    let mut turns = vec![0; site.topology.domains().len()];
    plans.sort_by_cached_key(|plan| {
        let (index, _) = plan.stores[0];
        let source = site.topology.domain_of(stripes[plan.stripe].nodes[index]);
        turns[source.0] += 1;
        turns[source.0]
    });
}
