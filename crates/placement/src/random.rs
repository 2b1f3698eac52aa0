//! The papers' baseline: any nodes that keep the stripe safe.

use rand::{SeedableRng, rngs::ChaCha8Rng, seq::SliceRandom};

use crate::{
    location::FailureDomain,
    rooms::Rooms,
    shape::Shape,
    topology::{NodeId, Topology},
    within::Within,
};

/// A place at the level `survived` can be lost too. The domain of the first node drawn may hold `extra` chunks more
/// than the others.
pub(crate) fn place(
    topology: &Topology,
    shape: &Shape,
    survived: FailureDomain,
    extra: usize,
    ordinal: u64,
) -> Vec<NodeId> {
    let mut nodes: Vec<NodeId> = topology.nodes().collect();
    nodes.shuffle(&mut ChaCha8Rng::seed_from_u64(ordinal));
    let mut domain_room = vec![shape.per_domain(); topology.domains().len()];
    domain_room[topology.domain_of(nodes[0]).0] += extra;
    let mut place_room = vec![shape.tolerance; topology.places(survived).len()];

    let mut placed = Vec::with_capacity(shape.chunks);
    for node in nodes {
        let in_domain = &mut domain_room[topology.domain_of(node).0];
        let in_place = &mut place_room[topology.place_of(survived, node)];
        if placed.len() < shape.chunks && *in_domain > 0 && *in_place > 0 {
            *in_domain -= 1;
            *in_place -= 1;
            placed.push(node);
        }
    }
    placed
}

/// For a code whose `count` groups each fill the room of one of the topology's domains.
pub(crate) fn place_groups(
    topology: &Topology,
    rooms: &Rooms,
    count: usize,
    within: Within,
    ordinal: u64,
) -> Vec<NodeId> {
    let mut rng = ChaCha8Rng::seed_from_u64(ordinal);
    let mut domains: Vec<_> = topology.domain_ids().filter(|&id| rooms.of(id) > 0).collect();
    domains.shuffle(&mut rng);

    let mut placed = Vec::new();
    for &id in &domains[..count] {
        let mut nodes = topology.domain(id).nodes.clone();
        nodes.shuffle(&mut rng);
        placed.extend(within.pick(topology, nodes, rooms.of(id), |_| 0.0));
    }
    placed
}
