//! The widest loss that a code's stripes can be made to survive on a topology.

use reweave_codes::Code;
use serde::{Deserialize, Serialize};

use crate::{
    location::FailureDomain,
    rooms::Rooms,
    shape::{Shape, domain_group_size},
    topology::Topology,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Survival {
    /// The failure domain, or a level above it.
    pub level: FailureDomain,
    /// Why it is not a wider level of which the topology has several places.
    pub shortfall: Option<String>,
}

impl Survival {
    pub fn of(topology: &Topology, code: &Code, tolerate: usize) -> Self {
        let level = Self::level(topology, code, tolerate);
        let missed = topology.levels_above().take_while(|&above| above != level).last();
        Self {
            level,
            shortfall: missed.map(|missed| explain(missed, topology, code, tolerate)),
        }
    }

    /// The same with no words, which is quicker.
    pub fn level(topology: &Topology, code: &Code, tolerate: usize) -> FailureDomain {
        widest_level(topology, &Shape::of(code, tolerate), domain_group_size(code))
    }
}

/// A place that can be lost holds only places that can, so each level below the result is survived too.
pub(crate) fn widest_level(topology: &Topology, shape: &Shape, group_size: Option<usize>) -> FailureDomain {
    let has_room = |&level: &FailureDomain| Rooms::at(level, topology, shape, group_size).total() >= shape.chunks;
    topology.levels_above().find(has_room).unwrap_or(topology.level())
}

fn explain(level: FailureDomain, topology: &Topology, code: &Code, tolerate: usize) -> String {
    let group_size = domain_group_size(code);
    let room = Rooms::at(level, topology, &Shape::of(code, tolerate), group_size).total();
    format!(
        "the loss of a {level} can lose objects: {code} has {} chunks and may have {} in a {level}, but the {} {level}s \
         have room for {room}; add {level}s or nodes, or choose a code with more parity",
        code.chunks(),
        group_size.unwrap_or(code.tolerance()),
        topology.places(level).len(),
    )
}
