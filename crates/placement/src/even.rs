//! The rule for topologies that D³ does not fit: each stripe goes where the stripes before it left the least.

use rand::{SeedableRng, rngs::ChaCha8Rng, seq::SliceRandom};

use crate::{DomainId, NodeId, Shape, Topology};

/// The deal starts afresh after this many stripes for each node, which bounds the work of catching up with it.
const PERIOD_PER_NODE: u64 = 240;

/// How many chunks a node may run ahead before evenness outweighs the preferred group sizes, or spreading over a
/// zone's racks.
const SLACK: f64 = 1.5;

pub(crate) struct Even {
    /// The preferred group sizes, largest first.
    groups: Vec<usize>,
    /// Chunks beyond those that go to one of the groups.
    extra: usize,
    /// The sizes are not only preferred.
    exact: bool,
    dealt: u64,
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
    pub(crate) fn new(topology: &Topology, groups: Vec<usize>, extra: usize, exact: bool) -> Self {
        let none = vec![0.0; topology.nodes().len()];
        Self {
            groups,
            extra,
            exact,
            dealt: 0,
            chunks: none.clone(),
            data: none,
            rng: ChaCha8Rng::seed_from_u64(0),
        }
    }

    pub(crate) fn place(&mut self, topology: &Topology, shape: &Shape, ordinal: u64) -> Vec<NodeId> {
        let ordinal = ordinal % (PERIOD_PER_NODE * topology.nodes().len() as u64);
        if ordinal < self.dealt {
            *self = Self::new(topology, std::mem::take(&mut self.groups), self.extra, self.exact);
        }
        while self.dealt < ordinal {
            self.deal(topology, shape);
        }
        self.deal(topology, shape)
    }

    fn deal(&mut self, topology: &Topology, shape: &Shape) -> Vec<NodeId> {
        let lean = &Shape {
            chunks: shape.chunks - self.extra,
            ..shape.clone()
        };
        let (domains, mut counts) = if self.exact {
            (self.fit_groups(topology, lean), self.groups.clone())
        } else {
            let emptiest = self.pick_domains(topology, lean);
            let domains = self.relieve(topology, lean, emptiest);
            let counts = self.share_out(topology, lean, &domains);
            (domains, counts)
        };
        counts[0] += self.extra;
        let mut groups: Vec<_> = domains
            .iter()
            .zip(counts)
            .map(|(&id, count)| self.pick_nodes(topology, id, count))
            .collect();
        // Reads go to data chunks, so those go where there are fewest.
        let data = |node: &NodeId| self.data[node.0] - self.chunks[node.0] * shape.data as f64 / shape.chunks as f64;
        groups
            .iter_mut()
            .for_each(|group| group.sort_by(|a, b| data(a).total_cmp(&data(b))));
        let mean = |group: &[NodeId]| group.iter().map(data).sum::<f64>() / group.len() as f64;
        groups.sort_by(|a, b| mean(a).total_cmp(&mean(b)));
        let placed = groups.concat();
        for (index, node) in placed.iter().enumerate() {
            self.chunks[node.0] += 1.0;
            self.data[node.0] += f64::from(index < shape.data);
        }
        self.dealt += 1;
        placed
    }

    /// A domain's chunks for each node of the mean size, once it has `more`.
    fn fill(&self, topology: &Topology, domain: DomainId, more: f64) -> f64 {
        let nodes = &topology.domain(domain).nodes;
        (nodes.iter().map(|node| self.chunks[node.0]).sum::<f64>() + more) / weight(topology, domain)
    }

    /// For each group in turn, the emptiest domain with room for it.
    fn fit_groups(&mut self, topology: &Topology, shape: &Shape) -> Vec<DomainId> {
        let mut rest: Vec<_> = (0..topology.domains().len()).map(DomainId).collect();
        rest.shuffle(&mut self.rng);
        let pick = |&size: &usize| {
            let fill = |at: usize| self.fill(topology, rest[at], size as f64 / 2.0);
            let roomy = (0..rest.len()).filter(|&at| shape.room(topology.domain(rest[at])) >= size);
            let emptiest = roomy.min_by(|&a, &b| fill(a).total_cmp(&fill(b)))?;
            Some(rest.remove(emptiest))
        };
        self.groups.iter().filter_map(pick).collect()
    }

