//! Turns routes between failure domains into plans, giving each job in a domain to its least busy node.

use std::{cmp::Reverse, iter};

use itertools::Itertools;
use reweave_codes::{ChunkSet, Symbol};
use reweave_placement::{DomainId, FailureDomain, NodeId};

use super::{
    routes::Route,
    task::{Choice, Task},
};
use crate::{
    plan::Plan,
    room::Room,
    site::Site,
    stripe::Damaged,
    tree::{Input, Tree},
};

/// There is a choice for each task, and the tasks of one stripe are next to each other.
pub(crate) fn assign(site: &Site, tasks: &[Task], choices: &[Choice]) -> Vec<Plan> {
    let mut loads = NodeLoads {
        site,
        chunks: vec![0.0; site.topology.nodes().len()],
    };
    let mut plans = Vec::with_capacity(tasks.len());
    let mut choices = choices.iter();
    for of_one_stripe in tasks.chunk_by(|a, b| a.work.at == b.work.at) {
        let mut room = Room::new(site, of_one_stripe[0].work.stripe);
        for (task, choice) in of_one_stripe.iter().zip(&mut choices) {
            plans.extend(loads.plan(task, choice, &mut room));
        }
    }
    plans
}

/// The chunks that each node has been given to read, receive or store so far.
struct NodeLoads<'a> {
    site: &'a Site<'a>,
    chunks: Vec<f64>,
}

/// A domain's sum, whose receiver is not yet in the tree.
struct PendingSum {
    to: DomainId,
    input: Input,
}

