//! D³ (Xu, Lyu, Li, Li and Xu), section 4: one orthogonal array sends groups to racks, another picks nodes in a rack.

use std::collections::BTreeMap;

use crate::{Domain, DomainId, FailureDomain, NodeId, Shape, Topology, orthogonal::OrthogonalArray};

/// The sizes of `count` groups that share `chunks` as evenly as can be, the larger ones first.
pub(crate) fn group_sizes(chunks: usize, count: usize) -> Vec<usize> {
    (0..count)
        .map(|group| chunks / count + usize::from(group < chunks % count))
        .collect()
}

pub(crate) struct D3 {
    /// Each group's size, and its column of the node array.
    groups: Vec<(usize, usize)>,
    /// Each domain's nodes, in the cyclic order that a group follows.
    rings: Vec<Vec<NodeId>>,
    racks: OrthogonalArray,
    nodes: OrthogonalArray,
}

impl D3 {
    /// `None` where the paper's conditions do not hold. The first group has `extra` chunks more. With `local`, each
    /// group is one chunk of that locally repairable code.
    pub(crate) fn new(topology: &Topology, sizes: &[usize], extra: usize, local: Option<&Shape>) -> Option<Self> {
        let group = |(at, &size): (usize, &usize)| {
            (
                size + if at == 0 { extra } else { 0 },
                local.map_or(at, |shape| shared_column(shape, at)),
            )
        };
        let groups: Vec<(usize, usize)> = sizes.iter().enumerate().map(group).collect();
        let rings: Vec<_> = topology
            .domains()
            .iter()
            .map(|domain| ring(topology, domain))
            .collect::<Option<_>>()?;
        let size = rings.first()?.len();
        let (racks, nodes) = (OrthogonalArray::new(rings.len()), OrthogonalArray::new(size));
        // The rack array needs a column to spare, which names the rack that repair falls back on.
        let fits = rings.len() > groups.len()
            && !topology.is_weighted()
            && rings.iter().all(|ring| ring.len() == size)
            && groups
                .iter()
                .all(|&(chunks, column)| chunks <= size && column < nodes.columns())
            && racks.linear_columns() > groups.len();
        fits.then_some(Self {
            groups,
            rings,
            racks,
            nodes,
        })
    }

    /// Every region (a rack slope and offset) meets every row (a node slope and offset) once in a period, as in the
    /// paper. The offsets turn fastest, because each full turn of them loads all nodes alike.
    pub(crate) fn place(&self, ordinal: u64) -> Vec<NodeId> {
        let (r, n) = (self.rings.len(), self.rings[0].len());
        let ordinal = (ordinal % (r * (r - 1) * n * n) as u64) as usize;
        let (rack_offset, node_offset, turn) = (ordinal % r, ordinal / r % n, ordinal / (r * n));
        let (rack_slope, node_slope) = (1 + (turn / n + turn % n) % (r - 1), turn % n);
        let mut placed = Vec::new();
        for (column, &(size, node_column)) in self.groups.iter().enumerate() {
            let ring = &self.rings[self.racks.at(rack_slope, rack_offset, column)];
            let first = self.nodes.at(node_slope, node_offset, node_column);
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
        racks
            .entry(&topology.member(node).location.rack)
            .or_default()
            .push(node);
    }
    let depth = domain.nodes.len() / racks.len();
    let even = racks.values().all(|rack| rack.len() == depth);
    even.then(|| {
        (0..depth)
            .flat_map(|at| racks.values().map(move |rack| rack[at]))
            .collect()
    })
}

/// 4.4.1: parity chunks have a column each, and the data chunks of a local group take the first that its parity has not.
fn shared_column(shape: &Shape, index: usize) -> usize {
    let size = shape.data / shape.local_groups;
    index
        .checked_sub(shape.data)
        .unwrap_or(index % size + usize::from(index % size >= index / size))
}

/// The rack that D³ keeps for repairs of the region whose groups lie in `used`: the last column of its row.
pub fn spare_domain(topology: &Topology, used: &[DomainId]) -> Option<DomainId> {
    let (racks, offset) = (OrthogonalArray::new(topology.domains().len()), used.first()?.0);
    let is_row = |&slope: &usize| {
        used.iter()
            .enumerate()
            .all(|(column, domain)| racks.at(slope, offset, column) == domain.0)
    };
    let slope = (1..topology.domains().len())
        .filter(|_| racks.linear_columns() > used.len())
        .find(is_row)?;
    Some(DomainId(racks.at(slope, offset, used.len())))
}
