//! The volumes that are passed over for a while, though they look well, since they have failed a write or a removal.

use std::{collections::BTreeMap, time::Duration};

use reweave_types::VolumeId;
use tokio::time::Instant;

use crate::state::{Health, Presence};

const AVOID_FOR: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Avoided(BTreeMap<VolumeId, Failure>);

struct Failure {
    when: Instant,
    attachment: Option<u64>,
}

impl Avoided {
    /// `health` is from before the call that failed.
    pub(super) fn note(&mut self, health: &Health, volume: VolumeId) {
        let failure = Failure {
            when: Instant::now(),
            attachment: attachment(health, volume),
        };
        self.0.insert(volume, failure);
    }

    /// A volume that has been opened again starts afresh, or a rolling restart would leave none to write to.
    pub(super) fn contains(&self, health: &Health, volume: VolumeId) -> bool {
        let is_current =
            |failure: &Failure| failure.when.elapsed() < AVOID_FOR && failure.attachment == attachment(health, volume);
        self.0.get(&volume).is_some_and(is_current)
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}

fn attachment(health: &Health, volume: VolumeId) -> Option<u64> {
    match health.volumes.get(&volume) {
        Some(Presence::Up(status)) => Some(status.attachment),
        _ => None,
    }
}
