//! Where a stripe's rebuilt chunks may go, so that it can still lose any node and its failure domains.

use std::iter;

use itertools::Itertools;
use reweave_codes::{ChunkSet, Code};
use reweave_placement::{DomainId, NodeId, Topology};

use crate::{site::Site, stripe::Damaged};

/// The places that are left for one stripe.
pub(crate) struct Room<'a> {
    site: &'a Site<'a>,
    code: &'a Code,
    /// The chunks that stay where they are, and those that have been given a target.
    placed: Vec<Placed>,
    /// The one domain that may also hold what does not divide among those that may be lost.
    largest: Option<DomainId>,
}

struct Placed {
    index: usize,
    node: NodeId,
}

impl<'a> Room<'a> {
    pub(crate) fn new(site: &'a Site<'a>, stripe: &'a Damaged) -> Self {
        let mut placed = Vec::with_capacity(stripe.nodes.len());
        for (index, &node) in stripe.nodes.iter().enumerate() {
            if !stripe.rebuild.contains(index) {
                placed.push(Placed { index, node });
            }
        }
        let largest = if site.tolerate > 1 {
            largest_domain(site.topology, stripe, &placed)
        } else {
            None
        };
        Self {
            site,
            code: &stripe.code,
            placed,
            largest,
        }
    }

    /// The nodes of `domain` that can be written and hold nothing of the stripe.
    pub(crate) fn free(&self, domain: DomainId) -> impl Iterator<Item = NodeId> + Clone {
        let is_open = |node: NodeId| self.site.writable[node.0] && self.site.to.is_none_or(|only| only == node);
        let is_used = |node: NodeId| self.placed.iter().any(|placed| placed.node == node);
        let nodes = self.site.topology.domain(domain).nodes.iter().copied();
        nodes.filter(move |&node| is_open(node) && !is_used(node))
    }

    /// How many of `chunks` fit in `domain`, whichever of them are chosen.
    pub(crate) fn within(&self, domain: DomainId, chunks: ChunkSet) -> usize {
        let is_here = |placed: &&Placed| self.site.topology.domain_of(placed.node) == domain;
        let held: ChunkSet = self.placed.iter().filter(is_here).map(|placed| placed.index).collect();

        let mut room = self.limit(domain).saturating_sub(held.len()).min(chunks.len());
        // A code that is not MDS survives some losses beyond its tolerance.
        if room < chunks.len() && self.site.tolerate == 1 && self.code.survives(held | chunks) {
            room = chunks.len();
        }
        self.free(domain).take(room).count()
    }

    /// The most chunks that `domain` may hold, whichever they are.
    fn limit(&self, domain: DomainId) -> usize {
        let share = self.code.tolerance() / self.site.tolerate;
        let remainder = self.code.tolerance() % self.site.tolerate;
        if Some(domain) == self.largest {
            share + remainder
        } else {
            share
        }
    }

    /// Every node that could take chunk `index`.
    pub(crate) fn targets(&self, index: usize) -> Vec<NodeId> {
        let has_room = |&domain: &DomainId| self.within(domain, ChunkSet::of(index)) > 0;
        let domains = self.site.domains().filter(has_room);
        domains.flat_map(|domain| self.free(domain)).collect()
    }

    pub(crate) fn take(&mut self, index: usize, node: NodeId) {
        self.placed.push(Placed { index, node });
    }
}

/// The domain with the most of the stripe. The chunks that stay decide, and the lost ones only break ties.
fn largest_domain(topology: &Topology, stripe: &Damaged, staying: &[Placed]) -> Option<DomainId> {
    let extra_votes = staying
        .iter()
        .flat_map(|placed| iter::repeat_n(placed.node, stripe.nodes.len()));
    let votes = stripe.nodes.iter().copied().chain(extra_votes);
    let counts = votes.counts_by(|node| topology.domain_of(node));
    let (domain, _) = counts.into_iter().max_by_key(|&(domain, count)| (count, domain))?;
    Some(domain)
}
