//! A tree with its coefficients, as the nodes run it.

use reweave_codes::{Matrix, Symbol};
use reweave_placement::{FailureDomain, NodeId, Topology};

/// What one node computes. The matrix has a row for each symbol that it gives, and a column for each symbol that it
/// reads followed by one for each symbol of each input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub reads: Vec<Symbol>,
    pub inputs: Vec<(NodeId, Step)>,
    pub matrix: Matrix,
}

impl Step {
    /// The symbols that cross between zones in its tree, if it runs on `node`.
    pub fn across_zones(&self, topology: &Topology, node: NodeId) -> usize {
        let mut symbols = 0;
        self.walk(node, &mut |to, step| {
            let is_remote = |(from, _): &&(NodeId, Step)| !topology.shares(FailureDomain::Zone, *from, to);
            let remote = step.inputs.iter().filter(is_remote);
            symbols += remote.map(|(_, input)| input.matrix.rows()).sum::<usize>();
        });
        symbols
    }

    /// Calls `visit` with every step of the tree rooted at `node`, children first.
    pub(crate) fn walk(&self, node: NodeId, visit: &mut impl FnMut(NodeId, &Step)) {
        for (child, step) in &self.inputs {
            step.walk(*child, visit);
        }
        visit(node, self);
    }
}
