//! Other nodes for the chunks of a new stripe whose own nodes are down.

use rand::{SeedableRng, rngs::ChaCha8Rng, seq::SliceRandom};

use crate::{
    error::PlacementError,
    shape::Shape,
    topology::{NodeId, Topology},
};

/// What speaks against a node, the gravest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Drawbacks {
    chunks_on_node: usize,
    /// The chunks by which its domain would be over its limit.
    overfill: usize,
    // Among safe choices, staying in few domains keeps the stripe cheap to repair.
    leaves_domain: bool,
    adds_domain: bool,
}

pub(crate) fn choose(
    topology: &Topology,
    shape: &Shape,
    home: &[NodeId],
    ordinal: u64,
    live: impl Fn(NodeId) -> bool,
) -> Result<Vec<NodeId>, PlacementError> {
    let mut candidates: Vec<NodeId> = topology.nodes().filter(|&node| live(node)).collect();
    candidates.shuffle(&mut ChaCha8Rng::seed_from_u64(ordinal));

    let mut on_node = vec![0usize; topology.nodes().len()];
    let mut in_domain = vec![0usize; topology.domains().len()];
    for &node in home.iter().filter(|&&node| live(node)) {
        on_node[node.0] += 1;
        in_domain[topology.domain_of(node).0] += 1;
    }

    let mut placed = home.to_vec();
    for slot in placed.iter_mut().filter(|node| !live(**node)) {
        let drawbacks = |&node: &NodeId| {
            let domain = topology.domain_of(node);
            let held = in_domain[domain.0];
            Drawbacks {
                chunks_on_node: on_node[node.0],
                overfill: (held + 1).saturating_sub(shape.per_domain()),
                leaves_domain: domain != topology.domain_of(*slot),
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
    }
    Ok(placed)
}
