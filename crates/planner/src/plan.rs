use reweave_codes::{ChunkSet, Code, Matrix, Recipe, Symbol};
use reweave_placement::{DomainId, NodeId, Topology};

/// The shape of a plan at one node: the chunks that it reads, and the nodes that it pulls from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Hop {
    pub(crate) chunks: ChunkSet,
    pub(crate) inputs: Vec<(NodeId, Hop)>,
}

impl Hop {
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
            inputs: chunks.iter().map(|index| (nodes[index], Hop::leaf(index))).collect(),
        }
    }

    /// The node of chunk `hub` adds the rest of `chunks` to its own.
    pub(crate) fn hub(nodes: &[NodeId], chunks: ChunkSet, hub: usize) -> (NodeId, Self) {
        (
            nodes[hub],
            Self {
                chunks: ChunkSet::of(hub),
                ..Self::star(nodes, chunks - ChunkSet::of(hub))
            },
        )
    }

    /// Pulls the chunks in the domain `home` straight, and one sum from each other domain, made where `hub` says.
    pub(crate) fn by_domain(
        topology: &Topology,
        nodes: &[NodeId],
        mut chunks: ChunkSet,
        home: Option<DomainId>,
        hub: impl Fn(ChunkSet) -> Option<usize>,
    ) -> Self {
        let mut tree = Self::default();
        while let Some(domain) = chunks.iter().next().map(|index| topology.domain_of(nodes[index])) {
            let here: ChunkSet = chunks
                .iter()
                .filter(|&index| topology.domain_of(nodes[index]) == domain)
                .collect();
            match hub(here).filter(|_| Some(domain) != home) {
                Some(hub) => tree.inputs.push(Self::hub(nodes, here, hub)),
                None => tree.inputs.extend(Self::star(nodes, here).inputs),
            }
            chunks = chunks - here;
        }
        tree
    }

    fn all_chunks(&self) -> ChunkSet {
        self.inputs
            .iter()
            .fold(self.chunks, |chunks, (_, hop)| chunks | hop.all_chunks())
    }

    /// The step that gives the symbols `want`, from all of this tree's chunks or from just the symbols `only`.
    pub(crate) fn weave(&self, code: &Code, want: &[Symbol], only: Option<&[Symbol]>) -> Option<Step> {
        let all = code.symbols_of(self.all_chunks().iter());
        Some(self.contribution(&code.recipe(only.unwrap_or(&all), want)?))
    }

    /// A step whose outputs are this tree's terms of each wanted symbol.
    fn contribution(&self, recipe: &Recipe) -> Step {
        let own: Vec<usize> = (0..recipe.reads.len())
            .filter(|&at| self.chunks.contains(recipe.reads[at].chunk))
            .collect();
        let (mut weights, mut inputs) = (vec![recipe.matrix.select_columns(&own)], Vec::new());
        for (node, hop) in &self.inputs {
            // The input sends as few symbols as span its terms, and this step finishes the multiplication.
            let mut step = hop.contribution(recipe);
            let (here, there) = step.matrix.factor();
            if there.rows() > 0 {
                step.matrix = there;
                weights.push(here);
                inputs.push((*node, step));
            }
        }
        let reads = own.iter().map(|&at| recipe.reads[at]).collect();
        Step {
            reads,
            inputs,
            matrix: Matrix::beside(recipe.matrix.rows(), &weights),
        }
    }
}

/// What one node computes. The matrix has a row for each symbol that it gives, and a column for each symbol that it
/// reads followed by one for each symbol of each input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub reads: Vec<Symbol>,
    pub inputs: Vec<(NodeId, Step)>,
    pub matrix: Matrix,
}

impl Step {
    /// Calls `visit` with every step of the tree rooted at `node`, children first.
    fn walk(&self, node: NodeId, visit: &mut impl FnMut(NodeId, &Step)) {
        self.inputs.iter().for_each(|(child, step)| step.walk(*child, visit));
        visit(node, self);
    }
}

/// Bytes that pass between two nodes, in chunks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Transfer {
    pub from: NodeId,
    pub to: NodeId,
    pub size: f64,
}

/// Rebuilds some chunks of one stripe in one pass.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// The stripe's position among those that the planner was given.
    pub stripe: usize,
    /// Each chunk and the node that will hold it. The first node is the root, and passes the others theirs.
    pub stores: Vec<(usize, NodeId)>,
    /// Slices take these trees in turn.
    pub(crate) lanes: Vec<Hop>,
    /// The symbols to read, if not all of the trees' chunks.
    pub(crate) only: Option<Vec<Symbol>>,
}

impl Plan {
    pub(crate) fn single(stripe: usize, index: usize, target: NodeId, tree: Hop) -> Self {
        Self {
            stripe,
            stores: vec![(index, target)],
            lanes: vec![tree],
            only: None,
        }
    }

    /// Copies a chunk to another volume of its own node.
    pub fn within_node(stripe: usize, index: usize, node: NodeId) -> Self {
        Self::single(stripe, index, node, Hop::leaf(index))
    }

    pub fn root(&self) -> NodeId {
        self.stores[0].1
    }

    /// The root's step for each lane. It gives the symbols of `stores`, in order. `None` if the plan was not made
    /// for this code.
    pub fn weave(&self, code: &Code) -> Option<Vec<Step>> {
        let want = code.symbols_of(self.stores.iter().map(|&(index, _)| index));
        self.lanes
            .iter()
            .map(|tree| tree.weave(code, &want, self.only.as_deref()))
            .collect()
    }

    /// The symbols that `lanes`, from [`Plan::weave`], read.
    pub fn reads(&self, lanes: &[Step]) -> Vec<Symbol> {
        let mut reads = Vec::new();
        lanes
            .iter()
            .for_each(|lane| lane.walk(self.root(), &mut |_, step| reads.extend(&step.reads)));
        reads.sort_unstable();
        reads.dedup();
        reads
    }

    /// What `lanes`, from [`Plan::weave`], send towards the root, and then what the root passes on.
    pub fn transfers(&self, code: &Code, lanes: &[Step]) -> Vec<Transfer> {
        let mut transfers: Vec<Transfer> = Vec::new();
        let symbol = 1.0 / (code.symbols() * lanes.len()) as f64;
        for lane in lanes {
            lane.walk(self.root(), &mut |to, step| {
                for &(from, ref input) in &step.inputs {
                    let size = input.matrix.rows() as f64 * symbol;
                    match transfers.iter_mut().find(|other| (other.from, other.to) == (from, to)) {
                        Some(other) => other.size += size,
                        None => transfers.push(Transfer { from, to, size }),
                    }
                }
            });
        }
        transfers.extend(self.stores[1..].iter().map(|&(_, to)| Transfer {
            from: self.root(),
            to,
            size: 1.0,
        }));
        transfers
    }
}
