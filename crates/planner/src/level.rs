//! Moves that even out how full the nodes are, and leave every stripe as cheap to repair as it was.
//!
//! A chunk may move within its rack. A stripe's whole group may move to a rack that the stripe does not use. A chunk
//! may also join another group, if that only swaps the two groups' sizes or makes one group fewer.

use itertools::Itertools;
use reweave_codes::ChunkSet;
use reweave_placement::{DomainId, FailureDomain, NodeId, Topology};

use crate::{
    plan::Plan,
    room::{Flaws, Room},
    site::Site,
    stripe::{Damaged, Group},
    tree::Tree,
};

/// Each pass takes the moves that gain at least this part of the most that any could in the pass before.
const STEP: f64 = 0.9;
/// A move must gain this much for each chunk, where a chunk between nodes that differ by two chunks gains 1.
const WORTHWHILE: f64 = 0.25;

struct Levels<'a> {
    site: &'a Site<'a>,
    /// The site's nodes by rack, whatever its failure domain.
    racks: Topology,
    /// Each node's chunks, for each unit of its weight.
    level: Vec<f64>,
}

struct Move {
    /// How much it lowers the nodes' unevenness, for each chunk's length that it copies.
    gain: f64,
    /// As in a [`Plan`].
    stores: Vec<(usize, NodeId)>,
}

/// At most `limit` plans, and one for a stripe. `loads` is what each node holds, in the unit of the stripes' sizes.
pub fn plan_levelling(site: &Site, stripes: &[Damaged], loads: &[f64], limit: usize) -> Vec<Plan> {
    let mut levels = Levels::new(site, loads);
    let mut plans = Vec::new();
    let mut waiting: Vec<usize> = (0..stripes.len()).collect();
    let mut threshold = f64::INFINITY;
    while plans.len() < limit {
        let planned_before = plans.len();
        // The most that a move would gain of those that this pass leaves.
        let mut best_left = 0f64;
        let mut still_waiting = Vec::with_capacity(waiting.len());
        for at in waiting {
            if plans.len() == limit {
                return plans;
            }
            match levels.best_move(&stripes[at]) {
                Some(found) if found.gain >= threshold => {
                    levels.apply(&stripes[at], &found);
                    plans.push(found.into_plan(at, &stripes[at]));
                }
                Some(found) => {
                    best_left = best_left.max(found.gain);
                    still_waiting.push(at);
                }
                None => still_waiting.push(at),
            }
        }
        waiting = still_waiting;

        if best_left > 0.0 {
            threshold = best_left * STEP;
        } else if plans.len() > planned_before {
            threshold = threshold.min(WORTHWHILE);
        } else {
            break;
        }
    }
    plans
}

impl Move {
    fn into_plan(self, at: usize, stripe: &Damaged) -> Plan {
        let chunks = self.stores.iter().map(|&(index, _)| index).collect();
        Plan {
            stripe: at,
            stores: self.stores,
            lanes: vec![Tree::star(&stripe.nodes, chunks)],
            only: None,
        }
    }
}

impl<'a> Levels<'a> {
    fn new(site: &'a Site<'a>, loads: &[f64]) -> Self {
        let level = |node: NodeId| loads[node.0] / site.topology.weight(node);
        Self {
            site,
            racks: site.topology.at(FailureDomain::Rack),
            level: site.topology.nodes().map(level).collect(),
        }
    }

    fn apply(&mut self, stripe: &Damaged, chosen: &Move) {
        for &(index, to) in &chosen.stores {
            self.add(stripe.nodes[index], -stripe.size);
            self.add(to, stripe.size);
        }
    }

    fn add(&mut self, node: NodeId, chunks: f64) {
        self.level[node.0] += chunks / self.site.topology.weight(node);
    }

    /// The node's level halfway through a change of so many chunks.
    fn halfway(&self, node: NodeId, chunks: f64) -> f64 {
        self.level[node.0] + chunks / 2.0 / self.site.topology.weight(node)
    }

