//! Works out which links are slow from how fast the plans go. Nothing here does I/O or reads a clock.
//!
//! A plan goes at the pace of its slowest link, and does not say which that is. But all plans over a slow link are slow,
//! while a fast link also has plans that are not. A link that holds back its plans is full, so what it carries is its
//! speed.

use std::collections::BTreeMap;

use crate::job::resource::{LinkUse, Resource};

/// A link holds back its plans if they go at less than this share of the others' pace.
const HELD_BACK: f64 = 0.7;
/// One slow plan is more likely a slow node's fault.
const LEAST_PLANS: usize = 2;
/// A link with more than this share of the fastest one's speed counts as that fast. The measure is no finer.
pub(super) const NEAR_FASTEST: f64 = 0.6;
const SLOWEST: f64 = 1.0 / 64.0;
/// With each lesson. No link shows its speed while all plans wait for a slow one, so the fastest is long remembered.
const FASTEST_FADES: f64 = 0.999;
/// With each lesson a slow link is thought faster: by much if its plans keep up, and by little if it has none.
const KEEPING_UP: f64 = 1.3;
const UNTRIED: f64 = 1.02;

/// What one plan did in a stretch of time.
pub(super) struct Sample {
    pub(super) links: Vec<LinkUse>,
    /// Of each chunk.
    pub(super) bytes: f64,
    pub(super) seconds: f64,
}

impl Sample {
    fn uses(&self, link: &Resource) -> bool {
        self.links.iter().any(|used| used.link == *link)
    }
}

/// Bytes a second of the average plan.
fn pace(samples: &[&Sample]) -> f64 {
    let bytes: f64 = samples.iter().map(|sample| sample.bytes).sum();
    bytes / samples.iter().map(|sample| sample.seconds).sum::<f64>()
}

#[derive(Clone, Debug, Default)]
pub(super) struct LinkSpeeds {
    /// Bytes a second.
    fastest: f64,
    /// As shares of that. No other link is known to be any slower.
    slow: BTreeMap<Resource, f64>,
}

impl LinkSpeeds {
    /// As a share of the fastest link's speed.
    pub(super) fn of(&self, link: &Resource) -> f64 {
        let known = self.slow.get(link).copied();
        known.filter(|&share| share < NEAR_FASTEST).unwrap_or(1.0)
    }

    /// Of a failure domain's uplink, in its slower direction.
    pub(super) fn of_uplink(&self, domain: &str) -> f64 {
        let up = self.of(&Resource::Up(domain.into()));
        up.min(self.of(&Resource::Down(domain.into())))
    }

    /// Until plans show otherwise.
    pub(super) fn assume(&mut self, domain: &str, share: f64) {
        for link in [Resource::Up(domain.into()), Resource::Down(domain.into())] {
            self.slow.insert(link, share.max(SLOWEST));
        }
    }

    /// Whether plans that were made for the `other` speeds suit these badly.
    pub(super) fn differ_from(&self, other: &Self) -> bool {
        let has_changed = |link| {
            let [now, before] = [self, other].map(|speeds| speeds.slow.get(link).copied().unwrap_or(1.0));
            now.min(before) < NEAR_FASTEST && now.max(before) > 1.5 * now.min(before)
        };
        self.slow.keys().chain(other.slow.keys()).any(has_changed)
    }

    /// From all the plans that ran in the last `seconds`.
    pub(super) fn learn(&mut self, samples: &[Sample], seconds: f64) {
        let mut carried = BTreeMap::<&Resource, f64>::new();
        for sample in samples {
            for LinkUse { link, chunks } in &sample.links {
                *carried.entry(link).or_default() += chunks * sample.bytes / seconds;
            }
        }
        self.fastest = carried.values().copied().fold(self.fastest * FASTEST_FADES, f64::max);
        if self.fastest == 0.0 {
            return;
        }
        let share_carried = |link: &Resource| carried.get(link).map_or(0.0, |speed| speed / self.fastest);

        let crossing: Vec<&Sample> = samples.iter().filter(|sample| !sample.links.is_empty()).collect();
        let users = |link: &Resource| crossing.iter().filter(|sample| sample.uses(link)).count();
        let mut full = bottlenecks(crossing.clone());
        if full.is_empty() && crossing.len() >= LEAST_PLANS {
            // A link that all plans share has none to be compared with. Sparing it brings some, if that can be done.
            full.extend(carried.keys().filter(|link| users(link) == crossing.len()));
        }

        for (link, share) in &mut self.slow {
            let growth = if users(link) >= LEAST_PLANS {
                KEEPING_UP
            } else {
                UNTRIED
            };
            *share = share_carried(link).max(*share * growth);
        }
        for link in full {
            self.slow.insert(link.clone(), share_carried(link).max(SLOWEST));
        }
        self.slow.retain(|_, share| *share < 1.0);
    }
}

