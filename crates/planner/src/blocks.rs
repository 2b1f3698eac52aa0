//! Damage counted by block.
//!
//! The code ties together only the blocks that have the same number. So a stripe with more damaged chunks than it has
//! parity may still hold every byte, and each run of blocks gets the tree that suits it.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use itertools::Itertools;
use reweave_codes::{ChunkSet, Code, Symbol};
use reweave_placement::{DomainId, NodeId, Topology};

use crate::{step::Step, stripe::Damaged, tree::Tree};

/// Which of some blocks of a stripe can be read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlockMap {
    code: Code,
    blocks: Range<u32>,
    /// The chunks that have none of them.
    absent: ChunkSet,
    bad: Vec<BadBlocks>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct BadBlocks {
    symbol: Symbol,
    blocks: Range<u32>,
}

/// Consecutive blocks that are good in the same symbols.
struct Stretch {
    blocks: Range<u32>,
    good: Vec<Symbol>,
}

/// Where bad blocks of a symbol begin, which adds 1 to its faults, or end, which adds -1.
struct Edge {
    symbol: Symbol,
    change: i32,
}

/// Consecutive blocks that one step gives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub blocks: Range<u32>,
    pub step: Step,
}

/// The blocks of data symbols that can be neither read nor decoded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LostBlocks(BTreeMap<Symbol, Vec<Range<u32>>>);

impl LostBlocks {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, symbol: Symbol, block: u32) -> bool {
        let Some(ranges) = self.0.get(&symbol) else {
            return false;
        };
        let at = ranges.partition_point(|range| range.end <= block);
        ranges.get(at).is_some_and(|range| range.contains(&block))
    }
}

impl BlockMap {
    /// Every chunk but those `absent` has all of `blocks`.
    pub fn new(code: &Code, blocks: Range<u32>, absent: ChunkSet) -> Self {
        Self {
            code: code.clone(),
            blocks,
            absent,
            bad: Vec::new(),
        }
    }

    pub fn lose_chunk(&mut self, index: usize) {
        self.absent.insert(index);
    }

    pub fn lose_blocks(&mut self, symbol: Symbol, blocks: Range<u32>) {
        let within = blocks.start.max(self.blocks.start)..blocks.end.min(self.blocks.end);
        if !within.is_empty() {
            self.bad.push(BadBlocks { symbol, blocks: within });
        }
    }

    /// Cuts the blocks wherever damage begins or ends.
    fn stretches(&self) -> Vec<Stretch> {
        let mut edges = BTreeMap::from([(self.blocks.start, Vec::new()), (self.blocks.end, Vec::new())]);
        for &BadBlocks { symbol, ref blocks } in &self.bad {
            edges.entry(blocks.start).or_default().push(Edge { symbol, change: 1 });
            edges.entry(blocks.end).or_default().push(Edge { symbol, change: -1 });
        }

        let present = self.code.symbols_of((self.code.all() - self.absent).iter());
        let mut faults = BTreeMap::<Symbol, i32>::new();
        let mut stretches = Vec::new();
        for ((&start, here), (&end, _)) in edges.iter().tuple_windows() {
            for edge in here {
                *faults.entry(edge.symbol).or_default() += edge.change;
            }
            let is_good = |symbol: &Symbol| faults.get(symbol).is_none_or(|&count| count == 0);
            stretches.push(Stretch {
                blocks: start..end,
                good: present.iter().copied().filter(is_good).collect(),
            });
        }
        stretches
    }

    /// Whether every block can be read or decoded.
    pub fn is_lossless(&self) -> bool {
        self.code.survives(self.absent) && self.lost().is_empty()
    }

    pub fn lost(&self) -> LostBlocks {
        let data = self.code.symbols_of(0..self.code.data_chunks());
        let undecodable = |good: &[Symbol]| -> Vec<Symbol> {
            let unread = data.iter().copied().filter(|symbol| !good.contains(symbol));
            unread
                .filter(|&symbol| self.code.recipe(good, &[symbol]).is_none())
                .collect()
        };
        let mut by_pattern = BTreeMap::new();
        let mut lost = LostBlocks::default();
        for Stretch { blocks, good } in self.stretches() {
            let symbols = by_pattern.entry(good).or_insert_with_key(|good| undecodable(good));
            for &symbol in symbols.iter() {
                lost.0.entry(symbol).or_default().push(blocks.clone());
            }
        }
        lost
    }

    /// How a reader in the domain `near` gets every block of one symbol. `nodes` has the node of each chunk.
    pub fn plan_read(
        &self,
        topology: &Topology,
        nodes: &[NodeId],
        want: Symbol,
        near: Option<DomainId>,
    ) -> Option<Vec<Run>> {
        let reader = near.map(|domain| topology.domain(domain).nodes[0]);
        self.plan(topology, nodes, &[want], reader, ChunkSet::EMPTY)
    }

    /// How `root` gets every block of a chunk: those that are good from the chunk's file, and the rest by decoding.
    pub fn plan_patch(&self, topology: &Topology, nodes: &[NodeId], index: usize, root: NodeId) -> Option<Vec<Run>> {
        let local = (0..nodes.len()).filter(|&other| nodes[other] == root).collect();
        let want = self.code.symbols_of([index]);
        self.plan(topology, nodes, &want, Some(root), local)
    }

    /// The root reads the chunks `local` itself.
    fn plan(
        &self,
        topology: &Topology,
        nodes: &[NodeId],
        want: &[Symbol],
        root: Option<NodeId>,
        local: ChunkSet,
    ) -> Option<Vec<Run>> {
        let wanted: BTreeSet<&Symbol> = want.iter().collect();
        let mut runs: Vec<Run> = Vec::new();
        for Stretch { blocks, mut good } in self.stretches() {
            // Earlier symbols are preferred, so this asks as few other zones and racks as it can.
            let stripe = Damaged {
                readable: good.iter().map(|symbol| symbol.chunk).collect(),
                ..Damaged::without(&self.code, nodes, &[])
            };
            let own_groups = stripe.in_groups_of(want.iter().map(|symbol| symbol.chunk).collect());
            let nearest = stripe.nearest_first(topology, root, |index| index);
            good.sort_by_cached_key(|symbol| {
                let distance = nearest.iter().position(|&index| index == symbol.chunk);
                (!wanted.contains(symbol), !own_groups.contains(symbol.chunk), distance)
            });
            let reads = self.code.recipe(&good, want)?.reads;

            let helpers: ChunkSet = reads.iter().map(|symbol| symbol.chunk).collect();
            let mut tree = Tree::gather(topology, nodes, helpers - local, root, &|chunks| chunks.iter().next());
            tree.chunks = helpers & local;
            let step = tree.weave(&self.code, want, Some(&reads))?;

            match runs.last_mut() {
                Some(last) if last.step == step => last.blocks.end = blocks.end,
                _ => runs.push(Run { blocks, step }),
            }
        }
        Some(runs)
    }
}
