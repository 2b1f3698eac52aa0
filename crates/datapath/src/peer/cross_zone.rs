//! Counts the bytes of chunks that this process has had sent between zones.

use prometheus::{IntCounter, IntCounterVec, Opts, Registry};
use reweave_volume::Purpose;

/// Why bytes crossed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    Upload,
    Read,
    /// A repair or a scrub.
    Repair,
    /// A drain, a rebalance or a compaction.
    Move,
}

/// Of bytes that are written for this purpose.
impl From<Purpose> for Cause {
    fn from(purpose: Purpose) -> Self {
        match purpose {
            Purpose::Upload => Self::Upload,
            Purpose::Rebuild => Self::Repair,
            Purpose::Reclaim => Self::Move,
        }
    }
}

const LABELS: [&str; 4] = ["upload", "read", "repair", "move"];

pub struct CrossZone {
    family: IntCounterVec,
    /// In the order of the causes.
    counters: [IntCounter; LABELS.len()],
}

impl CrossZone {
    pub(super) fn new() -> Self {
        let help = "Bytes of chunks sent between zones: for an upload, a read, a repair or a move.";
        let family = IntCounterVec::new(Opts::new("reweave_cross_zone_bytes_total", help), &["cause"]);
        let family = family.expect("the name and the label are valid");
        Self {
            counters: LABELS.map(|cause| family.with_label_values(&[cause])),
            family,
        }
    }

    pub fn register(&self, registry: &Registry) -> prometheus::Result<()> {
        registry.register(Box::new(self.family.clone()))
    }

    pub fn add(&self, cause: Cause, bytes: u64) {
        self.counters[cause as usize].inc_by(bytes);
    }
}
