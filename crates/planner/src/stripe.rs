//! A stripe as a planner is given it, and the questions that every method asks of it.

use std::cmp::Reverse;

use itertools::Itertools;
use reweave_codes::{ChunkSet, Code};
use reweave_placement::{DomainId, FailureDomain, NodeId, Survival, Topology};

use crate::homes::{Homes, Placed};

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

    /// Those of the chunks `placed` that must move before the stripe can lose any node, `tolerate` domains, and a
    /// wider place where the topology allows that. In a whole stripe, also those that are away from their group.
    pub fn misplaced(&self, placed: ChunkSet, topology: &Topology, tolerate: usize) -> ChunkSet {
        let survived = Survival::level(topology, &self.code, tolerate);
        let mut strays = ChunkSet::EMPTY;
        if placed == self.code.all() && !self.code.domain_groups().is_empty() {
            let all = self.placed(placed);
            strays = Homes::of(topology, &self.code, tolerate, survived, &all).strays(&all);
        }
        strays | self.beyond(survived, placed - strays, topology, tolerate)
    }

    /// Only those that must move before it can lose any node, and `tolerate` domains.
    pub fn unsafely_placed(&self, placed: ChunkSet, topology: &Topology, tolerate: usize) -> ChunkSet {
        self.beyond(topology.level(), placed, topology, tolerate)
    }

    /// Those beyond what each node, each domain and each place at the level `survived` may hold.
    fn beyond(&self, survived: FailureDomain, placed: ChunkSet, topology: &Topology, tolerate: usize) -> ChunkSet {
        let per_domain = self.code.tolerance() / tolerate;
        let mut spare = self.code.tolerance() % tolerate;
        let mut kept = ChunkSet::EMPTY;
        for index in placed.iter() {
            let kept_with = |level: FailureDomain| self.sharing(topology, level, kept, self.nodes[index]);
            let can_lose = |beside: ChunkSet| self.code.survives(beside | ChunkSet::of(index));
            let exposes = survived != topology.level() && !can_lose(kept_with(survived));
            if exposes || !kept_with(FailureDomain::Node).is_empty() {
                continue;
            }

            let beside = kept_with(topology.level());
            if beside.len() < per_domain || (tolerate == 1 && can_lose(beside)) {
                kept.insert(index);
            } else if spare > 0 {
                spare -= 1;
                kept.insert(index);
            }
        }
        placed - kept
    }

    pub(crate) fn placed(&self, chunks: ChunkSet) -> Vec<Placed> {
        let with_node = |index: usize| Placed {
            index,
            node: self.nodes[index],
        };
        chunks.iter().map(with_node).collect()
    }

    /// Those of `chunks` that are in the place of `node` at `level`.
    pub(crate) fn sharing(
        &self,
        topology: &Topology,
        level: FailureDomain,
        chunks: ChunkSet,
        node: NodeId,
    ) -> ChunkSet {
        let is_there = |&index: &usize| topology.shares(level, self.nodes[index], node);
        chunks.iter().filter(is_there).collect()
    }

    /// The readable chunks, zone by zone and rack by rack: first those of `here`, and then the fullest. Among equals
    /// it begins with the lowest `turn`.
    pub(crate) fn nearest_first(
        &self,
        topology: &Topology,
        here: Option<NodeId>,
        turn: impl Fn(usize) -> usize,
    ) -> Vec<usize> {
        let rank_at = |level: FailureDomain, index: usize| {
            let node = self.nodes[index];
            let is_remote = here.is_none_or(|here| !topology.shares(level, here, node));
            let beside = self.sharing(topology, level, self.readable, node);
            let latest = beside.iter().map(&turn).max();
            (is_remote, Reverse(beside.len()), latest, topology.place_of(level, node))
        };
        let rank = |&index: &usize| {
            let zone = rank_at(FailureDomain::Zone, index);
            let rack = rank_at(FailureDomain::Rack, index);
            (zone, rack, Some(self.nodes[index]) != here, turn(index))
        };
        self.readable.iter().sorted_by_cached_key(rank).collect()
    }

    /// The readable chunks of the code's groups that `want` is in.
    pub(crate) fn in_groups_of(&self, want: ChunkSet) -> ChunkSet {
        let groups = self.code.domain_groups().iter();
        let touched = groups.filter(|&&group| !(group & want).is_empty());
        touched.fold(ChunkSet::EMPTY, |chunks, &group| chunks | group) & self.readable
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
        let own_groups = self.in_groups_of(want) & rising;
        let offers = [order, rising.iter().collect(), own_groups.iter().collect()];
        let offers = offers.map(|chunks| self.code.symbols_of(chunks));
        let want = self.code.symbols_of(want.iter());
        let recipe = offers
            .iter()
            .filter_map(|have| self.code.recipe(have, &want))
            .min_by_key(|recipe| recipe.reads.len())?;
        Some(recipe.reads.iter().map(|symbol| symbol.chunk).collect())
    }
}
