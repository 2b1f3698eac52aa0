//! Other nodes for the chunks of a new stripe whose own nodes are down.

use rand::{SeedableRng, rngs::ChaCha8Rng, seq::SliceRandom};

use crate::{
    error::PlacementError,
    location::FailureDomain,
    shape::Shape,
    topology::{NodeId, Topology},
};

/// What speaks against a node, the gravest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Drawbacks {
    chunks_on_node: usize,
    /// The chunks by which its domain would be over its limit.
    overfill: usize,
    /// The same for its place at the widest level that stripes survive.
    place_overfill: usize,
    // Among safe choices, staying in few zones and racks keeps the stripe cheap to repair.
    leaves_zone: bool,
    leaves_domain: bool,
    leaves_rack: bool,
    adds_domain: bool,
}

pub(crate) fn choose(
    topology: &Topology,
    shape: &Shape,
    survived: FailureDomain,
    home: &[NodeId],
    ordinal: u64,
    live: impl Fn(NodeId) -> bool,
) -> Result<Vec<NodeId>, PlacementError> {
    let mut candidates: Vec<NodeId> = topology.nodes().filter(|&node| live(node)).collect();
    candidates.shuffle(&mut ChaCha8Rng::seed_from_u64(ordinal));

    let mut on_node = vec![0usize; topology.nodes().len()];
    let mut in_domain = vec![0usize; topology.domains().len()];
    let mut in_place = vec![0usize; topology.places(survived).len()];
    for &node in home.iter().filter(|&&node| live(node)) {
        on_node[node.0] += 1;
        in_domain[topology.domain_of(node).0] += 1;
        in_place[topology.place_of(survived, node)] += 1;
    }

    let mut placed = home.to_vec();
    for slot in placed.iter_mut().filter(|node| !live(**node)) {
        let drawbacks = |&node: &NodeId| {
            let domain = topology.domain_of(node);
            let held = in_domain[domain.0];
            Drawbacks {
                chunks_on_node: on_node[node.0],
                overfill: (held + 1).saturating_sub(shape.per_domain()),
                place_overfill: (in_place[topology.place_of(survived, node)] + 1).saturating_sub(shape.tolerance),
                leaves_zone: !topology.shares(FailureDomain::Zone, node, *slot),
                leaves_domain: domain != topology.domain_of(*slot),
                leaves_rack: !topology.shares(FailureDomain::Rack, node, *slot),
                adds_domain: held == 0,
            }
        };
        let best = candidates
            .iter()
            .copied()
            .min_by_key(drawbacks)
            .filter(|node| on_node[node.0] < shape.tolerance);
        *slot = best.ok_or(PlacementError::TooFewLive { live: candidates.len() })?;
        on_node[slot.0] += 1;
        in_domain[topology.domain_of(*slot).0] += 1;
        in_place[topology.place_of(survived, *slot)] += 1;
    }
    Ok(placed)
}
