//! Works out which links are slow from how fast the plans go. Nothing here does I/O or reads a clock.
//!
//! A plan goes at the pace of its slowest link, and does not say which that is. But all plans over a slow link are slow,
//! while a fast link also has plans that are not. A link that holds back its plans is full, so what it carries is its
//! speed. An uplink is taken to be as fast one way as the other, which keeps chance from making one look slow.

use std::{cmp::Reverse, collections::BTreeMap, ops::Range};

use crate::job::resource::{LinkUse, Resource};

/// A link holds back its plans if they go at less than this share of the others' pace.
const HELD_BACK: f64 = 0.7;
/// Fewer slow plans are more likely a slow node's fault, or chance.
const LEAST_PLANS: usize = 3;
/// A link is still full while it carries about the speed that it was found to have.
const AS_FOUND: Range<f64> = 0.7..1.3;
/// One lesson may be wrong, so it lowers a speed to no less than this share.
const STEEPEST_FALL: f64 = 0.25;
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

/// The plans that use `link`, and the others.
fn split<'a>(samples: &[&'a Sample], link: &Resource) -> (Vec<&'a Sample>, Vec<&'a Sample>) {
    samples.iter().partition(|sample| sample.uses(link))
}

/// The failure domain of an uplink.
fn domain_of(link: &Resource) -> Option<&str> {
    match link {
        Resource::Up(domain) | Resource::Down(domain) => Some(domain),
        Resource::Node(_) | Resource::Coordinator => None,
    }
}

fn both_ways(domain: &str) -> [Resource; 2] {
    [Resource::Up(domain.into()), Resource::Down(domain.into())]
}

#[derive(Clone, Debug, Default)]
pub(super) struct LinkSpeeds {
    /// Bytes a second.
    fastest: f64,
    /// As shares of that, by failure domain. No other uplink is known to be any slower.
    slow: BTreeMap<String, f64>,
}

impl LinkSpeeds {
    /// As a share of the fastest one's speed.
    pub(super) fn of_uplink(&self, domain: &str) -> f64 {
        let known = self.slow.get(domain).copied();
        known.filter(|&share| share < NEAR_FASTEST).unwrap_or(1.0)
    }

    pub(super) fn of(&self, link: &Resource) -> f64 {
        domain_of(link).map_or(1.0, |domain| self.of_uplink(domain))
    }

    /// Until plans show otherwise.
    pub(super) fn assume(&mut self, domain: &str, share: f64) {
        self.slow.insert(domain.into(), share.max(SLOWEST));
    }

    /// What is left of the slow links' speeds for new plans, over the rest of a job. That has so many `bytes` to send
    /// between so many `domains`, and its running plans have `under_way` left to send over each link.
    pub(super) fn spare(&self, under_way: &BTreeMap<Resource, f64>, bytes: f64, domains: usize) -> Self {
        let mut spare = self.clone();
        spare.slow.retain(|_, share| *share < NEAR_FASTEST);
        let lacking: f64 = spare.slow.values().map(|share| 1.0 - share).sum();
        let over_a_fast_link = (bytes / (domains as f64 - lacking)).max(1.0);
        for (domain, share) in &mut spare.slow {
            let taken = both_ways(domain).map(|link| under_way.get(&link).copied().unwrap_or(0.0));
            *share = (*share - taken[0].max(taken[1]) / over_a_fast_link).max(SLOWEST);
        }
        spare
    }

