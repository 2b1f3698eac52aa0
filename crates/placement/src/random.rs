//! The papers' baseline: any nodes that keep the stripe safe.

use rand::{SeedableRng, rngs::ChaCha8Rng, seq::SliceRandom};

use crate::{
    shape::Shape,
    topology::{NodeId, Topology},
};

/// The domain of the first node drawn may hold `extra` chunks more than the others.
pub(crate) fn place(topology: &Topology, shape: &Shape, extra: usize, ordinal: u64) -> Vec<NodeId> {
    let mut nodes: Vec<NodeId> = topology.nodes().collect();
    nodes.shuffle(&mut ChaCha8Rng::seed_from_u64(ordinal));
    let mut room = vec![shape.per_domain(); topology.domains().len()];
    room[topology.domain_of(nodes[0]).0] += extra;

    let mut placed = Vec::with_capacity(shape.chunks);
    for node in nodes {
        let domain = topology.domain_of(node);
        if placed.len() < shape.chunks && room[domain.0] > 0 {
            room[domain.0] -= 1;
            placed.push(node);
        }
    }
    placed
}
