//! A stripe as a planner is given it, and the questions that every method asks of it.

use std::cmp::Reverse;

use reweave_codes::{ChunkSet, Code};
use reweave_placement::{DomainId, NodeId, Topology};

/// A stripe as the planner sees it: where its chunks are, which can be read, and which, if any, to rebuild.
#[derive(Clone, Debug)]
pub struct Damaged {
    pub code: Code,
    /// The node of each chunk.
    pub nodes: Vec<NodeId>,
    pub readable: ChunkSet,
    /// A chunk that is neither readable nor to be rebuilt may come back, so it keeps its place.
    pub rebuild: ChunkSet,
    /// The length of a chunk, where a full one is 1.
    pub size: f64,
}

/// The readable chunks of a stripe in one failure domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Group {
    pub(crate) domain: DomainId,
    pub(crate) chunks: ChunkSet,
}

impl Damaged {
    /// A full stripe on `nodes` that lost what it had on `failed`.
    pub fn without(code: &Code, nodes: &[NodeId], failed: &[NodeId]) -> Self {
        let rebuild: ChunkSet = (0..nodes.len())
            .filter(|&index| failed.contains(&nodes[index]))
            .collect();
        Self {
            code: code.clone(),
            nodes: nodes.to_vec(),
            readable: code.all() - rebuild,
            rebuild,
            size: 1.0,
        }
    }

    /// The same stripe with the `unwanted` chunks unreadable, as far as it can do without them.
    pub fn avoiding(mut self, unwanted: impl Fn(usize) -> bool) -> Self {
        for index in (self.readable - self.rebuild).iter().filter(|&index| unwanted(index)) {
            let without = self.readable - ChunkSet::of(index);
            if self.code.can_rebuild(without, self.rebuild) {
                self.readable = without;
            }
        }
        self
    }

    /// Those of the chunks `placed` that must move before the stripe can lose any node, and `tolerate` domains.
    pub fn misplaced(&self, placed: ChunkSet, topology: &Topology, tolerate: usize) -> ChunkSet {
        let domain_of = |index: usize| topology.domain_of(self.nodes[index]);
        let per_domain = self.code.tolerance() / tolerate;
        let mut spare = self.code.tolerance() % tolerate;
        let mut kept = ChunkSet::EMPTY;
        for index in placed.iter() {
            let beside: ChunkSet = kept
                .iter()
                .filter(|&other| domain_of(other) == domain_of(index))
                .collect();
            let shares_node = beside.iter().any(|other| self.nodes[other] == self.nodes[index]);
            if shares_node {
                continue;
            }

            let fits = beside.len() < per_domain || (tolerate == 1 && self.code.survives(beside | ChunkSet::of(index)));
            if fits {
                kept.insert(index);
            } else if spare > 0 {
                spare -= 1;
                kept.insert(index);
            }
        }
        placed - kept
    }

    /// Largest first, and otherwise in the order of their domains.
    pub(crate) fn groups(&self, topology: &Topology) -> Vec<Group> {
        let mut groups: Vec<Group> = Vec::with_capacity(self.nodes.len());
        for index in self.readable.iter() {
            let domain = topology.domain_of(self.nodes[index]);
            match groups.iter_mut().find(|group| group.domain == domain) {
                Some(group) => group.chunks.insert(index),
                None => groups.push(Group {
                    domain,
                    chunks: ChunkSet::of(index),
                }),
            }
        }
        groups.sort_unstable_by_key(|group| (Reverse(group.chunks.len()), group.domain));
        groups
    }

    /// The chunks that a code needs of `order` to rebuild `want`, taking earlier ones first.
    pub(crate) fn needed(&self, order: impl IntoIterator<Item = usize>, want: ChunkSet) -> Option<ChunkSet> {
        if self.code.is_mds() {
            let chunks: ChunkSet = order.into_iter().take(self.code.data_chunks()).collect();
            return (chunks.len() == self.code.data_chunks()).then_some(chunks);
        }

        let order: Vec<usize> = order.into_iter().collect();
        // Rising indexes find a local group, which reads fewer.
        let rising: ChunkSet = order.iter().copied().collect();
        let offers = [self.code.symbols_of(order), self.code.symbols_of(rising.iter())];
        let want = self.code.symbols_of(want.iter());
        let recipe = offers
            .iter()
            .filter_map(|have| self.code.recipe(have, &want))
            .min_by_key(|recipe| recipe.reads.len())?;
        Some(recipe.reads.iter().map(|symbol| symbol.chunk).collect())
    }
}
