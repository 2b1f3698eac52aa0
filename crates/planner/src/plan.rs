//! A plan: the trees that rebuild some chunks of one stripe, and what they read and send.

use reweave_codes::{Code, Symbol};
use reweave_placement::NodeId;

use crate::{step::Step, tree::Tree};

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
    pub(crate) lanes: Vec<Tree>,
    /// The symbols to read, if not all of the trees' chunks.
    pub(crate) only: Option<Vec<Symbol>>,
}

impl Plan {
    pub(crate) fn single(stripe: usize, index: usize, target: NodeId, tree: Tree) -> Self {
        Self {
            stripe,
            stores: vec![(index, target)],
            lanes: vec![tree],
            only: None,
        }
    }

    /// Copies a chunk to another volume of its own node.
    pub fn within_node(stripe: usize, index: usize, node: NodeId) -> Self {
        Self::single(stripe, index, node, Tree::leaf(index))
    }

    pub fn root(&self) -> NodeId {
        let (_, root) = self.stores[0];
        root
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
        for lane in lanes {
            lane.walk(self.root(), &mut |_, step| reads.extend(&step.reads));
        }
        reads.sort_unstable();
        reads.dedup();
        reads
    }

    /// What `lanes`, from [`Plan::weave`], send towards the root, and then what the root passes on.
    pub fn transfers(&self, code: &Code, lanes: &[Step]) -> Vec<Transfer> {
        let root = self.root();
        let symbol_size = 1.0 / (code.symbols() * lanes.len()) as f64;
        let mut transfers = Vec::new();
        for lane in lanes {
            lane.walk(root, &mut |to, step| {
                for &(from, ref input) in &step.inputs {
                    let size = input.matrix.rows() as f64 * symbol_size;
                    merge(&mut transfers, Transfer { from, to, size });
                }
            });
        }
        for &(_, to) in &self.stores[1..] {
            transfers.push(Transfer {
                from: root,
                to,
                size: 1.0,
            });
        }
        transfers
    }
}

/// Keeps one transfer for each pair of nodes.
fn merge(transfers: &mut Vec<Transfer>, new: Transfer) {
    match transfers
        .iter_mut()
        .find(|old| old.from == new.from && old.to == new.to)
    {
        Some(old) => old.size += new.size,
        None => transfers.push(new),
    }
}
