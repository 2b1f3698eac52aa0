//! D³ (Xu, Lyu, Li, Li and Xu), section 4: one orthogonal array sends groups to racks, another picks nodes in a rack.

use std::collections::BTreeMap;

use crate::{
    location::FailureDomain,
    orthogonal::OrthogonalArray,
    shape::{Grouping, Shape},
    topology::{Domain, DomainId, NodeId, Topology},
};

/// The chunks of a stripe that share a rack.
struct Group {
    size: usize,
    /// Its column of the node array. That of the rack array is its position among the groups.
    node_column: usize,
}

pub(crate) struct D3 {
    groups: Vec<Group>,
    /// Each domain's nodes, in the cyclic order that a group follows.
    rings: Vec<Vec<NodeId>>,
    racks: OrthogonalArray,
    nodes: OrthogonalArray,
}

impl D3 {
    /// `None` where the paper's conditions do not hold. The first group takes the extra chunks. With `local`, each
    /// group is one chunk of that locally repairable code.
    pub(crate) fn new(topology: &Topology, grouping: &Grouping, local: Option<&Shape>) -> Option<Self> {
        let mut groups = Vec::new();
        for (at, &size) in grouping.sizes.iter().enumerate() {
            groups.push(Group {
                size: if at == 0 { size + grouping.extra } else { size },
                node_column: local.map_or(at, |shape| shared_column(shape, at)),
            });
        }
        let rings: Vec<_> = topology
            .domains()
            .iter()
            .map(|domain| ring(topology, domain))
            .collect::<Option<_>>()?;
        let rack_size = rings.first()?.len();
        let racks = OrthogonalArray::new(rings.len());
        let nodes = OrthogonalArray::new(rack_size);

        let racks_are_alike = !topology.is_weighted() && rings.iter().all(|ring| ring.len() == rack_size);
        let groups_fit = groups
            .iter()
            .all(|group| group.size <= rack_size && group.node_column < nodes.columns());
        // The rack array needs a column to spare, which names the rack that repair falls back on.
        let has_spare_rack = rings.len() > groups.len() && racks.linear_columns() > groups.len();
        let fits = racks_are_alike && groups_fit && has_spare_rack;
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
        // The paper's letters: r racks of n nodes.
        let r = self.rings.len();
        let n = self.rings[0].len();
        let period = r * (r - 1) * n * n;
        let ordinal = (ordinal % period as u64) as usize;

        let rack_offset = ordinal % r;
        let node_offset = ordinal / r % n;
        let turn = ordinal / (r * n);
        let rack_slope = 1 + (turn / n + turn % n) % (r - 1);
        let node_slope = turn % n;

        let mut placed = Vec::new();
        for (rack_column, group) in self.groups.iter().enumerate() {
            let ring = &self.rings[self.racks.at(rack_slope, rack_offset, rack_column)];
            let first = self.nodes.at(node_slope, node_offset, group.node_column);
            placed.extend((first..first + group.size).map(|at| ring[at % n]));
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
        let rack = &topology.member(node).location.rack;
        racks.entry(rack).or_default().push(node);
    }
    let rack_size = domain.nodes.len() / racks.len();
    if racks.values().any(|rack| rack.len() != rack_size) {
        return None;
    }

    let mut ring = Vec::with_capacity(domain.nodes.len());
    for at in 0..rack_size {
        ring.extend(racks.values().map(|rack| rack[at]));
    }
    Some(ring)
}

/// 4.4.1: parity chunks have a column each, and the data chunks of a local group take the first that its parity
/// has not.
fn shared_column(shape: &Shape, index: usize) -> usize {
    if let Some(parity) = index.checked_sub(shape.data) {
        return parity;
    }
    let group_size = shape.data / shape.local_groups;
    let parity_column = index / group_size;
    let position = index % group_size;
    if position < parity_column {
        position
    } else {
        position + 1
    }
}

/// The rack that D³ keeps for repairs of the region whose groups lie in `used`: the last column of its row.
pub fn spare_domain(topology: &Topology, used: &[DomainId]) -> Option<DomainId> {
    let racks = OrthogonalArray::new(topology.domains().len());
    let offset = used.first()?.0;
    if racks.linear_columns() <= used.len() {
        return None;
    }
    let is_row = |&slope: &usize| {
        used.iter()
            .enumerate()
            .all(|(column, domain)| racks.at(slope, offset, column) == domain.0)
    };
    let slope = (1..topology.domains().len()).find(is_row)?;
    Some(DomainId(racks.at(slope, offset, used.len())))
}
