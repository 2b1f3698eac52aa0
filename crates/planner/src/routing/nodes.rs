//! Turns routes between failure domains into plans, giving each job in a domain to its least busy node.

use std::iter;

use reweave_codes::{ChunkSet, Symbol};
use reweave_placement::{DomainId, NodeId};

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
        let tree = self.build_tree(task.work.stripe, route, choice, root)?;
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
                (load, self.site.fill[node.0])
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

    fn build_tree(&mut self, stripe: &Damaged, route: &Route, choice: &Choice, root: NodeId) -> Option<Tree> {
        let remote_reads: usize = route.helpers.iter().map(|helper| helper.reads).sum();
        let local_reads = stripe.code.data_chunks().saturating_sub(remote_reads);
        let local = self.pick_helpers(stripe, route, route.root, local_reads);

        // Senders come last in the choice, so going backwards finds each one's inputs finished.
        let mut pending = Vec::new();
        for sender in choice.senders.iter().rev() {
            let helper = route.helpers[sender.helper];
            let chunks = self.pick_helpers(stripe, route, helper.domain, helper.reads);
            let mut input = Input::hub(&stripe.nodes, chunks, self.idlest(stripe, chunks)?);
            self.receive(input.node, &mut input.tree, &mut pending, stripe.size);
            pending.push(PendingSum { to: sender.to, input });
        }

        let mut tree = Tree::star(&stripe.nodes, local);
        self.receive(root, &mut tree, &mut pending, stripe.size);
        Some(tree)
    }

    /// Adds the sums that are bound for the domain of `node` to its `tree`, and counts all that it then receives.
    fn receive(&mut self, node: NodeId, tree: &mut Tree, pending: &mut Vec<PendingSum>, size: f64) {
        let domain = self.site.topology.domain_of(node);
        let arriving = pending.extract_if(.., |sum| sum.to == domain);
        tree.inputs.extend(arriving.map(|sum| sum.input));
        self.chunks[node.0] += tree.inputs.len() as f64 * size;
    }

    /// The chunks to read in `domain`: those that the route names, or else the `count` on the idlest nodes.
    fn pick_helpers(&mut self, stripe: &Damaged, route: &Route, domain: DomainId, count: usize) -> ChunkSet {
        let is_here = |&index: &usize| self.site.topology.domain_of(stripe.nodes[index]) == domain;
        let picked = match &route.only {
            Some(symbols) => symbols.iter().map(|symbol| symbol.chunk).filter(is_here).collect(),
            None => self.several_idlest(stripe, stripe.readable.iter().filter(is_here).collect(), count),
        };
        for index in picked.iter() {
            self.chunks[stripe.nodes[index].0] += stripe.size;
        }
        picked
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