    fn best_move(&self, stripe: &Damaged) -> Option<Move> {
        let groups = stripe.groups(&self.racks);
        let racks = (0..self.racks.domains().len()).map(DomainId);
        let free: Vec<Vec<NodeId>> = racks.clone().map(|rack| self.free_nodes(stripe, rack)).collect();
        let source_level = |index: usize| self.halfway(stripe.nodes[index], -stripe.size);
        let target_level = |node: NodeId| self.halfway(node, stripe.size);

        let mut best: Option<Move> = None;
        for group in &groups {
            let fullest = group
                .chunks
                .iter()
                .max_by(|&a, &b| source_level(a).total_cmp(&source_level(b)))?;
            for domain in racks.clone() {
                let Some(mut chunks) = movable(group, fullest, domain, &groups) else {
                    continue;
                };
                // Where racks are not the failure domains, one that is too small for a group is filled all the same.
                let is_too_small = self.racks.domain(domain).nodes.len() < chunks.len();
                if is_too_small && self.site.topology.level() != FailureDomain::Rack {
                    chunks = ChunkSet::of(fullest);
                }
                if free[domain.0].len() < chunks.len() {
                    continue;
                }

                let stores = chunks.iter().zip(free[domain.0].iter().copied());
                let gains = stores.clone().map(|(index, to)| source_level(index) - target_level(to));
                let gain = gains.sum::<f64>() / chunks.len() as f64;
                let to_beat = best.as_ref().map_or(WORTHWHILE, |best| best.gain);
                if gain > to_beat && self.is_safe(stripe, chunks, stores.clone()) {
                    best = Some(Move {
                        gain,
                        stores: stores.collect(),
                    });
                }
            }
        }
        best
    }

    /// The writable nodes of `domain` that hold nothing of the stripe, the emptiest first.
    fn free_nodes(&self, stripe: &Damaged, domain: DomainId) -> Vec<NodeId> {
        let is_free = |node: &NodeId| self.site.writable[node.0] && !stripe.nodes.contains(node);
        let level = |node: NodeId| self.halfway(node, stripe.size);
        let all = &self.racks.domain(domain).nodes;
        let mut free: Vec<NodeId> = all.iter().copied().filter(is_free).collect();
        free.sort_by(|&a, &b| level(a).total_cmp(&level(b)));
        free
    }

    /// Whether the `stores` of `chunks` are flawless, and add no zone to those that the stripe lies in.
    fn is_safe(&self, stripe: &Damaged, chunks: ChunkSet, stores: impl Iterator<Item = (usize, NodeId)>) -> bool {
        let moving = Damaged {
            rebuild: chunks,
            ..stripe.clone()
        };
        let mut room = Room::new(self.site, &moving);
        let mut after = stripe.nodes.clone();
        for (index, node) in stores {
            if room.flaws(index, node) != Flaws::default() {
                return false;
            }
            room.take(index, node);
            after[index] = node;
        }

        let zone = |node: &NodeId| self.racks.place_of(FailureDomain::Zone, *node);
        let zones = |nodes: &[NodeId]| nodes.iter().map(zone).unique().count();
        zones(&after) <= zones(&stripe.nodes)
    }
}

/// What of `group` may move to the domain `to`: all of it, or the chunk on its `fullest` node, or nothing.
fn movable(group: &Group, fullest: usize, to: DomainId, groups: &[Group]) -> Option<ChunkSet> {
    let Some(there) = groups.iter().find(|other| other.domain == to) else {
        return Some(group.chunks);
    };
    let stays_in_domain = to == group.domain;
    let swaps_sizes = group.chunks.len() == there.chunks.len() + 1;
    let empties_group = group.chunks.len() == 1;
    (stays_in_domain || swaps_sizes || empties_group).then_some(ChunkSet::of(fullest))
}