    /// The emptiest domains that together have room for the stripe.
    fn pick_domains(&mut self, topology: &Topology, shape: &Shape) -> Vec<DomainId> {
        let half = shape.chunks as f64 / self.groups.len() as f64 / 2.0;
        let mut rest: Vec<_> = (0..topology.domains().len())
            .map(DomainId)
            .map(|id| (self.fill(topology, id, half), id))
            .collect();
        rest.shuffle(&mut self.rng);
        rest.sort_by(|a, b| a.0.total_cmp(&b.0));
        let room = |id: DomainId| shape.room(topology.domain(id));
        let mut spare: Vec<usize> = rest.iter().map(|&(_, id)| room(id)).collect();
        spare.sort_unstable_by(|a, b| b.cmp(a));
        let (mut picked, mut held) = (Vec::new(), 0);
        for (_, id) in rest {
            if let Some(at) = spare.iter().position(|&other| other == room(id)) {
                spare.remove(at);
            }
            let Some(after) = self.groups.len().checked_sub(picked.len() + 1) else {
                break;
            };
            if held + room(id) + spare.iter().take(after).sum::<usize>() >= shape.chunks {
                picked.push(id);
                held += room(id);
            }
        }
        picked
    }

    /// A domain with little room pushes chunks onto the others in its stripe, so trading it for a roomier one may
    /// leave the fullest node emptier.
    fn relieve(&self, topology: &Topology, shape: &Shape, picked: Vec<DomainId>) -> Vec<DomainId> {
        let room = |id: DomainId| shape.room(topology.domain(id));
        let all = (0..topology.domains().len()).map(DomainId);
        let mut sets = vec![picked.clone()];
        for at in (0..picked.len()).filter(|&at| room(picked[at]) < self.groups[0]) {
            for other in all
                .clone()
                .filter(|other| !picked.contains(other) && room(*other) > room(picked[at]))
            {
                sets.push([&picked[..at], &[other], &picked[at + 1..]].concat());
            }
        }
        let top = all.map(|id| self.fill(topology, id, 0.0)).fold(0.0, f64::max);
        let strain = |set: &[DomainId]| -> f64 {
            let rise = |(&id, count): (&DomainId, usize)| {
                let level = |more: f64| (self.fill(topology, id, more) - top).exp();
                weight(topology, id) * (level(count as f64) - level(0.0))
            };
            set.iter().zip(self.share_out(topology, shape, set)).map(rise).sum()
        };
        sets.into_iter()
            .min_by(|a, b| strain(a).total_cmp(&strain(b)))
            .unwrap_or(picked)
    }

    /// How many chunks each of `domains` takes.
    fn share_out(&self, topology: &Topology, shape: &Shape, domains: &[DomainId]) -> Vec<usize> {
        let (largest, smallest) = (self.groups[0], self.groups[self.groups.len() - 1]);
        let mut counts = vec![1; domains.len()];
        for _ in domains.len()..shape.chunks {
            let cost = |at: usize| {
                let misfit = f64::from(counts[at] >= largest) - f64::from(counts[at] < smallest);
                self.fill(topology, domains[at], counts[at] as f64 + 0.5) + SLACK * misfit
            };
            let open = (0..domains.len()).filter(|&at| counts[at] < shape.room(topology.domain(domains[at])));
            if let Some(at) = open.min_by(|&a, &b| cost(a).total_cmp(&cost(b))) {
                counts[at] += 1;
            }
        }
        counts
    }

    fn pick_nodes(&mut self, topology: &Topology, domain: DomainId, count: usize) -> Vec<NodeId> {
        let mut nodes = topology.domain(domain).nodes.clone();
        nodes.shuffle(&mut self.rng);
        let rack = |node: NodeId| &topology.member(node).location.rack;
        for next in 0..count {
            let cost = |at: usize| {
                let neighbours = nodes[..next]
                    .iter()
                    .filter(|&&other| rack(other) == rack(nodes[at]))
                    .count();
                (self.chunks[nodes[at].0] + 0.5) / topology.weight(nodes[at]) + SLACK * neighbours as f64
            };
            let best = (next..nodes.len())
                .min_by(|&a, &b| cost(a).total_cmp(&cost(b)))
                .unwrap_or(next);
            nodes.swap(next, best);
        }
        nodes.truncate(count);
        nodes
    }
}
