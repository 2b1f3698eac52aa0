//! What a job has learnt from its plans that failed.

use std::{collections::BTreeMap, time::Duration};

use reweave_datapath::Fault;
use reweave_types::{StripeId, VolumeId};
use tokio::time::Instant;

const MAX_FAILURES: u8 = 8;
/// How long a volume that failed a plan is used only as a last resort.
const AVOID_FOR: Duration = Duration::from_secs(120);

struct FailedPlans {
    count: u8,
    last_fault: Fault,
}

#[derive(Default)]
pub(super) struct History {
    stripes: BTreeMap<StripeId, FailedPlans>,
    avoided_since: BTreeMap<VolumeId, Instant>,
}

impl History {
    /// Returns how many of the stripe's plans have failed.
    pub(super) fn record_failure(&mut self, stripe: StripeId, fault: &Fault) -> u8 {
        let count = self.stripes.get(&stripe).map_or(0, |failed| failed.count) + 1;
        let last_fault = fault.clone();
        self.stripes.insert(stripe, FailedPlans { count, last_fault });
        count
    }

    pub(super) fn last_fault(&self, stripe: StripeId) -> Option<&Fault> {
        self.stripes.get(&stripe).map(|failed| &failed.last_fault)
    }

    pub(super) fn has_given_up(&self, stripe: StripeId) -> bool {
        self.stripes
            .get(&stripe)
            .is_some_and(|failed| failed.count >= MAX_FAILURES)
    }

    pub(super) fn avoid(&mut self, volumes: Vec<VolumeId>) {
        for volume in volumes {
            self.avoided_since.insert(volume, Instant::now());
        }
    }

    pub(super) fn avoids(&self, volume: VolumeId) -> bool {
        self.avoided_since
            .get(&volume)
            .is_some_and(|since| since.elapsed() < AVOID_FOR)
    }

    /// Those whose time is up count too, until [`Self::stop_avoiding`].
    pub(super) fn avoids_any(&self) -> bool {
        !self.avoided_since.is_empty()
    }

    pub(super) fn stop_avoiding(&mut self) {
        self.avoided_since.clear();
    }
}
