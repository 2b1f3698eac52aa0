//! The level above the failure domains, as routes see it. It is zones, or racks where each node is a domain.

use std::cmp::Reverse;

use itertools::Itertools;
use reweave_placement::{DomainId, Topology};

use super::routes::Route;
use crate::stripe::Group;

/// The zone of each failure domain, or nothing if there is no level above them.
pub(super) struct Zones(Vec<usize>);

impl Zones {
    pub(super) fn of(topology: &Topology) -> Self {
        let Some(level) = topology.levels_above().next() else {
            return Self(Vec::new());
        };
        let domains = topology.domains().iter();
        Self(
            domains
                .map(|domain| topology.place_of(level, domain.nodes[0]))
                .collect(),
        )
    }

    pub(super) fn are_several(&self) -> bool {
        !self.0.is_empty()
    }

    pub(super) fn of_domain(&self, domain: DomainId) -> usize {
        self.0[domain.0]
    }

    /// Fills in what a route that rebuilds so many `chunks` does between zones.
    pub(super) fn price(&self, mut route: Route, chunks: usize) -> Route {
        if !self.are_several() {
            return route;
        }
        let home = self.of_domain(route.root);
        let zones = route.helpers.iter().map(|helper| self.of_domain(helper.domain));
        route.sums_in_a_zone = !zones.clone().chain([home]).all_unique();

        for zone in zones.unique().filter(|&zone| zone != home) {
            let helpers = route
                .helpers
                .iter()
                .filter(|helper| self.of_domain(helper.domain) == zone);
            route.across_zones += helpers.map(|helper| helper.sends).sum::<f64>().min(chunks as f64);
        }
        let leaving = route.forwards.iter().filter(|&&to| self.of_domain(to) != home);
        route.across_zones += leaving.count() as f64;
        route
    }

    /// Moves to the front the groups of the root's zone, and of the fewest others that make up `need` chunks with it.
    pub(super) fn put_fewest_first(&self, groups: &mut [&Group], root: DomainId, need: usize) {
        if !self.are_several() {
            return;
        }
        let held_in = |zone: usize| -> usize {
            let there = groups.iter().filter(|group| self.of_domain(group.domain) == zone);
            there.map(|group| group.chunks.len()).sum()
        };
        let home = self.of_domain(root);
        let zones = groups.iter().map(|group| self.of_domain(group.domain)).unique();

        let mut chosen = Vec::new();
        let mut held = 0;
        for zone in zones.sorted_by_key(|&zone| (zone != home, Reverse(held_in(zone)))) {
            if held < need {
                chosen.push(zone);
                held += held_in(zone);
            }
        }
        groups.sort_by_key(|group| !chosen.contains(&self.of_domain(group.domain)));
    }
}