    /// Whether plans that were made for the `other` speeds suit these badly.
    pub(super) fn differ_from(&self, other: &Self) -> bool {
        let has_changed = |domain| {
            let [now, before] = [self, other].map(|speeds| speeds.slow.get(domain).copied().unwrap_or(1.0));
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
        carried.values_mut().for_each(|speed| *speed /= self.fastest);
        let at_least = |domain: &str| {
            let [up, down] = both_ways(domain).map(|link| carried.get(&link).copied().unwrap_or(0.0));
            up.max(down).max(SLOWEST)
        };

        let crossing: Vec<&Sample> = samples.iter().filter(|sample| !sample.links.is_empty()).collect();
        let mut found = BTreeMap::new();
        for domain in self.full_links(&crossing, &carried).into_iter().filter_map(domain_of) {
            let share = at_least(domain).max(STEEPEST_FALL * self.of_uplink(domain));
            found.insert(domain.to_owned(), share);
        }
        for (domain, share) in &mut self.slow {
            let links = both_ways(domain);
            let users = crossing
                .iter()
                .filter(|sample| links.iter().any(|link| sample.uses(link)));
            let growth = if users.count() >= LEAST_PLANS {
                KEEPING_UP
            } else {
                UNTRIED
            };
            *share = at_least(domain).max(*share * growth);
        }
        self.slow.extend(found);
        self.slow.retain(|_, share| *share < 1.0);
    }

    /// `carried` is each link's load, as a share of the fastest one's speed.
    fn full_links<'a>(&self, samples: &[&'a Sample], carried: &BTreeMap<&'a Resource, f64>) -> Vec<&'a Resource> {
        // Plans differ by chance too. So no new cause is sought for those that a known one explains.
        let is_still_full = |link: &&Resource| {
            let (over_it, others) = split(samples, link);
            let keeps_up = others.len() >= LEAST_PLANS && pace(&over_it) > pace(&others);
            self.of(link) < 1.0 && AS_FOUND.contains(&(carried[link] / self.of(link))) && !keeps_up
        };
        let mut known: Vec<&Resource> = carried.keys().copied().filter(is_still_full).collect();
        known.sort_by_cached_key(|link| Reverse(split(samples, link).0.len()));

        // Nor is one kept that explains nothing more: a link carries little if all its plans wait for another.
        let mut full = Vec::new();
        let mut unexplained = samples.to_vec();
        for link in known {
            let (over_it, others) = split(&unexplained, link);
            if !over_it.is_empty() {
                full.push(link);
                unexplained = others;
            }
        }
        full.extend(bottlenecks(unexplained));

        // A link that all plans share has none to be compared with. Sparing it brings some, if that can be done.
        if full.is_empty() && samples.len() >= LEAST_PLANS {
            full.extend(
                carried
                    .keys()
                    .filter(|link| samples.iter().all(|sample| sample.uses(link))),
            );
        }
        full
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

        let (over_it, others) = split(&samples, link);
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
    fn chance_among_the_plans_of_a_slow_link_is_blamed_on_no_other() {
        let mut speeds = LinkSpeeds::default();
        speeds.learn(&samples([25.0, 100.0, 100.0, 100.0]), 1.0);
        let mut out_of_one_rack = Vec::new();
        for _ in 0..4 {
            let mut some = samples([25.0 / 4.0, 100.0, 100.0, 100.0]);
            some.retain(|sample| sample.uses(&Resource::Up("a".into())));
            some[0].bytes *= 0.2;
            some[1].bytes *= 1.8;
            out_of_one_rack.extend(some);
        }
        speeds.learn(&out_of_one_rack, 1.0);
        assert_eq!(
            RACKS.map(|rack| speeds.of_uplink(rack) < 1.0),
            [true, false, false, false]
        );
    }

    #[test]
    fn a_slow_link_has_less_for_new_plans_while_others_are_under_way() {
        let mut speeds = LinkSpeeds::default();
        speeds.assume("a", 0.25);
        let under_way = BTreeMap::from([(Resource::Down("a".into()), 12.5)]);
        assert_eq!(speeds.spare(&under_way, 325.0, 4).of_uplink("a"), 0.125);
    }

    #[test]
    fn plans_that_stand_still_teach_nothing() {
        let mut speeds = LinkSpeeds::default();
        speeds.learn(&[], 1.0);
        speeds.learn(&samples([0.0; 4]), 1.0);
        assert_eq!(RACKS.map(|rack| speeds.of_uplink(rack)), [1.0; 4]);
    }
}
