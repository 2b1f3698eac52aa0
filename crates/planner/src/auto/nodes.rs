//! Turns routes between failure domains into plans, giving each job in a domain to its least busy node.

use reweave_codes::ChunkSet;
use reweave_placement::{DomainId, NodeId};

use super::{Task, balance::Choice, routes::Route};
use crate::{Damaged, Plan, Site, plan::Hop, stripe::Room};

/// The chunks that each node has been given to read, receive or store so far.
struct Busy<'a> {
    site: &'a Site<'a>,
    chunks: Vec<f64>,
}

pub(super) fn assign(site: &Site, tasks: &[Task], choices: &[Choice]) -> Vec<Plan> {
    let mut busy = Busy {
        site,
        chunks: vec![0.0; site.topology.nodes().len()],
    };
    let mut plans = Vec::with_capacity(tasks.len());
    let mut choices = choices.iter();
    for siblings in tasks.chunk_by(|a, b| a.work.at == b.work.at) {
        let mut room = Room::new(site, siblings[0].work.stripe);
        plans.extend(
            siblings
                .iter()
                .zip(&mut choices)
                .filter_map(|(task, choice)| busy.plan(task, choice, &mut room)),
        );
    }
    plans
}

impl Busy<'_> {
    fn plan(&mut self, task: &Task, choice: &Choice, room: &mut Room) -> Option<Plan> {
        let (stripe, route) = (task.work.stripe, task.routes.get(choice.route)?);
        let at_root = std::iter::repeat_n(route.root, task.work.want.len() - route.forwards.len());
        let mut stores = Vec::with_capacity(task.work.want.len());
        for (index, domain) in task.work.want.iter().zip(at_root.chain(route.forwards.iter().copied())) {
            // A larger node has more disks, and must fill no faster than a small one.
            let load = |node: NodeId| (self.chunks[node.0] + stripe.size / 2.0) / self.site.topology.weight(node);
            let rank = |node: &NodeId| (load(*node), self.site.fill[node.0]);
            let node = room
                .free(domain)
                .min_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(a.cmp(b)))?;
            room.take(index, node);
            self.chunks[node.0] += stripe.size;
            stores.push((index, node));
        }

        let remote: usize = route.helpers.iter().map(|helper| helper.reads).sum();
        let local = self.pick(
            stripe,
            route,
            route.root,
            stripe.code.data_chunks().saturating_sub(remote),
        );
        // Senders come last in the choice, so going backwards finds each one's inputs finished.
        let mut waiting: Vec<(DomainId, (NodeId, Hop))> = Vec::new();
        let gather = |busy: &mut Self, waiting: &mut Vec<_>, domain: DomainId, node: NodeId, mut hop: Hop| {
            hop.inputs
                .extend(waiting.extract_if(.., |(to, _)| *to == domain).map(|(_, input)| input));
            busy.chunks[node.0] += hop.inputs.len() as f64 * stripe.size;
            hop
        };
        for &(at, to) in choice.sends.iter().rev() {
            let helper = route.helpers[at];
            let chunks = self.pick(stripe, route, helper.domain, helper.reads);
            let (node, hop) = Hop::hub(&stripe.nodes, chunks, self.idlest(stripe, chunks)?);
            let hop = gather(self, &mut waiting, helper.domain, node, hop);
            waiting.push((to, (node, hop)));
        }
        let tree = gather(
            self,
            &mut waiting,
            route.root,
            stores[0].1,
            Hop::star(&stripe.nodes, local),
        );
        Some(Plan {
            stripe: task.work.at,
            stores,
            lanes: vec![tree],
            only: route.only.as_deref().map(<[_]>::to_vec),
        })
    }

    /// The chunks to read in `domain`: those that the route names, or else the `count` on the idlest nodes.
    fn pick(&mut self, stripe: &Damaged, route: &Route, domain: DomainId, count: usize) -> ChunkSet {
        let here = |&index: &usize| self.site.topology.domain_of(stripe.nodes[index]) == domain;
        let picked = match &route.only {
            Some(symbols) => symbols.iter().map(|symbol| symbol.chunk).filter(here).collect(),
            None => {
                let all: ChunkSet = stripe.readable.iter().filter(here).collect();
                let next = |picked: ChunkSet, _| picked | self.idlest(stripe, all - picked).into_iter().collect();
                if count >= all.len() {
                    all
                } else {
                    (0..count).fold(ChunkSet::EMPTY, next)
                }
            }
        };
        picked
            .iter()
            .for_each(|index| self.chunks[stripe.nodes[index].0] += stripe.size);
        picked
    }

    fn idlest(&self, stripe: &Damaged, chunks: ChunkSet) -> Option<usize> {
        chunks
            .iter()
            .min_by(|&a, &b| self.chunks[stripe.nodes[a].0].total_cmp(&self.chunks[stripe.nodes[b].0]))
    }
}
