//! One try at reading an extent, and the volumes that it does without.

use std::collections::BTreeSet;

use reweave_types::VolumeId;

use crate::peer::latency::Waits;

pub(super) struct Attempt {
    /// Shared by all attempts of one read.
    pub(super) waits: Waits,
    /// Those that have held up an earlier attempt.
    pub(super) late: BTreeSet<VolumeId>,
}
