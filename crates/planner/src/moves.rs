//! Plans that copy a chunk that can still be read.

use reweave_codes::ChunkSet;
use reweave_placement::{NodeId, Topology};

use crate::{Damaged, Plan, Planned, Site, Stuck, plan::Hop, stripe::Room};

impl Damaged {
    /// Those of the chunks `placed` that must move before the stripe can lose any node, and `tolerate` domains.
    pub fn misplaced(&self, placed: ChunkSet, topology: &Topology, tolerate: usize) -> ChunkSet {
        let (mut kept, mut spare) = (ChunkSet::EMPTY, self.code.tolerance() % tolerate);
        for index in placed.iter() {
            let (node, domain) = (self.nodes[index], topology.domain_of(self.nodes[index]));
            let beside: ChunkSet = kept
                .iter()
                .filter(|&other| topology.domain_of(self.nodes[other]) == domain)
                .collect();
            let fits = beside.len() < self.code.tolerance() / tolerate
                || (tolerate == 1 && self.code.survives(beside | ChunkSet::of(index)));
            if (fits || spare > 0) && beside.iter().all(|other| self.nodes[other] != node) {
                spare -= usize::from(!fits);
                kept.insert(index);
            }
        }
        placed - kept
    }
}

/// Copies each readable chunk in `rebuild` to a node where the stripe is safe: in its own domain if it can, else in
/// one that the stripe already uses, and there to the node that has been given the least.
pub fn plan_moves(site: &Site, stripes: &[Damaged]) -> Planned {
    let mut planned = Planned::default();
    let mut given = vec![0usize; site.topology.nodes().len()];
    for (at, stripe) in stripes.iter().enumerate() {
        let (mut room, groups) = (Room::new(site, stripe), stripe.groups(site.topology));
        for index in (stripe.rebuild & stripe.readable).iter() {
            let rank = |node: &NodeId| {
                let domain = site.topology.domain_of(*node);
                let away = domain != site.topology.domain_of(stripe.nodes[index]);
                let load = (given[node.0] as f64 + 0.5) / site.topology.weight(*node);
                (
                    away,
                    groups.iter().all(|group| group.domain != domain),
                    load.to_bits(),
                    site.fill[node.0].to_bits(),
                )
            };
            match room
                .targets(index)
                .into_iter()
                .filter(|&node| node != stripe.nodes[index])
                .min_by_key(rank)
            {
                Some(target) => {
                    room.take(index, target);
                    given[target.0] += 1;
                    planned.plans.push(Plan::single(
                        at,
                        index,
                        target,
                        Hop::star(&stripe.nodes, ChunkSet::of(index)),
                    ));
                }
                None => planned.stuck.push((at, ChunkSet::of(index), Stuck::NoRoom)),
            }
        }
    }
    // Sources take turns, so that each run of plans draws evenly on the uplinks (D³, section 5.3).
    let mut turns = vec![0; site.topology.domains().len()];
    planned.plans.sort_by_cached_key(|plan| {
        let turn = &mut turns[site.topology.domain_of(stripes[plan.stripe].nodes[plan.stores[0].0]).0];
        *turn += 1;
        *turn
    });
    planned
}
