//! What each link still has to carry for a job, and which plans are on the links that have fallen behind.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;

use crate::job::resource::{LinkUse, Resource};

/// The bytes that waiting and running plans have yet to send over each link. Clones share them.
#[derive(Clone, Default)]
pub(super) struct Backlog(Arc<Mutex<BTreeMap<Resource, u64>>>);

/// One plan's part of a backlog. Dropping it takes out what was never sent.
pub(super) struct Share {
    backlog: Backlog,
    links: Vec<LinkUse>,
    /// Of each chunk.
    bytes_left: Mutex<u64>,
}

impl Backlog {
    /// Each is counted once, on its way down.
    pub(super) fn bytes(&self) -> u64 {
        let totals = self.0.lock();
        let downlinks = totals.iter().filter(|(link, _)| matches!(link, Resource::Down(_)));
        downlinks.map(|(_, bytes)| bytes).sum()
    }

    pub(super) fn add(&self, links: Vec<LinkUse>, chunk_bytes: u64) -> Share {
        let share = Share {
            backlog: self.clone(),
            links,
            bytes_left: Mutex::new(0),
        };
        share.set_bytes_left(|_| chunk_bytes);
        share
    }
}

#[derive(Default)]
struct WeightedMean {
    sum: f64,
    weights: f64,
}

impl WeightedMean {
    fn add(&mut self, value: u64, weight: f64) {
        self.sum += value as f64 * weight;
        self.weights += weight;
    }

    fn get(&self) -> f64 {
        if self.weights > 0.0 {
            self.sum / self.weights
        } else {
            0.0
        }
    }
}

impl Share {
    pub(super) fn links(&self) -> &[LinkUse] {
        &self.links
    }

    fn set_bytes_left(&self, change: impl FnOnce(u64) -> u64) {
        let mut bytes_left = self.bytes_left.lock();
        let mut totals = self.backlog.0.lock();
        let before = *bytes_left;
        let after = change(before);
        *bytes_left = after;
        for LinkUse { link, chunks } in &self.links {
            let total = totals.entry(link.clone()).or_default();
            *total -= (chunks * before as f64) as u64;
            *total += (chunks * after as f64) as u64;
        }
    }

    /// So many more bytes of each chunk are on their way.
    pub(super) fn sent(&self, bytes: u64) {
        self.set_bytes_left(|left| left.saturating_sub(bytes));
    }

    /// How much more is left on this plan's links than on those of the average plan.
    pub(super) fn lag_bytes(&self) -> u64 {
        let totals = self.backlog.0.lock();
        let mut own = WeightedMean::default();
        for LinkUse { link, chunks } in &self.links {
            own.add(totals[link], *chunks);
        }
        let mut average = WeightedMean::default();
        for &total in totals.values() {
            average.add(total, total as f64);
        }
        (own.get() - average.get()).max(0.0) as u64
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set_bytes_left(|_| 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn over(link: Resource, chunks: f64) -> Vec<LinkUse> {
        vec![LinkUse { link, chunks }]
    }

    #[test]
    fn only_the_plans_on_links_that_are_behind_lag() {
        let backlog = Backlog::default();
        let [ahead, behind] = ["a", "b"].map(|rack| backlog.add(over(Resource::Up(rack.into()), 1.0), 900));
        let local = backlog.add(Vec::new(), 900);
        let lags = || [&ahead, &behind, &local].map(Share::lag_bytes);
        assert_eq!(lags(), [0, 0, 0]);
        ahead.sent(600);
        assert_eq!(lags(), [0, 150, 0]);
        behind.sent(600);
        assert_eq!(lags(), [0, 0, 0]);
    }

    #[test]
    fn nothing_stays_of_plans_that_ended_failed_or_never_started() {
        let backlog = Backlog::default();
        let shares = [5000, 333, 0].map(|sent| {
            let share = backlog.add(over(Resource::Down("a".into()), 1.0 / 3.0), 1000);
            share.sent(sent);
            share
        });
        let left = || backlog.0.lock().values().sum::<u64>();
        assert_eq!(left(), 222 + 333);
        drop(shares);
        assert_eq!(left(), 0);
    }
}
