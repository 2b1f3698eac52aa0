//! Moves that even out how full the nodes are, and leave every stripe as cheap to repair as it was.
//!
//! A chunk may move within its domain. A stripe's whole group may move to a domain that the stripe does not use. A
//! chunk may also join another group, if that only swaps the two groups' sizes or makes one group fewer.

use reweave_codes::ChunkSet;
use reweave_placement::{DomainId, NodeId};

use crate::{Damaged, Plan, Site, plan::Hop, stripe::Room};

/// Each pass takes the moves that gain at least this part of the most that any could in the pass before.
const STEP: f64 = 0.9;
/// A move must gain this much for each chunk, where a chunk between nodes that differ by two chunks gains 1.
const WORTHWHILE: f64 = 0.25;

struct Levels<'a> {
    site: &'a Site<'a>,
    /// Each node's chunks, for each unit of its weight.
    level: Vec<f64>,
}

struct Move {
    /// How much it lowers the nodes' unevenness, for each chunk's length that it copies.
    gain: f64,
    stores: Vec<(usize, NodeId)>,
}

/// At most `limit` plans, and one for a stripe. `loads` is what each node holds, in the unit of the stripes' sizes.
pub fn plan_levelling(site: &Site, stripes: &[Damaged], loads: &[f64], limit: usize) -> Vec<Plan> {
    let level = site
        .topology
        .nodes()
        .map(|node| loads[node.0] / site.topology.weight(node))
        .collect();
    let (mut levels, mut plans) = (Levels { site, level }, Vec::new());
    let (mut waiting, mut bar): (Vec<usize>, _) = ((0..stripes.len()).collect(), f64::INFINITY);
    while plans.len() < limit {
        let (before, mut next) = (plans.len(), 0f64);
        waiting.retain(|&at| {
            let stripe = &stripes[at];
            match (plans.len() < limit).then(|| levels.best(stripe)).flatten() {
                Some(Move { gain, stores }) if gain >= bar => {
                    for &(index, to) in &stores {
                        levels.add(stripe.nodes[index], -stripe.size);
                        levels.add(to, stripe.size);
                    }
                    let tree = Hop::star(&stripe.nodes, stores.iter().map(|&(index, _)| index).collect());
                    plans.push(Plan {
                        stripe: at,
                        stores,
                        lanes: vec![tree],
                        only: None,
                    });
                    return false;
                }
                other => next = next.max(other.map_or(0.0, |found| found.gain)),
            }
            true
        });
        if next == 0.0 && plans.len() == before {
            break;
        }
        bar = if next == 0.0 { bar.min(WORTHWHILE) } else { next * STEP };
    }
    plans
}

impl Levels<'_> {
    fn add(&mut self, node: NodeId, chunks: f64) {
        self.level[node.0] += chunks / self.site.topology.weight(node);
    }

    /// The node's level halfway through a change of so many chunks.
    fn halfway(&self, node: NodeId, chunks: f64) -> f64 {
        self.level[node.0] + chunks / 2.0 / self.site.topology.weight(node)
    }

    fn best(&self, stripe: &Damaged) -> Option<Move> {
        let (topology, groups) = (self.site.topology, stripe.groups(self.site.topology));
        let held = |domain: DomainId| {
            groups
                .iter()
                .find(|group| group.domain == domain)
                .map_or(0, |g| g.chunks.len())
        };
        let given = |index: usize| self.halfway(stripe.nodes[index], -stripe.size);
        let taken = |node: NodeId| self.halfway(node, stripe.size);
        // For each domain, the nodes that hold nothing of the stripe, the emptiest first.
        let free = |domain: DomainId| {
            let open = |node: &NodeId| self.site.writable[node.0] && !stripe.nodes.contains(node);
            let mut nodes: Vec<NodeId> = topology.domain(domain).nodes.iter().copied().filter(open).collect();
            nodes.sort_by(|&a, &b| taken(a).total_cmp(&taken(b)));
            nodes
        };
        let (free, mut best): (Vec<_>, Option<Move>) = (self.site.domains().map(free).collect(), None);
        for group in &groups {
            let fullest = ChunkSet::of(group.chunks.iter().max_by(|&a, &b| given(a).total_cmp(&given(b)))?);
            for domain in self.site.domains() {
                let chunks = match held(domain) {
                    0 => group.chunks,
                    there if domain == group.domain || [1, there + 1].contains(&group.chunks.len()) => fullest,
                    _ => continue,
                };
                let stores = || chunks.iter().zip(free[domain.0].iter().copied());
                let gain = stores().map(|(index, to)| given(index) - taken(to)).sum::<f64>() / chunks.len() as f64;
                let is_safe = || {
                    let moving = Damaged {
                        rebuild: chunks,
                        ..stripe.clone()
                    };
                    Room::new(self.site, &moving).within(domain, chunks) == chunks.len()
                };
                let better = gain > best.as_ref().map_or(WORTHWHILE, |best| best.gain);
                if better && stores().count() == chunks.len() && is_safe() {
                    best = Some(Move {
                        gain,
                        stores: stores().collect(),
                    });
                }
            }
        }
        best
    }
}
