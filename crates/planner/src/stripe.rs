//! What a planner is given, and the questions that every method asks of it.

use itertools::Itertools;
use reweave_codes::{ChunkSet, Code};
use reweave_placement::{DomainId, NodeId, Topology};

use crate::Speeds;

/// The cluster as a planner sees it.
#[derive(Clone, Debug)]
pub struct Site<'a> {
    pub topology: &'a Topology,
    /// For each node, whether it can take a rebuilt chunk.
    pub writable: Vec<bool>,
    /// For each node, how full it is. Of equally busy targets the emptiest is chosen.
    pub fill: Vec<f64>,
    /// For each failure domain, the speed of its uplink in any one unit.
    pub uplinks: Vec<f64>,
    /// Links' speeds, where they are known.
    pub speeds: Option<Speeds>,
    /// How many failure domains a stripe must be able to lose at once.
    pub tolerate: usize,
    /// The one node that takes every rebuilt chunk, if they are not to be scattered.
    pub to: Option<NodeId>,
}

impl<'a> Site<'a> {
    /// Equal, empty nodes and equal uplinks. All but `failed` can take chunks.
    pub fn new(topology: &'a Topology, failed: &[NodeId]) -> Self {
        Self {
            topology,
            writable: topology.nodes().map(|node| !failed.contains(&node)).collect(),
            fill: vec![0.0; topology.nodes().len()],
            uplinks: vec![1.0; topology.domains().len()],
            speeds: None,
            tolerate: 1,
            to: None,
        }
    }

    pub fn with_speeds(self, speeds: Speeds) -> Self {
        Self {
            uplinks: speeds.uplinks(self.topology),
            speeds: Some(speeds),
            ..self
        }
    }

    pub(crate) fn domains(&self) -> impl Iterator<Item = DomainId> + Clone + use<> {
        (0..self.topology.domains().len()).map(DomainId)
    }
}

/// A stripe with chunks to rebuild.
#[derive(Clone, Debug)]
pub struct Damaged {
    pub code: Code,
    /// The node of each chunk.
    pub nodes: Vec<NodeId>,
    pub readable: ChunkSet,
    /// A chunk that is neither readable nor to be rebuilt may come back, so it keeps its place.
    pub rebuild: ChunkSet,
    /// The length of a chunk, where a full one is 1.
    pub size: f64,
}

/// The readable chunks of a stripe in one failure domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Group {
    pub(crate) domain: DomainId,
    pub(crate) chunks: ChunkSet,
}

impl Damaged {
    /// A full stripe on `nodes` that lost what it had on `failed`.
    pub fn without(code: &Code, nodes: &[NodeId], failed: &[NodeId]) -> Self {
        let rebuild: ChunkSet = (0..nodes.len())
            .filter(|&index| failed.contains(&nodes[index]))
            .collect();
        Self {
            code: code.clone(),
            nodes: nodes.to_vec(),
            readable: code.all() - rebuild,
            rebuild,
            size: 1.0,
        }
    }

    /// The same stripe with the `unwanted` chunks unreadable, as far as it can do without them.
    pub fn avoiding(mut self, unwanted: impl Fn(usize) -> bool) -> Self {
        for index in (self.readable - self.rebuild).iter().filter(|&index| unwanted(index)) {
            let without = self.readable - ChunkSet::of(index);
            self.readable = if self.code.can_rebuild(without, self.rebuild) {
                without
            } else {
                self.readable
            };
        }
        self
    }

    /// Largest first, and otherwise in the order of their domains.
    pub(crate) fn groups(&self, topology: &Topology) -> Vec<Group> {
        let mut groups: Vec<Group> = Vec::with_capacity(self.nodes.len());
        for index in self.readable.iter() {
            let domain = topology.domain_of(self.nodes[index]);
            match groups.iter_mut().find(|group| group.domain == domain) {
                Some(group) => group.chunks.insert(index),
                None => groups.push(Group {
                    domain,
                    chunks: ChunkSet::of(index),
                }),
            }
        }
        groups.sort_unstable_by_key(|group| (std::cmp::Reverse(group.chunks.len()), group.domain));
        groups
    }

