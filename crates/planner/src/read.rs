//! Plans that answer a read. What crosses between zones counts first, then what crosses between racks, and then what is
//! read from disks.

use reweave_codes::{ChunkSet, Symbol};
use reweave_placement::{DomainId, FailureDomain, NodeId, Topology};

use crate::{
    step::Step,
    stripe::Damaged,
    symbols::{self, Search},
    tree::Tree,
};

/// The step by which a reader in the domain `near` gets the symbols `want`. If it must decode, it asks as few domains
/// as it can, and each sends one sum. `turn` varies the helpers from one read to the next.
pub fn plan_read(
    topology: &Topology,
    stripe: &Damaged,
    want: &[Symbol],
    near: Option<DomainId>,
    turn: usize,
) -> Option<Step> {
    let reader = near.map(|domain| topology.domain(domain).nodes[0]);
    ReadPlanner::new(topology, stripe, reader, turn).by_sums(want)
}

/// Plans one gateway's reads of one stripe.
pub struct ReadPlanner<'a> {
    topology: &'a Topology,
    stripe: &'a Damaged,
    reader: Option<NodeId>,
    turn: usize,
}

/// In symbols, or in blocks of them.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Cost {
    across_zones: usize,
    across_racks: usize,
    read: usize,
}

impl Cost {
    fn add(&mut self, other: Self, times: usize) {
        self.across_zones += other.across_zones * times;
        self.across_racks += other.across_racks * times;
        self.read += other.read * times;
    }
}

fn chunks_of(symbols: &[Symbol]) -> ChunkSet {
    symbols.iter().map(|symbol| symbol.chunk).collect()
}

impl<'a> ReadPlanner<'a> {
    /// `reader` is the gateway's node, if it runs on one. `turn` varies the helpers from one read to the next.
    pub fn new(topology: &'a Topology, stripe: &'a Damaged, reader: Option<NodeId>, turn: usize) -> Self {
        Self {
            topology,
            stripe,
            reader,
            turn,
        }
    }

    /// Straight from their chunks if those can be read, and otherwise by a sum in each rack and in each zone.
    pub fn by_sums(&self, want: &[Symbol]) -> Option<Step> {
        let Damaged { code, nodes, .. } = self.stripe;
        if self.are_readable(want) {
            return Tree::star(nodes, chunks_of(want)).weave(code, want, Some(want));
        }
        self.cheapest(want, |helpers| self.gather(helpers))
    }

    /// The same sums along one chain, so that no node receives more than the symbol's length, and slices overlap.
    pub fn by_chain(&self, want: Symbol) -> Option<Step> {
        if self.are_readable(&[want]) {
            return self.by_sums(&[want]);
        }
        let chain = |helpers: ChunkSet| {
            let mut path = self.nearest_first();
            path.retain(|&index| helpers.contains(index));
            Tree::chain(&self.stripe.nodes, &path)
        };
        self.cheapest(&[want], chain)
    }

    /// One step for all of a row's `cells`, if that costs less than a step for each. A cell comes with the number of
    /// its blocks that are wanted, and the step would give `span` blocks of every one.
    ///
    /// The cells that are returned anyway are inputs of the decoder. With nothing lost, it decodes only if that keeps
    /// bytes in the reader's zone.
    pub fn at_once(&self, cells: &[(Symbol, usize)], span: usize) -> Option<Step> {
        let want: Vec<Symbol> = cells.iter().map(|&(symbol, _)| symbol).collect();
        let is_healthy = self.are_readable(&want);
        if is_healthy && !self.may_spare_a_zone(&want) {
            return None;
        }
        if !is_healthy && cells.len() == 1 {
            return None;
        }

        let step = self.joint(&want)?;
        let mut together = Cost::default();
        together.add(self.cost(&step), span);
        let mut apart = Cost::default();
        for &(symbol, blocks) in cells {
            apart.add(self.cost(&self.by_sums(&[symbol])?), blocks);
        }
        let is_cheaper = if is_healthy {
            together.across_zones < apart.across_zones
        } else {
            together < apart
        };
        is_cheaper.then_some(step)
    }

    fn are_readable(&self, want: &[Symbol]) -> bool {
        (chunks_of(want) - self.stripe.readable).is_empty()
    }

    fn in_own_zone(&self) -> ChunkSet {
        let stripe = self.stripe;
        let in_zone = |reader| stripe.sharing(self.topology, FailureDomain::Zone, stripe.readable, reader);
        self.reader.map_or(ChunkSet::EMPTY, in_zone)
    }

