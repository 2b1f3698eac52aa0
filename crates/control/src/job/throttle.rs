//! Holds all jobs together to a rate on each uplink, and the others behind repair.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use reweave_types::Rate;
use tokio::time::{Instant, sleep};

use super::{
    model::{JobKind, Phase},
    queue::{Handle, Queue},
    resource::Resource,
};
use crate::{archive::Limiter, policy::SharedPolicy};

/// How much unused time a link may save up. What is saved leaves in one burst, ahead of clients.
const BURST: Duration = Duration::from_millis(5);
/// A wait is cut short after this, in case the limit has changed.
const LOOK_AGAIN: Duration = Duration::from_millis(50);
/// Bytes a second. All the files that are under way at once must still arrive before their nodes give up on them.
const LEAST_FOR_ARCHIVE: u64 = 2 << 20;

/// Bytes that are about to go over a link.
pub(super) struct Charge {
    pub(super) link: Resource,
    pub(super) bytes: f64,
}

pub(crate) struct Throttle {
    policy: SharedPolicy,
    queue: Arc<Queue>,
    limiter: RateLimiter,
    /// The archive's transfers take turns, which spreads them over the racks.
    archive_turn: tokio::sync::Mutex<()>,
}

impl Throttle {
    pub(crate) fn new(policy: &SharedPolicy, queue: &Arc<Queue>) -> Self {
        Self {
            policy: policy.clone(),
            queue: queue.clone(),
            limiter: RateLimiter::default(),
            archive_turn: tokio::sync::Mutex::default(),
        }
    }

    pub(super) fn limit_of(&self, job: &Handle) -> Option<Rate> {
        job.lock().spec.limit.or_else(|| self.policy.get().uplink_limit)
    }

    /// Returns when the job may send these bytes.
    pub(super) async fn admit(&self, job: &Handle, charges: &[Charge]) {
        while let Some(rate) = self.limit_of(job)
            && let Err(wait) = self.limiter.take(charges, rate, Instant::now())
        {
            sleep(wait).await;
        }
    }

    pub(crate) fn for_archive(self: &Arc<Self>) -> Limiter {
        let throttle = self.clone();
        Box::new(move |bytes| Box::pin(throttle.clone().admit_archive(bytes)))
    }

    /// Returns when the coordinator may move so many bytes of the archive. It keeps to the lowest limit in force.
    async fn admit_archive(self: Arc<Self>, bytes: usize) {
        let charges = [Charge {
            link: Resource::Coordinator,
            bytes: bytes as f64,
        }];
        let _turn = self.archive_turn.lock().await;
        while let Some(rate) = self.archive_limit()
            && let Err(wait) = self.limiter.take(&charges, rate, Instant::now())
        {
            sleep(wait).await;
        }
    }

    fn archive_limit(&self) -> Option<Rate> {
        let of_jobs = self.queue.handles().into_iter().filter_map(|handle| {
            let job = handle.lock();
            job.spec.limit.filter(|_| job.report.phase == Phase::Running)
        });
        let lowest = of_jobs.chain(self.policy.get().uplink_limit).map(|rate| rate.0).min()?;
        Some(Rate(lowest.max(LEAST_FOR_ARCHIVE)))
    }

    pub(super) fn is_repairing(&self) -> bool {
        self.queue.handles().iter().any(|handle| {
            let job = handle.lock();
            job.spec.kind == JobKind::Repair && job.report.phase == Phase::Running
        })
    }

    pub(super) async fn give_way_to_repair(&self) {
        while self.is_repairing() {
            sleep(4 * LOOK_AGAIN).await;
        }
    }
}

/// How far a link is ahead of its rate. It is bytes, not a deadline, so that a new rate applies to them too.
struct Debt {
    bytes: f64,
    as_of: Instant,
}

#[derive(Default)]
struct RateLimiter(Mutex<BTreeMap<Resource, Debt>>);

impl RateLimiter {
    /// Charges each link its bytes if none is ahead of `rate`, or else says how long to wait.
    fn take(&self, charges: &[Charge], rate: Rate, now: Instant) -> Result<(), Duration> {
        let mut debts = self.0.lock();
        let rate = rate.0 as f64;
        let burst_bytes = rate * BURST.as_secs_f64();

        let mut worst_bytes = 0f64;
        for Charge { link, .. } in charges {
            let debt = debts.entry(link.clone()).or_insert(Debt { bytes: 0.0, as_of: now });
            let paid_bytes = rate * (now - debt.as_of).as_secs_f64();
            debt.bytes = (debt.bytes - paid_bytes).max(-burst_bytes);
            debt.as_of = now;
            worst_bytes = worst_bytes.max(debt.bytes);
        }
        if worst_bytes > 0.0 {
            let wait = Duration::try_from_secs_f64(worst_bytes / rate).unwrap_or(LOOK_AGAIN);
            return Err(wait.clamp(Duration::from_millis(1), LOOK_AGAIN));
        }

        for Charge { link, bytes } in charges {
            if let Some(debt) = debts.get_mut(link) {
                debt.bytes += bytes;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_busiest_link_follows_the_rate_and_a_change_of_it() {
        let limiter = RateLimiter::default();
        let charges = [
            Charge {
                link: Resource::Up("a".into()),
                bytes: 1000.0,
            },
            Charge {
                link: Resource::Down("b".into()),
                bytes: 2000.0,
            },
        ];
        let mut now = Instant::now();
        for (rate, expected) in [(100_000, 500), (200_000, 1000), (1000, 5)] {
            let end = now + Duration::from_secs(10);
            let mut slices = 0i32;
            while now < end {
                match limiter.take(&charges, Rate(rate), now) {
                    Ok(()) => slices += 1,
                    Err(wait) => now += wait,
                }
            }
            assert!((slices - expected).abs() <= 1, "{slices} slices at {rate}");
        }
    }
}
