//! One try at reading an extent, and the volumes that it does without.

use std::collections::BTreeSet;

use reweave_types::VolumeId;

use crate::{
    members::Members,
    peer::latency::{Responder, Waits},
};

pub(super) struct Attempt {
    /// Shared by all attempts of one read.
    pub(super) waits: Waits,
    /// Those that were known to be slow when it began. Mostly there are none.
    pub(super) slow: Vec<Responder>,
    /// Those that have held up an earlier attempt.
    pub(super) late: BTreeSet<VolumeId>,
}

impl Attempt {
    pub(super) fn avoids(&self, members: &Members, volume: VolumeId) -> bool {
        let covers = |slow: &Responder| {
            let holder = members.holder(volume);
            holder.is_some_and(|node| slow.covers(&Responder::new(members.peer(node), volume)))
        };
        self.late.contains(&volume) || self.slow.iter().any(covers)
    }
}