    /// Whether the chunks in the reader's zone could stand in for one that is wanted from another. Most reads end here.
    fn may_spare_a_zone(&self, want: &[Symbol]) -> bool {
        let code = &self.stripe.code;
        let local = self.in_own_zone();
        let remote = chunks_of(want) - local;
        let follows = |index| code.can_rebuild((local | remote) - ChunkSet::of(index), ChunkSet::of(index));
        !(local - chunks_of(want)).is_empty() && remote.iter().any(follows)
    }

    fn nearest_first(&self) -> Vec<usize> {
        let chunks = self.stripe.nodes.len();
        let turn = |index: usize| (index + self.turn % chunks) % chunks;
        self.stripe.nearest_first(self.topology, self.reader, turn)
    }

    fn gather(&self, helpers: ChunkSet) -> Tree {
        let hub = |chunks: ChunkSet| chunks.iter().nth(self.turn % chunks.len());
        Tree::gather(self.topology, &self.stripe.nodes, helpers, self.reader, &hub)
    }

    /// Of the nearest helpers that will do, and of SA-RSR's choice, the cheaper. `connect` makes the tree.
    fn cheapest(&self, want: &[Symbol], connect: impl Fn(ChunkSet) -> Tree) -> Option<Step> {
        let code = &self.stripe.code;
        let nearest = self.stripe.needed(self.nearest_first(), chunks_of(want))?;
        let by_nearest = connect(nearest).weave(code, want, None);
        let by_fewest = self.fewest_symbols(want).and_then(|have| {
            let reads = code.recipe(&have, want)?.reads;
            connect(chunks_of(&reads)).weave(code, want, Some(&reads))
        });
        by_nearest
            .into_iter()
            .chain(by_fewest)
            .min_by_key(|step| self.cost(step))
    }

    /// For an XOR code that lacks one chunk: the wanted symbols that can be read, and SA-RSR's choice for the rest.
    fn fewest_symbols(&self, want: &[Symbol]) -> Option<Vec<Symbol>> {
        let Damaged { code, readable, .. } = self.stripe;
        let lost = (chunks_of(want) - *readable).iter().next()?;
        if code.symbols() == 1 || readable.len() + 1 < code.chunks() {
            return None;
        }
        let mut have: Vec<Symbol> = want.iter().copied().filter(|symbol| symbol.chunk != lost).collect();
        // A client waits, so it does without the proof.
        have.extend(symbols::fewest(code, lost, Search::Anneal)?);
        Some(have)
    }

    fn joint(&self, want: &[Symbol]) -> Option<Step> {
        let Damaged { code, nodes, .. } = self.stripe;
        let local = self.in_own_zone();
        let own_groups = self.stripe.in_groups_of(chunks_of(want) - self.stripe.readable);
        let mut nearest = code.symbols_of(self.nearest_first());
        nearest.sort_by_cached_key(|symbol| {
            let is_remote = !local.contains(symbol.chunk);
            (is_remote, !want.contains(symbol), !own_groups.contains(symbol.chunk))
        });

        let mut steps = Vec::new();
        for have in [Some(nearest), self.fewest_symbols(want)].into_iter().flatten() {
            let reads = code.recipe(&have, want)?.reads;
            let helpers = chunks_of(&reads);
            // The star goes first, since of equal costs it has fewer hops.
            for tree in [Tree::star(nodes, helpers), self.gather(helpers)] {
                steps.extend(tree.weave(code, want, Some(&reads)));
            }
        }
        steps.into_iter().min_by_key(|step| self.cost(step))
    }

    fn cost(&self, step: &Step) -> Cost {
        self.cost_at(self.reader, step)
    }

    fn cost_at(&self, node: Option<NodeId>, step: &Step) -> Cost {
        let mut cost = Cost {
            read: step.reads.len(),
            ..Cost::default()
        };
        for &(from, ref input) in &step.inputs {
            let crosses = |level| usize::from(node.is_none_or(|to| !self.topology.shares(level, from, to)));
            let hop = Cost {
                across_zones: crosses(FailureDomain::Zone) * usize::from(self.topology.zones().len() > 1),
                across_racks: crosses(FailureDomain::Rack),
                read: 0,
            };
            cost.add(hop, input.matrix.rows());
            cost.add(self.cost_at(Some(from), input), 1);
        }
        cost
    }
}
