//! The trees that methods choose, and the one function that works out the coefficients of any of them.

use reweave_codes::{ChunkSet, Code, Matrix, Recipe, Symbol};
use reweave_placement::{FailureDomain, NodeId, Topology};

use crate::step::Step;

/// The shape of a plan at one node: the chunks that it reads, and the nodes that it pulls from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tree {
    pub(crate) chunks: ChunkSet,
    pub(crate) inputs: Vec<Input>,
}

/// A node that is pulled from, and what it does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Input {
    pub(crate) node: NodeId,
    pub(crate) tree: Tree,
}

impl Input {
    /// The node of chunk `index` reads it. Here and below, `nodes` has the node of each chunk.
    pub(crate) fn leaf(nodes: &[NodeId], index: usize) -> Self {
        Self {
            node: nodes[index],
            tree: Tree::leaf(index),
        }
    }

    /// The node of one of `chunks`, which `hub` chooses, adds the rest to its own.
    pub(crate) fn sum(topology: &Topology, nodes: &[NodeId], chunks: ChunkSet, hub: &Hub) -> Option<Self> {
        let own = hub(chunks)?;
        let mut input = Self::leaf(nodes, own);
        input.tree.inputs = Tree::gather(topology, nodes, chunks - ChunkSet::of(own), Some(input.node), hub).inputs;
        Some(input)
    }
}

/// Chooses the chunk whose node adds up a set of them.
pub(crate) type Hub<'a> = dyn Fn(ChunkSet) -> Option<usize> + 'a;

impl Tree {
    pub(crate) fn leaf(index: usize) -> Self {
        Self {
            chunks: ChunkSet::of(index),
            inputs: Vec::new(),
        }
    }

    /// Pulls each of `chunks` straight from its node.
    pub(crate) fn star(nodes: &[NodeId], chunks: ChunkSet) -> Self {
        Self {
            chunks: ChunkSet::EMPTY,
            inputs: chunks.iter().map(|index| Input::leaf(nodes, index)).collect(),
        }
    }

    /// Pulls from the node of the first chunk of `path`, which pulls from that of the second, and so on.
    pub(crate) fn chain(nodes: &[NodeId], path: &[usize]) -> Self {
        let mut inputs = Vec::new();
        for &index in path.iter().rev() {
            let mut helper = Input::leaf(nodes, index);
            helper.tree.inputs = inputs;
            inputs = vec![helper];
        }
        Self {
            chunks: ChunkSet::EMPTY,
            inputs,
        }
    }

    /// For a root on the node `here`, if on any. It pulls the chunks of its own rack straight, one sum from each other
    /// rack of its zone, and one from each other zone. Each sum is gathered in the same way.
    pub(crate) fn gather(
        topology: &Topology,
        nodes: &[NodeId],
        mut chunks: ChunkSet,
        here: Option<NodeId>,
        hub: &Hub,
    ) -> Self {
        let is_apart = |level: FailureDomain, node: NodeId| match here {
            Some(here) => !topology.shares(level, here, node),
            None if level == FailureDomain::Zone => topology.zones().len() > 1,
            None => topology.has_racks(),
        };
        let mut tree = Self::default();
        while let Some(first) = chunks.iter().next() {
            let levels = [FailureDomain::Zone, FailureDomain::Rack];
            let part = match levels.into_iter().find(|&level| is_apart(level, nodes[first])) {
                Some(level) => {
                    let is_beside = |&index: &usize| topology.shares(level, nodes[index], nodes[first]);
                    chunks.iter().filter(is_beside).collect()
                }
                None => ChunkSet::of(first),
            };
            tree.inputs.extend(Input::sum(topology, nodes, part, hub));
            chunks = chunks - part;
        }
        tree
    }

    fn all_chunks(&self) -> ChunkSet {
        self.inputs
            .iter()
            .fold(self.chunks, |chunks, input| chunks | input.tree.all_chunks())
    }

    /// The step that gives the symbols `want`, from all of this tree's chunks or from just the symbols `only`.
    pub(crate) fn weave(&self, code: &Code, want: &[Symbol], only: Option<&[Symbol]>) -> Option<Step> {
        let all = code.symbols_of(self.all_chunks().iter());
        let recipe = code.recipe(only.unwrap_or(&all), want)?;
        Some(self.contribution(&recipe))
    }

    /// A step whose outputs are this tree's terms of each wanted symbol.
    fn contribution(&self, recipe: &Recipe) -> Step {
        let own_columns: Vec<usize> = (0..recipe.reads.len())
            .filter(|&column| self.chunks.contains(recipe.reads[column].chunk))
            .collect();
        let mut weights = vec![recipe.matrix.select_columns(&own_columns)];

        let mut inputs = Vec::new();
        for input in &self.inputs {
            // The input sends as few symbols as span its terms, and this step finishes the multiplication.
            let mut step = input.tree.contribution(recipe);
            let (here, there) = step.matrix.factor();
            if there.rows() > 0 {
                step.matrix = there;
                weights.push(here);
                inputs.push((input.node, step));
            }
        }

        Step {
            reads: own_columns.iter().map(|&column| recipe.reads[column]).collect(),
            inputs,
            matrix: Matrix::beside(recipe.matrix.rows(), &weights),
        }
    }
}
