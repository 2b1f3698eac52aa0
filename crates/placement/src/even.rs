//! The rule for topologies that D³ does not fit: each stripe goes where the stripes before it left the least.

use std::cmp::Reverse;

use rand::{SeedableRng, rngs::ChaCha8Rng, seq::SliceRandom};

use crate::{
    rooms::Rooms,
    shape::{Grouping, Shape},
    topology::{DomainId, NodeId, Topology},
    within::Within,
};

/// The deal starts afresh after this many stripes for each node, which bounds the work of catching up with it.
const PERIOD_PER_NODE: u64 = 240;

/// How many chunks a node may run ahead before evenness outweighs the preferred group sizes.
const SLACK: f64 = 1.5;

pub(crate) struct Even {
    grouping: Grouping,
    /// Whether the groups' sizes are required, or only preferred.
    exact_sizes: bool,
    rooms: Rooms,
    within: Within,
    /// The stripes so far.
    dealt: u64,
    /// Each node's chunks so far, and how many of those are data.
    chunks: Vec<f64>,
    data: Vec<f64>,
    rng: ChaCha8Rng,
}

fn weight(topology: &Topology, domain: DomainId) -> f64 {
    topology
        .domain(domain)
        .nodes
        .iter()
        .map(|&node| topology.weight(node))
        .sum()
}

impl Even {
    pub(crate) fn new(
        topology: &Topology,
        grouping: Grouping,
        exact_sizes: bool,
        rooms: Rooms,
        within: Within,
    ) -> Self {
        Self {
            grouping,
            exact_sizes,
            rooms,
            within,
            dealt: 0,
            chunks: vec![0.0; topology.nodes().len()],
            data: vec![0.0; topology.nodes().len()],
            rng: ChaCha8Rng::seed_from_u64(0),
        }
    }

    pub(crate) fn place(&mut self, topology: &Topology, shape: &Shape, ordinal: u64) -> Vec<NodeId> {
        let ordinal = ordinal % (PERIOD_PER_NODE * topology.nodes().len() as u64);
        if ordinal < self.dealt {
            *self = Self::new(
                topology,
                self.grouping.clone(),
                self.exact_sizes,
                self.rooms.clone(),
                self.within,
            );
        }
        while self.dealt < ordinal {
            self.deal(topology, shape);
        }
        self.deal(topology, shape)
    }

    fn deal(&mut self, topology: &Topology, shape: &Shape) -> Vec<NodeId> {
        let without_extra = shape.without(self.grouping.extra);
        let domains;
        let mut counts;
        if self.exact_sizes {
            domains = self.fit_groups(topology);
            counts = self.grouping.sizes.clone();
        } else {
            let emptiest = self.pick_domains(topology, &without_extra);
            domains = self.trade_for_roomier(topology, &without_extra, emptiest);
            counts = self.share_out(topology, &without_extra, &domains);
        }
        counts[0] += self.grouping.extra;

        let mut groups = Vec::with_capacity(domains.len());
        for (&domain, count) in domains.iter().zip(counts) {
            groups.push(self.pick_nodes(topology, domain, count));
        }
        let placed = self.order_for_data(shape, groups);

        for (index, node) in shape.order().into_iter().zip(&placed) {
            self.chunks[node.0] += 1.0;
            if index < shape.data {
                self.data[node.0] += 1.0;
            }
        }
        self.dealt += 1;
        placed
    }

    /// Reads go to data chunks, which come first, so the groups and nodes that have the fewest of those go first.
    fn order_for_data(&self, shape: &Shape, mut groups: Vec<Vec<NodeId>>) -> Vec<NodeId> {
        let surplus = |node: &NodeId| self.data[node.0] - self.chunks[node.0] * shape.data as f64 / shape.chunks as f64;
        for group in &mut groups {
            group.sort_by(|a, b| surplus(a).total_cmp(&surplus(b)));
        }
        let mean_surplus = |group: &[NodeId]| group.iter().map(surplus).sum::<f64>() / group.len() as f64;
        groups.sort_by(|a, b| mean_surplus(a).total_cmp(&mean_surplus(b)));
        // Local groups are cut where D³ cuts them, so that a repair costs the same by either rule.
        if shape.local_groups > 0 {
            groups.sort_by_key(|group| Reverse(group.len()));
        }
        groups.concat()
    }

    /// A domain's chunks for each node of the mean size, once it has `more`.
    fn fill(&self, topology: &Topology, domain: DomainId, more: f64) -> f64 {
        let nodes = &topology.domain(domain).nodes;
        (nodes.iter().map(|node| self.chunks[node.0]).sum::<f64>() + more) / weight(topology, domain)
    }