impl NodeLoads<'_> {
    fn plan(&mut self, task: &Task, choice: &Choice, room: &mut Room) -> Option<Plan> {
        let route = task.routes.get(choice.route)?;
        let stores = self.pick_targets(task, route, room)?;
        let (_, root) = stores[0];
        let tree = self.build_tree(task, route, choice, root)?;
        Some(Plan {
            stripe: task.work.at,
            stores,
            lanes: vec![tree],
            only: route.only.as_deref().map(<[Symbol]>::to_vec),
        })
    }

    /// The plan's `stores`.
    fn pick_targets(&mut self, task: &Task, route: &Route, room: &mut Room) -> Option<Vec<(usize, NodeId)>> {
        let want = task.work.want;
        let size = task.work.stripe.size;
        let at_root = iter::repeat_n(route.root, want.len() - route.forwards.len());
        let domains = at_root.chain(route.forwards.iter().copied());

        let mut stores = Vec::with_capacity(want.len());
        for (index, domain) in want.iter().zip(domains) {
            let rank = |node: &NodeId| {
                // A larger node has more disks, and must fill no faster than a small one.
                let load = (self.chunks[node.0] + size / 2.0) / self.site.topology.weight(*node);
                // In a zone, it keeps to the racks that the stripe was given.
                let topology = self.site.topology;
                let leaves_rack = !topology.shares(FailureDomain::Rack, *node, task.work.stripe.nodes[index]);
                let adds_rack = leaves_rack && !room.uses(FailureDomain::Rack, *node);
                (leaves_rack, adds_rack, load, self.site.fill[node.0])
            };
            let node = room
                .free(domain)
                .min_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(a.cmp(b)))?;
            room.take(index, node);
            self.chunks[node.0] += size;
            stores.push((index, node));
        }
        Some(stores)
    }

    fn build_tree(&mut self, task: &Task, route: &Route, choice: &Choice, root: NodeId) -> Option<Tree> {
        let stripe = task.work.stripe;
        let topology = self.site.topology;
        let helpers = self.pick_helpers(task, route, root);
        for index in helpers.iter() {
            self.chunks[stripe.nodes[index].0] += stripe.size;
        }

        if route.helpers.is_empty() && task.work.want.len() == 1 && self.is_swamped(root, stripe, helpers) {
            return Some(self.chain_to(root, stripe, helpers));
        }

        // Senders come last in the choice, so going backwards finds each one's inputs finished.
        let mut pending = Vec::new();
        let mut for_root = helpers;
        if !route.sums_in_a_zone {
            for sender in choice.senders.iter().rev() {
                let chunks = self.in_domain(stripe, helpers, route.helpers[sender.helper].domain);
                let mut input = Input::sum(topology, &stripe.nodes, chunks, &|set| self.idlest(stripe, set))?;
                self.receive(input.node, &mut input.tree, &mut pending, stripe.size);
                pending.push(PendingSum { to: sender.to, input });
                for_root = for_root - chunks;
            }
        }

        let mut tree = Tree::gather(topology, &stripe.nodes, for_root, Some(root), &|set| {
            self.idlest(stripe, set)
        });
        self.receive(root, &mut tree, &mut pending, stripe.size);
        Some(tree)
    }

    /// Whether `root` has far more to do than any of `helpers` in its rack, as a node's replacement would.
    fn is_swamped(&self, root: NodeId, stripe: &Damaged, helpers: ChunkSet) -> bool {
        let busiest = helpers
            .iter()
            .map(|index| self.chunks[stripe.nodes[index].0])
            .fold(0.0, f64::max);
        let in_rack = stripe.sharing(self.site.topology, FailureDomain::Rack, helpers, root);
        in_rack == helpers && self.chunks[root.0] > busiest + 2.0 * helpers.len() as f64
    }

    /// The root then receives one chunk, in place of one from each helper.
    fn chain_to(&mut self, root: NodeId, stripe: &Damaged, helpers: ChunkSet) -> Tree {
        let load = |&index: &usize| self.chunks[stripe.nodes[index].0].to_bits();
        let path: Vec<usize> = helpers.iter().sorted_by_key(load).collect();
        let receivers = iter::once(root).chain(path.iter().map(|&index| stripe.nodes[index]));
        for node in receivers.take(path.len()) {
            self.chunks[node.0] += stripe.size;
        }
        Tree::chain(&stripe.nodes, &path)
    }

    /// Adds the sums that are bound for the domain of `node` to its `tree`, and counts all that it then receives.
    fn receive(&mut self, node: NodeId, tree: &mut Tree, pending: &mut Vec<PendingSum>, size: f64) {
        let domain = self.site.topology.domain_of(node);
        let arriving = pending.extract_if(.., |sum| sum.to == domain);
        tree.inputs.extend(arriving.map(|sum| sum.input));
        self.chunks[node.0] += tree.inputs.len() as f64 * size;
    }

    /// The chunks to read: those that the route names, or else as many as it says of each domain.
    fn pick_helpers(&self, task: &Task, route: &Route, root: NodeId) -> ChunkSet {
        if let Some(symbols) = &route.only {
            return symbols.iter().map(|symbol| symbol.chunk).collect();
        }
        let stripe = task.work.stripe;
        let topology = self.site.topology;
        if topology.level() == FailureDomain::Zone && topology.has_racks() && task.work.want.len() == 1 {
            return self.in_fewest_racks(stripe, route, root);
        }

        let readable_in = |domain: DomainId| self.in_domain(stripe, stripe.readable, domain);
        let mut picked = ChunkSet::EMPTY;
        for helper in &route.helpers {
            picked = picked | self.several_idlest(stripe, readable_in(helper.domain), helper.reads);
        }
        let local_reads = stripe.code.data_chunks().saturating_sub(picked.len());
        picked | self.several_idlest(stripe, readable_in(route.root), local_reads)
    }

    /// A zone sends one sum for one chunk however many it reads, so any k in the route's zones will do.
    fn in_fewest_racks(&self, stripe: &Damaged, route: &Route, root: NodeId) -> ChunkSet {
        let topology = self.site.topology;
        let zones = route.helpers.iter().map(|helper| helper.domain).chain([route.root]);
        let candidates: ChunkSet = zones
            .flat_map(|zone| self.in_domain(stripe, stripe.readable, zone).iter())
            .collect();
        let rank = |&index: &usize| {
            let node = stripe.nodes[index];
            let in_rack = stripe.sharing(topology, FailureDomain::Rack, candidates, node);
            let is_remote = !topology.shares(FailureDomain::Rack, node, root);
            (
                is_remote,
                Reverse(in_rack.len()),
                in_rack,
                self.chunks[node.0].to_bits(),
            )
        };
        let nearest = candidates.iter().sorted_by_cached_key(rank);
        nearest.take(stripe.code.data_chunks()).collect()
    }

    fn in_domain(&self, stripe: &Damaged, chunks: ChunkSet, domain: DomainId) -> ChunkSet {
        let is_here = |&index: &usize| self.site.topology.domain_of(stripe.nodes[index]) == domain;
        chunks.iter().filter(is_here).collect()
    }

    fn several_idlest(&self, stripe: &Damaged, chunks: ChunkSet, count: usize) -> ChunkSet {
        if count >= chunks.len() {
            return chunks;
        }
        let mut picked = ChunkSet::EMPTY;
        while picked.len() < count
            && let Some(index) = self.idlest(stripe, chunks - picked)
        {
            picked.insert(index);
        }
        picked
    }

    /// The one of `chunks` whose node has the least to do.
    fn idlest(&self, stripe: &Damaged, chunks: ChunkSet) -> Option<usize> {
        let load = |index: usize| self.chunks[stripe.nodes[index].0];
        chunks.iter().min_by(|&a, &b| load(a).total_cmp(&load(b)))
    }
}