    /// The chunks that a code needs of `order` to rebuild `want`, taking earlier ones first.
    pub(crate) fn needed(&self, order: impl IntoIterator<Item = usize>, want: ChunkSet) -> Option<ChunkSet> {
        if self.code.is_mds() {
            let chunks: ChunkSet = order.into_iter().take(self.code.data_chunks()).collect();
            return (chunks.len() == self.code.data_chunks()).then_some(chunks);
        }
        // Rising indexes find a local group, which reads fewer.
        let (order, want): (Vec<usize>, _) = (order.into_iter().collect(), self.code.symbols_of(want.iter()));
        let offers = [
            self.code.symbols_of(order.iter().copied()),
            self.code.symbols_of(order.iter().copied().collect::<ChunkSet>().iter()),
        ];
        let recipe = offers
            .iter()
            .filter_map(|have| self.code.recipe(have, &want))
            .min_by_key(|recipe| recipe.reads.len())?;
        Some(recipe.reads.iter().map(|symbol| symbol.chunk).collect())
    }
}

/// Where a stripe's rebuilt chunks may go, so that it can still lose any node and its failure domains.
pub(crate) struct Room<'a> {
    site: &'a Site<'a>,
    code: &'a Code,
    /// The chunks that stay where they are, and those that have been given a target.
    placed: Vec<(usize, NodeId)>,
    /// The one domain that may also hold what does not divide among those that may be lost.
    largest: Option<DomainId>,
}

impl<'a> Room<'a> {
    pub(crate) fn new(site: &'a Site<'a>, stripe: &'a Damaged) -> Self {
        let placed = stripe
            .nodes
            .iter()
            .copied()
            .enumerate()
            .filter(|&(index, _)| !stripe.rebuild.contains(index));
        // The chunks that stay decide, and the lost ones only break ties.
        let weights = stripe.nodes.iter().copied().chain(
            placed
                .clone()
                .flat_map(|(_, node)| std::iter::repeat_n(node, stripe.nodes.len())),
        );
        let largest = (site.tolerate > 1).then(|| {
            weights
                .map(|node| site.topology.domain_of(node))
                .counts()
                .into_iter()
                .max_by_key(|&(domain, count)| (count, domain))
        });
        Self {
            site,
            code: &stripe.code,
            placed: placed.collect(),
            largest: largest.flatten().map(|(domain, _)| domain),
        }
    }

    /// The nodes of `domain` that can be written and hold nothing of the stripe.
    pub(crate) fn free(&self, domain: DomainId) -> impl Iterator<Item = NodeId> + Clone {
        let open = |node: NodeId| self.site.writable[node.0] && self.site.to.is_none_or(|only| only == node);
        let nodes = self.site.topology.domain(domain).nodes.iter().copied();
        nodes.filter(move |&node| open(node) && self.placed.iter().all(|&(_, other)| other != node))
    }

    /// How many of `chunks` fit in `domain`, whichever of them are chosen.
    pub(crate) fn within(&self, domain: DomainId, chunks: ChunkSet) -> usize {
        let here = self
            .placed
            .iter()
            .filter(|&&(_, node)| self.site.topology.domain_of(node) == domain);
        let held: ChunkSet = here.map(|&(index, _)| index).collect();
        let (tolerance, tolerate) = (self.code.tolerance(), self.site.tolerate);
        let most = tolerance / tolerate
            + if Some(domain) == self.largest {
                tolerance % tolerate
            } else {
                0
            };
        let mut room = most.saturating_sub(held.len()).min(chunks.len());
        if room < chunks.len() && self.site.tolerate == 1 && self.code.survives(held | chunks) {
            room = chunks.len();
        }
        self.free(domain).take(room).count()
    }

    /// Every node that could take chunk `index`.
    pub(crate) fn targets(&self, index: usize) -> Vec<NodeId> {
        let roomy = self
            .site
            .domains()
            .filter(|&domain| self.within(domain, ChunkSet::of(index)) > 0);
        roomy.flat_map(|domain| self.free(domain)).collect()
    }

    pub(crate) fn take(&mut self, index: usize, node: NodeId) {
        self.placed.push((index, node));
    }
}
