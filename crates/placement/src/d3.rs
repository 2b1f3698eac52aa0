//! D³ (Xu, Lyu, Li, Li and Xu), section 4: one orthogonal array sends groups to racks, another picks nodes in a rack.

use std::collections::BTreeMap;

use crate::{Domain, FailureDomain, NodeId, Topology, orthogonal::OrthogonalArray};

/// The sizes of `count` groups that share `chunks` as evenly as can be, the larger ones first.
pub(crate) fn group_sizes(chunks: usize, count: usize) -> Vec<usize> {
    (0..count).map(|group| chunks / count + usize::from(group < chunks % count)).collect()
}

pub(crate) struct D3 {
    groups: Vec<usize>,
    /// Each domain's nodes, in the cyclic order that a group follows.
    rings: Vec<Vec<NodeId>>,
    racks: OrthogonalArray,
    nodes: OrthogonalArray,
}

impl D3 {
    /// `None` where the paper's conditions do not hold.
    pub(crate) fn new(topology: &Topology, groups: Vec<usize>) -> Option<Self> {
        let rings: Vec<_> = topology.domains().iter().map(|domain| ring(topology, domain)).collect::<Option<_>>()?;
        let size = rings.first()?.len();
        let (racks, nodes) = (OrthogonalArray::new(rings.len()), OrthogonalArray::new(size));
        // The rack array needs a column to spare, which names the rack that repair falls back on.
        let fits = rings.len() > groups.len()
            && rings.iter().all(|ring| ring.len() == size)
            && groups.iter().all(|&group| group <= size)
            && racks.linear_columns() > groups.len()
            && nodes.columns() >= groups.len();
        fits.then_some(Self { groups, rings, racks, nodes })
    }

    /// Every region (a rack slope and offset) meets every row (a node slope and offset) once in a period, as in the
    /// paper. The offsets turn fastest, because each full turn of them loads all nodes alike.
    pub(crate) fn place(&self, ordinal: u64) -> Vec<NodeId> {
        let (r, n) = (self.rings.len(), self.rings[0].len());
        let ordinal = (ordinal % (r * (r - 1) * n * n) as u64) as usize;
        let (rack_offset, node_offset, turn) = (ordinal % r, ordinal / r % n, ordinal / (r * n));
        let (rack_slope, node_slope) = (1 + (turn / n + turn % n) % (r - 1), turn % n);
        let mut placed = Vec::new();
        for (column, &size) in self.groups.iter().enumerate() {
            let ring = &self.rings[self.racks.at(rack_slope, rack_offset, column)];
            let first = self.nodes.at(node_slope, node_offset, column);
            placed.extend((first..first + size).map(|at| ring[at % n]));
        }
        placed
    }
}

/// Orders a zone's nodes so that neighbours are in different racks, which takes racks of one size.
fn ring(topology: &Topology, domain: &Domain) -> Option<Vec<NodeId>> {
    if topology.level() != FailureDomain::Zone {
        return Some(domain.nodes.clone());
    }
    let mut racks = BTreeMap::<&str, Vec<NodeId>>::new();
    for &node in &domain.nodes {
        racks.entry(&topology.member(node).location.rack).or_default().push(node);
    }
    let depth = domain.nodes.len() / racks.len();
    let even = racks.values().all(|rack| rack.len() == depth);
    even.then(|| (0..depth).flat_map(|at| racks.values().map(move |rack| rack[at])).collect())
}
