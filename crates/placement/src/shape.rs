//! A code as placement sees it, and how many failure domains its stripes need.

use crate::{
    error::PlacementError,
    topology::{Domain, Topology},
};

/// What placement needs to know of a code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    pub chunks: usize,
    pub data: usize,
    /// Any this many chunks may be lost.
    pub tolerance: usize,
    /// This many failure domains may be lost at once.
    pub tolerate: usize,
    /// How many groups of data chunks have a local parity chunk, or 0.
    pub local_groups: usize,
}

impl Shape {
    /// The most chunks of a stripe that one failure domain may hold.
    pub fn per_domain(&self) -> usize {
        self.tolerance.checked_div(self.tolerate).unwrap_or(0)
    }

    /// Whether any topology could hold such a stripe.
    pub fn check(&self) -> Result<(), PlacementError> {
        if self.per_domain() == 0 {
            Err(PlacementError::Tolerate {
                tolerance: self.tolerance,
                tolerate: self.tolerate,
            })
        } else {
            Ok(())
        }
    }

    /// Each chunk's index, in the order in which they are put into groups: a local group is followed by its parity.
    pub(crate) fn order(&self) -> Vec<usize> {
        let size = self.data / self.local_groups.max(1);
        let mut order = Vec::with_capacity(self.chunks);
        for group in 0..self.local_groups {
            order.extend(group * size..(group + 1) * size);
            order.push(self.data + group);
        }
        order.extend(order.len()..self.chunks);
        order
    }

    /// The same with `count` chunks fewer.
    pub(crate) fn without(&self, count: usize) -> Self {
        Self {
            chunks: self.chunks - count,
            ..self.clone()
        }
    }

    /// How many chunks of a stripe `domain` can hold.
    pub(crate) fn room(&self, domain: &Domain) -> usize {
        self.per_domain().min(domain.nodes.len())
    }

    /// The room of every domain, largest first.
    pub(crate) fn rooms(&self, topology: &Topology) -> Vec<usize> {
        let mut rooms: Vec<usize> = topology.domains().iter().map(|domain| self.room(domain)).collect();
        rooms.sort_unstable_by(|a, b| b.cmp(a));
        rooms
    }

    pub(crate) fn fewest_domains(&self, topology: &Topology) -> Result<usize, PlacementError> {
        self.check()?;
        let rooms = self.rooms(topology);
        (1..=rooms.len())
            .find(|&count| rooms[..count].iter().sum::<usize>() >= self.chunks)
            .ok_or(PlacementError::TooSmall {
                chunks: self.chunks,
                per_domain: self.per_domain(),
                level: topology.level(),
                nodes: topology.nodes().len(),
                domains: rooms.len(),
                room: rooms.iter().sum(),
            })
    }
}

/// The sizes of `count` groups that share `chunks` as evenly as can be, the larger ones first.
pub(crate) fn group_sizes(chunks: usize, count: usize) -> Vec<usize> {
    (0..count)
        .map(|group| chunks / count + usize::from(group < chunks % count))
        .collect()
}

/// How a stripe is cut into groups, one for each failure domain that it lies in.
#[derive(Clone)]
pub(crate) struct Grouping {
    /// Largest first.
    pub(crate) sizes: Vec<usize>,
    /// Chunks beyond those, which go to one of the groups.
    pub(crate) extra: usize,
}