/// The links that hold back their plans. Each in turn is the one that explains the most of what is still lacking.
fn bottlenecks(mut samples: Vec<&Sample>) -> Vec<&Resource> {
    let mut found = Vec::new();
    loop {
        let mean = pace(&samples);
        let mut lacking = BTreeMap::<&Resource, f64>::new();
        for sample in &samples {
            for used in &sample.links {
                *lacking.entry(&used.link).or_default() += mean * sample.seconds - sample.bytes;
            }
        }
        let Some((link, _)) = lacking.into_iter().max_by(|(_, a), (_, b)| a.total_cmp(b)) else {
            return found;
        };

        let (over_it, others): (Vec<_>, Vec<_>) = samples.into_iter().partition(|sample| sample.uses(link));
        if over_it.len() < LEAST_PLANS || others.is_empty() || pace(&over_it) >= HELD_BACK * pace(&others) {
            return found;
        }
        found.push(link);
        samples = others;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RACKS: [&str; 4] = ["a", "b", "c", "d"];

    /// A plan from each rack to each other one. They share each link equally, and go at the pace of their slower.
    fn samples(speeds: [f64; 4]) -> Vec<Sample> {
        let pairs = (0..4).flat_map(|from| (0..4).map(move |to| (from, to)));
        let sample = |(from, to): (usize, usize)| Sample {
            links: [Resource::Up(RACKS[from].into()), Resource::Down(RACKS[to].into())]
                .map(|link| LinkUse { link, chunks: 1.0 })
                .into(),
            bytes: speeds[from].min(speeds[to]) / 3.0,
            seconds: 1.0,
        };
        pairs.filter(|(from, to)| from != to).map(sample).collect()
    }

    #[test]
    fn only_the_slow_uplink_is_found_slow_and_only_while_it_is() {
        let mut speeds = LinkSpeeds::default();
        let mut after = |true_speeds: [f64; 4], lessons: usize| {
            for _ in 0..lessons {
                speeds.learn(&samples(true_speeds), 1.0);
            }
            RACKS.map(|rack| speeds.of_uplink(rack) < 0.35)
        };
        assert_eq!(after([100.0, 95.0, 105.0, 90.0], 3), [false; 4]);
        assert_eq!(after([100.0, 25.0, 100.0, 100.0], 1), [false, true, false, false]);
        assert_eq!(after([25.0, 100.0, 100.0, 100.0], 1), [true, false, false, false]);
        assert_eq!(after([100.0; 4], 1), [false; 4]);
        assert_eq!(after([10.0; 4], 5), [false; 4]);
    }

    #[test]
    fn a_slow_link_that_carries_nothing_is_tried_again_in_time() {
        let mut speeds = LinkSpeeds::default();
        speeds.assume("unused", 0.25);
        let assumed = speeds.clone();
        speeds.learn(&samples([100.0; 4]), 1.0);
        assert!(!speeds.differ_from(&assumed));
        for _ in 0..60 {
            speeds.learn(&samples([100.0; 4]), 1.0);
        }
        assert_eq!(speeds.of_uplink("unused"), 1.0);
        assert!(speeds.differ_from(&assumed));
    }

    #[test]
    fn a_slow_link_that_all_plans_share_is_found_too() {
        let mut speeds = LinkSpeeds::default();
        speeds.learn(&samples([100.0; 4]), 1.0);
        let mut into_one_rack = samples([25.0, 100.0, 100.0, 100.0]);
        into_one_rack.retain(|sample| sample.uses(&Resource::Down("a".into())));
        for _ in 0..100 {
            speeds.learn(&into_one_rack, 1.0);
        }
        assert_eq!(
            RACKS.map(|rack| speeds.of_uplink(rack) < 0.35),
            [true, false, false, false]
        );
    }

    #[test]
    fn plans_that_stand_still_teach_nothing() {
        let mut speeds = LinkSpeeds::default();
        speeds.learn(&[], 1.0);
        speeds.learn(&samples([0.0; 4]), 1.0);
        assert_eq!(RACKS.map(|rack| speeds.of_uplink(rack)), [1.0; 4]);
    }
}
