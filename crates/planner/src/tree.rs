//! The trees that methods choose, and the one function that works out the coefficients of any of them.

use reweave_codes::{ChunkSet, Code, Matrix, Recipe, Symbol};
use reweave_placement::{DomainId, NodeId, Topology};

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

    /// The node of chunk `hub` adds the rest of `chunks` to its own.
    pub(crate) fn hub(nodes: &[NodeId], chunks: ChunkSet, hub: usize) -> Self {
        let mut input = Self::leaf(nodes, hub);
        input.tree.inputs = Tree::star(nodes, chunks - ChunkSet::of(hub)).inputs;
        input
    }
}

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

    /// Pulls the chunks in the domain `home` straight, and one sum from each other domain, made where `hub` says.
    pub(crate) fn by_domain(
        topology: &Topology,
        nodes: &[NodeId],
        mut chunks: ChunkSet,
        home: Option<DomainId>,
        hub: impl Fn(ChunkSet) -> Option<usize>,
    ) -> Self {
        let domain_of = |index: usize| topology.domain_of(nodes[index]);
        let mut tree = Self::default();
        while let Some(domain) = chunks.iter().next().map(domain_of) {
            let here: ChunkSet = chunks.iter().filter(|&index| domain_of(index) == domain).collect();
            match hub(here) {
                Some(hub) if Some(domain) != home => tree.inputs.push(Input::hub(nodes, here, hub)),
                _ => tree.inputs.extend(Self::star(nodes, here).inputs),
            }
            chunks = chunks - here;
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
