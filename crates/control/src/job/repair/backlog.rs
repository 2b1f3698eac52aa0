//! What each link still has to carry for a job, and which plans are on the links that have fallen behind.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;

use super::schedule::Resource;

/// The bytes that waiting and running plans have yet to send over each link. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Backlog(Arc<Mutex<BTreeMap<Resource, u64>>>);

/// One plan's part of a backlog. Dropping it takes out what was never sent.
pub(crate) struct Share {
    backlog: Backlog,
    links: Vec<(Resource, f64)>,
    /// Of each chunk.
    bytes_left: Mutex<u64>,
}

impl Backlog {
    /// `links` has the chunks that a plan sends over each link.
    pub(crate) fn add(&self, links: Vec<(Resource, f64)>, chunk_bytes: u64) -> Share {
        let share = Share {
            backlog: self.clone(),
            links,
            bytes_left: Mutex::new(0),
        };
        share.change(|_| chunk_bytes);
        share
    }
}

fn weighted_mean(values: impl Iterator<Item = (u64, f64)>) -> f64 {
    let (sum, weights) = values.fold((0.0, 0.0), |(sum, all), (value, weight)| {
        (sum + value as f64 * weight, all + weight)
    });
    if weights > 0.0 { sum / weights } else { 0.0 }
}

impl Share {
    pub(crate) fn links(&self) -> &[(Resource, f64)] {
        &self.links
    }

    fn change(&self, left: impl FnOnce(u64) -> u64) {
        let (own, all) = (&mut *self.bytes_left.lock(), &mut *self.backlog.0.lock());
        let before = std::mem::replace(own, left(*own));
        for (link, chunks) in &self.links {
            let total = all.entry(link.clone()).or_default();
            *total = *total - (chunks * before as f64) as u64 + (chunks * *own as f64) as u64;
        }
    }

    /// So many more bytes of each chunk are on their way.
    pub(crate) fn sent(&self, bytes: u64) {
        self.change(|left| left.saturating_sub(bytes));
    }

    /// How much more is left on this plan's links than on those of the average plan.
    pub(crate) fn lag_bytes(&self) -> u64 {
        let all = self.backlog.0.lock();
        let own = weighted_mean(self.links.iter().map(|(link, chunks)| (all[link], *chunks)));
        (own - weighted_mean(all.values().map(|&left| (left, left as f64)))).max(0.0) as u64
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.change(|_| 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_plans_on_links_that_are_behind_lag() {
        let backlog = Backlog::default();
        let [ahead, behind] = ["a", "b"].map(|rack| backlog.add(vec![(Resource::Up(rack.into()), 1.0)], 900));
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
            let share = backlog.add(vec![(Resource::Down("a".into()), 1.0 / 3.0)], 1000);
            share.sent(sent);
            share
        });
        let left = || backlog.0.lock().values().sum::<u64>();
        assert_eq!(left(), 222 + 333);
        drop(shares);
        assert_eq!(left(), 0);
    }
}
