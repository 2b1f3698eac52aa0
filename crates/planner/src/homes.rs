//! The failure domain that each group of a `tamo-barg` stripe belongs in.

use std::cmp::Reverse;

use itertools::Itertools;
use reweave_codes::{ChunkSet, Code};
use reweave_placement::{DomainId, FailureDomain, NodeId, Topology};

/// A chunk and its node.
#[derive(Clone, Copy)]
pub(crate) struct Placed {
    pub(crate) index: usize,
    pub(crate) node: NodeId,
}

pub(crate) struct Homes<'a> {
    topology: &'a Topology,
    groups: &'a [ChunkSet],
    /// No two groups belong in one place at this level.
    survived: FailureDomain,
    /// For each group.
    homes: Vec<Option<DomainId>>,
}

impl<'a> Homes<'a> {
    /// The domain that has the most of a group is its home, if it is large enough and no other group has more there.
    /// So leaving out the chunks that are elsewhere changes no home.
    pub(crate) fn of(
        topology: &'a Topology,
        code: &'a Code,
        tolerate: usize,
        survived: FailureDomain,
        placed: &[Placed],
    ) -> Self {
        // Once the cluster tolerates more, no domain may hold a whole group of its older stripes.
        let groups = if tolerate == 1 { code.domain_groups() } else { &[] };
        let mut homes = Self {
            topology,
            groups,
            survived,
            homes: vec![None; groups.len()],
        };
        let claim = |placed: &Placed| Some((homes.group_of(placed.index)?, topology.domain_of(placed.node)));
        let claims = placed.iter().filter_map(claim).counts();
        for ((group, domain), _) in claims
            .into_iter()
            .sorted_by_key(|&(claim, count)| (Reverse(count), claim))
        {
            if homes.homes[group].is_none() && homes.is_vacant(domain) {
                homes.homes[group] = Some(domain);
            }
        }
        homes
    }

    fn group_of(&self, index: usize) -> Option<usize> {
        self.groups.iter().position(|group| group.contains(index))
    }

    /// Whether a group with no home could make `domain` its own.
    fn is_vacant(&self, domain: DomainId) -> bool {
        let topology = self.topology;
        let a_node_of = |domain: DomainId| topology.domain(domain).nodes[0];
        let is_beside = |&home: &DomainId| topology.shares(self.survived, a_node_of(home), a_node_of(domain));
        let is_large_enough = topology.staying_in(topology.domain(domain)) >= self.groups[0].len();
        is_large_enough && !self.homes.iter().flatten().any(is_beside)
    }

    /// Whether chunk `index` belongs in `domain`, which has so many `free` nodes. In other codes any chunk does.
    pub(crate) fn suits(&self, index: usize, domain: DomainId, free: impl FnOnce() -> usize) -> bool {
        let Some(group) = self.group_of(index) else {
            return true;
        };
        match self.homes[group] {
            Some(home) => home == domain,
            None => self.is_vacant(domain) && free() >= self.groups[group].len(),
        }
    }

    /// The chunks that are away from their group's home, or from a domain that could become it.
    pub(crate) fn strays(&self, placed: &[Placed]) -> ChunkSet {
        let any_is_vacant = || (0..self.topology.domains().len()).any(|at| self.is_vacant(DomainId(at)));
        let strays = |placed: &&Placed| match self.group_of(placed.index).map(|group| self.homes[group]) {
            None => false,
            Some(Some(home)) => home != self.topology.domain_of(placed.node),
            Some(None) => any_is_vacant(),
        };
        placed.iter().filter(strays).map(|placed| placed.index).collect()
    }
}
