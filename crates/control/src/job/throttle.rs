//! Holds all jobs together to a rate on each uplink, and the others behind repair.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;
use reweave_types::Rate;
use tokio::time::Instant;

use super::{JobKind, Phase, board::Handle, schedule::Resource};
use crate::Control;

/// How much unused time a link may save up. What is saved leaves in one burst, ahead of clients.
const BURST: Duration = Duration::from_millis(5);
/// A wait is cut short after this, in case the limit has changed.
const LOOK_AGAIN: Duration = Duration::from_millis(50);

/// For each link, the bytes that it is ahead of its rate, and when that was so. Bytes, not a deadline, so that a new
/// rate applies to them too.
#[derive(Default)]
pub(super) struct Throttle(Mutex<BTreeMap<Resource, (f64, Instant)>>);

impl Throttle {
    /// Charges each link its bytes if none is ahead of `rate`, or else says how long to wait.
    pub(super) fn take(&self, links: &[(Resource, f64)], rate: Rate, now: Instant) -> Result<(), Duration> {
        let (mut debts, rate) = (self.0.lock(), rate.0 as f64);
        let mut ahead = 0f64;
        for (link, _) in links {
            let (debt, when) = debts.entry(link.clone()).or_insert((0.0, now));
            *debt = (*debt - rate * (now - *when).as_secs_f64()).max(-rate * BURST.as_secs_f64());
            *when = now;
            ahead = ahead.max(*debt);
        }
        if ahead > 0.0 {
            return Err(Duration::try_from_secs_f64(ahead / rate)
                .unwrap_or(LOOK_AGAIN)
                .clamp(Duration::from_millis(1), LOOK_AGAIN));
        }
        links
            .iter()
            .for_each(|(link, bytes)| drop(debts.entry(link.clone()).and_modify(|(debt, _)| *debt += bytes)));
        Ok(())
    }
}

impl Control {
    pub(super) fn limit_of(&self, job: &Handle) -> Option<Rate> {
        job.lock().spec.limit.or_else(|| self.policy().uplink_limit)
    }

    /// Returns when the job may send so many bytes over each link.
    pub(super) async fn throttle(&self, job: &Handle, links: &[(Resource, f64)]) {
        while let Some(Err(wait)) = self
            .limit_of(job)
            .map(|rate| self.jobs.throttle.take(links, rate, Instant::now()))
        {
            tokio::time::sleep(wait).await;
        }
    }

    pub(super) fn is_repairing(&self) -> bool {
        let repairs = |job: &super::Job| job.spec.kind == JobKind::Repair && job.report.phase == Phase::Running;
        self.jobs.handles().iter().any(|job| repairs(&job.lock()))
    }

    pub(super) async fn give_way_to_repair(&self) {
        while self.is_repairing() {
            tokio::time::sleep(4 * LOOK_AGAIN).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_busiest_link_follows_the_rate_and_a_change_of_it() {
        let (throttle, mut now) = (Throttle::default(), Instant::now());
        let links = [(Resource::Up("a".into()), 1000.0), (Resource::Down("b".into()), 2000.0)];
        for (rate, expected) in [(100_000, 500), (200_000, 1000), (1000, 5)] {
            let (end, mut slices) = (now + Duration::from_secs(10), 0i32);
            while now < end {
                throttle
                    .take(&links, Rate(rate), now)
                    .map_or_else(|wait| now += wait, |()| slices += 1);
            }
            assert!((slices - expected).abs() <= 1, "{slices} slices at {rate}");
        }
    }
}
