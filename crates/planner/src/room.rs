//! Where a stripe's rebuilt chunks may go, so that it can still lose any node and its failure domains, and where they
//! had best go, so that it can lose a zone too and its groups stay whole.

use std::{cmp::Reverse, iter};

use itertools::Itertools;
use reweave_codes::{ChunkSet, Code};
use reweave_placement::{DomainId, FailureDomain, NodeId, Survival, Topology};

use crate::{
    homes::{Homes, Placed},
    site::Site,
    stripe::Damaged,
};

/// The places that are left for one stripe.
pub(crate) struct Room<'a> {
    site: &'a Site<'a>,
    code: &'a Code,
    /// The chunks that stay where they are, and those that have been given a target.
    placed: Vec<Placed>,
    /// The one domain that may also hold what does not divide among those that may be lost.
    largest: Option<DomainId>,
    /// The widest level at which the stripe can be made to survive a loss.
    survived: FailureDomain,
}

/// What is wrong with a node for a chunk, the gravest first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Flaws {
    /// The stripe could not lose the node, or its failure domain. No target has this one.
    pub(crate) weakens: bool,
    /// It could not lose the node's place at a wider level.
    exposes: bool,
    /// The rest of the chunk's group belongs elsewhere.
    strays: bool,
}

impl<'a> Room<'a> {
    pub(crate) fn new(site: &'a Site<'a>, stripe: &'a Damaged) -> Self {
        let placed = stripe.placed(stripe.code.all() - stripe.rebuild);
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
            survived: Survival::level(site.topology, &stripe.code, site.tolerate),
        }
    }

    /// The nodes of `domain` that can be written and hold nothing of the stripe.
    pub(crate) fn free(&self, domain: DomainId) -> impl Iterator<Item = NodeId> + Clone {
        let is_open = |node: NodeId| self.site.writable[node.0] && self.site.to.is_none_or(|only| only == node);
        let nodes = self.site.topology.domain(domain).nodes.iter().copied();
        nodes.filter(move |&node| is_open(node) && !self.uses(FailureDomain::Node, node))
    }

    /// Whether the stripe has a chunk in the node's place at `level`.
    pub(crate) fn uses(&self, level: FailureDomain, node: NodeId) -> bool {
        !self.held_with(level, node).is_empty()
    }

    fn held_with(&self, level: FailureDomain, node: NodeId) -> ChunkSet {
        let is_here = |placed: &&Placed| self.site.topology.shares(level, placed.node, node);
        self.placed.iter().filter(is_here).map(|placed| placed.index).collect()
    }

    fn a_node_of(&self, domain: DomainId) -> NodeId {
        self.site.topology.domain(domain).nodes[0]
    }

    /// How many of `chunks` fit in `domain`, whichever of them are chosen.
    pub(crate) fn within(&self, domain: DomainId, chunks: ChunkSet) -> usize {
        self.free(domain).take(self.bearable(domain, chunks)).count()
    }

    /// The same if it had nodes enough.
    fn bearable(&self, domain: DomainId, chunks: ChunkSet) -> usize {
        let held = self.held_with(self.site.topology.level(), self.a_node_of(domain));
        let room = self.limit(domain).saturating_sub(held.len());
        // A code that is not MDS survives some losses beyond its tolerance.
        if room >= chunks.len() || (self.site.tolerate == 1 && self.code.survives(held | chunks)) {
            return chunks.len();
        }
        room
    }

    /// The most chunks that `domain` may hold, whichever they are.
    fn limit(&self, domain: DomainId) -> usize {
        let share = self.code.tolerance() / self.site.tolerate;
        let remainder = self.code.tolerance() % self.site.tolerate;
        if Some(domain) != self.largest {
            return share;
        }
        let domains = self
            .placed
            .iter()
            .map(|placed| self.site.topology.domain_of(placed.node));
        let elsewhere = domains.filter(|&other| other != domain).counts().into_values();
        let taken: usize = elsewhere.map(|held| held.saturating_sub(share)).sum();
        share + remainder.saturating_sub(taken)
    }

    /// How many of `chunks` each domain may take. Together they overfill no zone unless they must. `turn` breaks ties.
    pub(crate) fn shares(&self, chunks: ChunkSet, turn: usize) -> Vec<usize> {
        let rooms: Vec<usize> = self.site.domains().map(|domain| self.within(domain, chunks)).collect();
        if self.survived == self.site.topology.level() {
            return rooms;
        }

        // A zone's room goes first to the domains that have the most of the stripe.
        let mut domains: Vec<DomainId> = self.site.domains().collect();
        domains.rotate_left(turn % rooms.len());
        let held_in = |domain: DomainId| self.held_with(self.site.topology.level(), self.a_node_of(domain));
        domains.sort_by_cached_key(|&domain| Reverse(held_in(domain).len()));

        let mut shares = vec![0; rooms.len()];
        let mut given = vec![0; self.site.topology.nodes().len()];
        for &domain in &domains {
            let node = self.a_node_of(domain);
            let place = self.site.topology.place_of(self.survived, node);
            let spare = self.spare_with(node);
            shares[domain.0] = if spare >= chunks.len() {
                rooms[domain.0]
            } else {
                rooms[domain.0].min(spare - given[place])
            };
            given[place] += shares[domain.0];
        }

        // A stripe that lacks a chunk is worse off than one that cannot lose a zone.
        match shares.iter().sum() {
            0 => rooms,
            safe => {
                let mut lacking = chunks.len().saturating_sub(safe);
                for domain in domains {
                    let more = lacking.min(rooms[domain.0] - shares[domain.0]);
                    shares[domain.0] += more;
                    lacking -= more;
                }
                shares
            }
        }
    }

    /// How many more chunks the node's place at the widest level could lose.
    fn spare_with(&self, node: NodeId) -> usize {
        let held = self.held_with(self.survived, node);
        self.code.tolerance().saturating_sub(held.len())
    }

    fn homes(&self) -> Homes<'a> {
        Homes::of(
            self.site.topology,
            self.code,
            self.site.tolerate,
            self.survived,
            &self.placed,
        )
    }

    pub(crate) fn flaws(&self, index: usize, node: NodeId) -> Flaws {
        let domain = self.site.topology.domain_of(node);
        Flaws {
            weakens: self.uses(FailureDomain::Node, node) || self.bearable(domain, ChunkSet::of(index)) == 0,
            ..self.lesser_flaws(&self.homes(), index, domain)
        }
    }

    fn lesser_flaws(&self, homes: &Homes, index: usize, domain: DomainId) -> Flaws {
        let is_wider = self.survived != self.site.topology.level();
        let in_place = || self.held_with(self.survived, self.a_node_of(domain)) | ChunkSet::of(index);
        Flaws {
            weakens: false,
            exposes: is_wider && !self.code.survives(in_place()),
            strays: !homes.suits(index, domain, || self.free(domain).count()),
        }
    }

    /// The domains that could take chunk `index`, and have the least flaws.
    pub(crate) fn best_domains(&self, index: usize) -> Vec<DomainId> {
        let homes = self.homes();
        let has_room = |&domain: &DomainId| self.within(domain, ChunkSet::of(index)) > 0;
        let domains = self.site.domains().filter(has_room);
        domains.min_set_by_key(|&domain| self.lesser_flaws(&homes, index, domain))
    }

    /// The free nodes of those.
    pub(crate) fn targets(&self, index: usize) -> Vec<NodeId> {
        let domains = self.best_domains(index).into_iter();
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
