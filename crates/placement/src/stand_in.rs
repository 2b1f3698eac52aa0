//! Other nodes for the chunks of a new stripe whose own nodes are down.

use rand::{SeedableRng, rngs::ChaCha8Rng, seq::SliceRandom};

use crate::{NodeId, PlacementError, Shape, Topology};

pub(crate) fn choose(
    topology: &Topology,
    shape: &Shape,
    home: &[NodeId],
    ordinal: u64,
    live: impl Fn(NodeId) -> bool,
) -> Result<Vec<NodeId>, PlacementError> {
    let mut candidates: Vec<NodeId> = topology.nodes().filter(|&node| live(node)).collect();
    candidates.shuffle(&mut ChaCha8Rng::seed_from_u64(ordinal));
    let (mut on_node, mut in_domain) = (vec![0; topology.nodes().len()], vec![0; topology.domains().len()]);
    for &node in home.iter().filter(|&&node| live(node)) {
        on_node[node.0] += 1;
        in_domain[topology.domain_of(node).0] += 1;
    }
    let mut placed = home.to_vec();
    for slot in placed.iter_mut().filter(|node| !live(**node)) {
        let badness = |node: &NodeId| {
            let (domain, held) = (topology.domain_of(*node), in_domain[topology.domain_of(*node).0]);
            let overfill = (held + 1usize).saturating_sub(shape.per_domain());
            // Among safe choices, staying in few domains keeps the stripe cheap to repair.
            (
                on_node[node.0],
                overfill,
                domain != topology.domain_of(*slot),
                held == 0,
            )
        };
        let best = candidates
            .iter()
            .copied()
            .min_by_key(badness)
            .filter(|node| on_node[node.0] < shape.tolerance);
        *slot = best.ok_or(PlacementError::TooFewLive { live: candidates.len() })?;
        on_node[slot.0] += 1;
        in_domain[topology.domain_of(*slot).0] += 1;
    }
    Ok(placed)
}