    /// For each group in turn, the emptiest domain with room for it.
    fn fit_groups(&mut self, topology: &Topology) -> Vec<DomainId> {
        let mut rest: Vec<_> = topology.domain_ids().collect();
        rest.shuffle(&mut self.rng);

        let mut picked = Vec::new();
        for &size in &self.grouping.sizes {
            let fill = |at: usize| self.fill(topology, rest[at], size as f64 / 2.0);
            let with_room = (0..rest.len()).filter(|&at| self.rooms.of(rest[at]) >= size);
            if let Some(emptiest) = with_room.min_by(|&a, &b| fill(a).total_cmp(&fill(b))) {
                picked.push(rest.remove(emptiest));
            }
        }
        picked
    }

    /// The emptiest domains that together have room for the stripe.
    fn pick_domains(&mut self, topology: &Topology, shape: &Shape) -> Vec<DomainId> {
        struct Candidate {
            id: DomainId,
            fill: f64,
        }
        let groups = self.grouping.sizes.len();
        let half_a_group = shape.chunks as f64 / groups as f64 / 2.0;
        let candidate = |id: DomainId| Candidate {
            id,
            fill: self.fill(topology, id, half_a_group),
        };
        let mut candidates: Vec<Candidate> = topology.domain_ids().map(candidate).collect();
        candidates.shuffle(&mut self.rng);
        candidates.sort_by(|a, b| a.fill.total_cmp(&b.fill));

        // A domain is taken if the roomiest of those after it could still complete the stripe.
        let mut later_rooms = self.rooms.largest_first();
        let mut picked = Vec::new();
        let mut picked_room = 0;
        for Candidate { id, .. } in candidates {
            if picked.len() == groups {
                break;
            }
            let room = self.rooms.of(id);
            if let Some(at) = later_rooms.iter().position(|&other| other == room) {
                later_rooms.remove(at);
            }
            let still_to_pick = groups - picked.len() - 1;
            let room_to_come: usize = later_rooms.iter().take(still_to_pick).sum();
            if picked_room + room + room_to_come >= shape.chunks {
                picked.push(id);
                picked_room += room;
            }
        }
        picked
    }

    /// A domain with little room pushes chunks onto the others in its stripe, so trading it for a roomier one may
    /// leave the fullest node emptier.
    fn trade_for_roomier(&self, topology: &Topology, shape: &Shape, picked: Vec<DomainId>) -> Vec<DomainId> {
        let room = |id: DomainId| self.rooms.of(id);
        let mut sets = vec![picked.clone()];
        for (at, &small) in picked.iter().enumerate() {
            if room(small) >= self.grouping.sizes[0] {
                continue;
            }
            for other in topology.domain_ids() {
                if !picked.contains(&other) && room(other) > room(small) {
                    let mut set = picked.clone();
                    set[at] = other;
                    sets.push(set);
                }
            }
        }

        // A domain's penalty grows exponentially with its fill, so the fullest count the most.
        let fullest = topology
            .domain_ids()
            .map(|id| self.fill(topology, id, 0.0))
            .fold(0.0, f64::max);
        let added_penalty = |id: DomainId, count: usize| {
            let penalty = |more: f64| (self.fill(topology, id, more) - fullest).exp();
            weight(topology, id) * (penalty(count as f64) - penalty(0.0))
        };
        let cost = |set: &[DomainId]| -> f64 {
            let counts = self.share_out(topology, shape, set);
            set.iter()
                .zip(counts)
                .map(|(&id, count)| added_penalty(id, count))
                .sum()
        };
        sets.into_iter()
            .min_by(|a, b| cost(a).total_cmp(&cost(b)))
            .unwrap_or(picked)
    }

    /// How many chunks each of `domains` takes.
    fn share_out(&self, topology: &Topology, shape: &Shape, domains: &[DomainId]) -> Vec<usize> {
        let sizes = &self.grouping.sizes;
        let largest = sizes[0];
        let smallest = sizes[sizes.len() - 1];
        let mut counts = vec![1; domains.len()];
        for _ in domains.len()..shape.chunks {
            let cost = |at: usize| {
                let misfit = f64::from(counts[at] >= largest) - f64::from(counts[at] < smallest);
                self.fill(topology, domains[at], counts[at] as f64 + 0.5) + SLACK * misfit
            };
            let open = (0..domains.len()).filter(|&at| counts[at] < self.rooms.of(domains[at]));
            if let Some(at) = open.min_by(|&a, &b| cost(a).total_cmp(&cost(b))) {
                counts[at] += 1;
            }
        }
        counts
    }

    fn pick_nodes(&mut self, topology: &Topology, domain: DomainId, count: usize) -> Vec<NodeId> {
        let mut nodes = topology.domain(domain).nodes.clone();
        nodes.shuffle(&mut self.rng);
        let load = |node: NodeId| (self.chunks[node.0] + 0.5) / topology.weight(node);
        self.within.pick(topology, nodes, count, load)
    }
}
