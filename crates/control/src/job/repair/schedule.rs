//! Decides which plan starts next. There are no rounds: of the plans whose links and nodes have room, the most urgent
//! starts, and of those the one whose links have the most left to carry, so that all links end together.

use std::collections::{BTreeMap, VecDeque};

use super::speeds::LinkSpeeds;
use crate::job::resource::{LinkUse, Resource};

/// How far down the line a plan may be taken from, which bounds the search.
const LOOK_AHEAD: usize = 512;
/// A slow link has fewer plans, so that they do not fill the others. It has this many times its share, so that they
/// still fall behind, which shows that it is still slow.
const OVERBOOKING: f64 = 2.0;
const LEAST_SLOTS: f64 = 3.0;

pub(super) struct Needs {
    /// Further losses that the stripe could bear.
    pub(super) spare: isize,
    /// The chunks that the plan sends over each link, and how many may be on their way over one.
    pub(super) links: Vec<LinkUse>,
    pub(super) link_slots: f64,
    /// The nodes that take part, and how many plans may share one.
    pub(super) nodes: Vec<Resource>,
    pub(super) node_slots: f64,
}

/// How much of a resource a plan takes, and how much there is.
struct Demand<'a> {
    resource: &'a Resource,
    amount: f64,
    slots: f64,
}

impl Needs {
    fn demands(&self) -> impl Iterator<Item = Demand<'_>> {
        let links = self.links.iter().map(|used| Demand {
            resource: &used.link,
            amount: used.chunks,
            slots: self.link_slots,
        });
        let nodes = self.nodes.iter().map(|node| Demand {
            resource: node,
            amount: 1.0,
            slots: self.node_slots,
        });
        links.chain(nodes)
    }

    /// The mean of what its links have `left` to carry, weighted by what it sends over each.
    fn backlog(&self, left: &BTreeMap<&Resource, f64>) -> f64 {
        let sent: f64 = self.links.iter().map(|used| used.chunks).sum();
        self.links
            .iter()
            .map(|used| left[&used.link] * used.chunks / sent)
            .sum()
    }
}

pub(super) struct Entry<T> {
    pub(super) plan: T,
    pub(super) needs: Needs,
}

/// A waiting plan that has room.
struct Candidate {
    position: usize,
    spare: isize,
    backlog: f64,
}

pub(super) struct Schedule<T> {
    line: VecDeque<Entry<T>>,
    busy: BTreeMap<Resource, f64>,
    pub(super) speeds: LinkSpeeds,
}

impl<T> Schedule<T> {
    pub(super) fn new() -> Self {
        Self {
            line: VecDeque::new(),
            busy: BTreeMap::new(),
            speeds: LinkSpeeds::default(),
        }
    }

    /// Replaces the plans that are waiting. Those that run keep their room.
    pub(super) fn line_up(&mut self, plans: impl IntoIterator<Item = Entry<T>>) {
        self.line = plans.into_iter().collect();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.line.is_empty()
    }

    /// Takes room for a plan, which [`Schedule::finish`] gives back.
    pub(super) fn start(&mut self) -> Option<Entry<T>> {
        let entry = self.line.remove(self.choose()?)?;
        for Demand { resource, amount, .. } in entry.needs.demands() {
            *self.busy.entry(resource.clone()).or_default() += amount;
        }
        Some(entry)
    }

    pub(super) fn finish(&mut self, needs: &Needs) {
        for Demand { resource, amount, .. } in needs.demands() {
            self.busy.entry(resource.clone()).and_modify(|busy| *busy -= amount);
        }
    }

    /// The position in line of the plan to start.
    fn choose(&self) -> Option<usize> {
        let ahead = || self.line.iter().take(LOOK_AHEAD).map(|entry| &entry.needs);
        let mut fitting = ahead().enumerate().filter(|(_, needs)| self.has_room(needs)).peekable();
        fitting.peek()?;

        let mut left = BTreeMap::<&Resource, f64>::new();
        for LinkUse { link, chunks } in ahead().flat_map(|needs| &needs.links) {
            *left.entry(link).or_default() += chunks / self.speeds.of(link);
        }
        let candidates = fitting.map(|(position, needs)| Candidate {
            position,
            spare: needs.spare,
            backlog: needs.backlog(&left),
        });
        let best = candidates.min_by(|a, b| a.spare.cmp(&b.spare).then(b.backlog.total_cmp(&a.backlog)))?;
        Some(best.position)
    }

    fn has_room(&self, needs: &Needs) -> bool {
        let is_free = |Demand { resource, slots, .. }| {
            let for_its_speed = (slots * OVERBOOKING * self.speeds.of(resource)).max(LEAST_SLOTS);
            self.busy
                .get(resource)
                .is_none_or(|&busy| busy < slots.min(for_its_speed))
        };
        needs.demands().all(is_free)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn crossing(from: &str, to: &str) -> Needs {
        let links = vec![
            LinkUse {
                link: Resource::Up(from.into()),
                chunks: 1.0,
            },
            LinkUse {
                link: Resource::Down(to.into()),
                chunks: 0.5,
            },
        ];
        Needs {
            spare: 2,
            links,
            link_slots: 1.0,
            nodes: Vec::new(),
            node_slots: 1.0,
        }
    }

    fn lined_up<const N: usize>(needs: [Needs; N]) -> Schedule<usize> {
        let mut schedule = Schedule::new();
        schedule.line_up(needs.into_iter().enumerate().map(|(plan, needs)| Entry { plan, needs }));
        schedule
    }

    #[test]
    fn a_full_link_holds_back_only_the_plans_that_need_it() {
        let mut schedule = lined_up([
            crossing("a", "b"),
            crossing("a", "c"),
            crossing("b", "a"),
            crossing("c", "b"),
        ]);
        let started: Vec<_> = std::iter::from_fn(|| schedule.start()).collect();
        assert_eq!(started.iter().map(|entry| entry.plan).collect::<Vec<_>>(), [0, 2, 3]);
        schedule.finish(&started[0].needs);
        assert_eq!(schedule.start().map(|entry| entry.plan), Some(1));
        assert!(schedule.is_empty());
    }

    #[test]
    fn the_link_with_the_most_left_goes_first_unless_another_stripe_is_in_more_danger() {
        for (spare, first) in [(2, 1), (1, 0)] {
            let mut schedule = lined_up([
                Needs {
                    spare,
                    ..crossing("a", "x")
                },
                crossing("b", "y"),
                crossing("b", "z"),
            ]);
            assert_eq!(schedule.start().map(|entry| entry.plan), Some(first));
        }
    }
}
