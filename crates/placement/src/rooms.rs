//! How many chunks of one stripe each zone, rack or node can hold.

use crate::{
    location::FailureDomain,
    shape::Shape,
    topology::{Domain, DomainId, Topology},
};

/// For each place at one level.
#[derive(Clone)]
pub(crate) struct Rooms(Vec<usize>);

impl Rooms {
    /// Of the failure domains, each with at most `limit`.
    pub(crate) fn up_to(topology: &Topology, limit: usize) -> Self {
        let room = |domain| topology.staying_in(domain).min(limit);
        Self(topology.domains().iter().map(room).collect())
    }

    /// Of the places at `level`, which is the failure domain or above it. With a `group_size`, a place takes a whole
    /// group in one of its failure domains, or nothing.
    pub(crate) fn at(level: FailureDomain, topology: &Topology, shape: &Shape, group_size: Option<usize>) -> Self {
        let of_domain = |domain: &Domain| match group_size {
            Some(size) if topology.staying_in(domain) < size => 0,
            Some(size) => size,
            None => topology.staying_in(domain).min(shape.per_domain()),
        };
        if level == topology.level() {
            return Self(topology.domains().iter().map(of_domain).collect());
        }

        let limit = group_size.unwrap_or(shape.tolerance);
        let mut rooms = vec![0; topology.places(level).len()];
        for domain in topology.domains() {
            let room = &mut rooms[topology.place_of(level, domain.nodes[0])];
            *room = limit.min(*room + of_domain(domain));
        }
        Self(rooms)
    }

    pub(crate) fn of(&self, place: DomainId) -> usize {
        self.0[place.0]
    }

    pub(crate) fn total(&self) -> usize {
        self.0.iter().sum()
    }

    pub(crate) fn largest_first(&self) -> Vec<usize> {
        let mut rooms = self.0.clone();
        rooms.sort_unstable_by(|a, b| b.cmp(a));
        rooms
    }

    /// The fewest places that hold so many chunks, if all of them do.
    pub(crate) fn fewest_for(&self, chunks: usize) -> Option<usize> {
        let rooms = self.largest_first();
        (1..=rooms.len()).find(|&count| rooms[..count].iter().sum::<usize>() >= chunks)
    }
}
