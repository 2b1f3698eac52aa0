//! Decides which plan starts next. There are no rounds: of the plans whose links and nodes have room, the most urgent
//! starts, and of those the one whose links have the most left to carry, so that all links end together.

use std::collections::{BTreeMap, VecDeque};

/// How far down the line a plan may be taken from, which bounds the search.
const LOOK_AHEAD: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Resource {
    Up(String),
    Down(String),
    Node(String),
    Coordinator,
}

pub(crate) struct Needs {
    /// Further losses that the stripe could bear.
    pub(crate) spare: isize,
    /// The chunks that the plan sends over each link, and how many may be on their way over one.
    pub(crate) links: Vec<(Resource, f64)>,
    pub(crate) link_slots: f64,
    /// The nodes that take part, and how many plans may share one.
    pub(crate) nodes: Vec<Resource>,
    pub(crate) node_slots: f64,
}

impl Needs {
    /// Each resource, how much of it the plan takes, and how much there is.
    fn uses(&self) -> impl Iterator<Item = (&Resource, f64, f64)> {
        let links = self.links.iter().map(|(link, chunks)| (link, *chunks, self.link_slots));
        links.chain(self.nodes.iter().map(|node| (node, 1.0, self.node_slots)))
    }
}

pub(crate) struct Schedule<T> {
    line: VecDeque<(T, Needs)>,
    busy: BTreeMap<Resource, f64>,
}

impl<T> Schedule<T> {
    pub(crate) fn new() -> Self {
        Self {
            line: VecDeque::new(),
            busy: BTreeMap::new(),
        }
    }

    /// Replaces the plans that are waiting. Those that run keep their room.
    pub(crate) fn line_up(&mut self, plans: impl IntoIterator<Item = (T, Needs)>) {
        self.line = plans.into_iter().collect();
    }

    pub(crate) fn is_drained(&self) -> bool {
        self.line.is_empty()
    }

    /// Takes room for a plan, which [`Schedule::finish`] gives back.
    pub(crate) fn start(&mut self) -> Option<(T, Needs)> {
        let (plan, needs) = self.line.remove(self.choose()?)?;
        needs
            .uses()
            .for_each(|(resource, share, _)| *self.busy.entry(resource.clone()).or_default() += share);
        Some((plan, needs))
    }

    fn choose(&self) -> Option<usize> {
        let ahead = || self.line.iter().take(LOOK_AHEAD).map(|(_, needs)| needs);
        let fits = |needs: &Needs| {
            needs
                .uses()
                .all(|(resource, _, slots)| self.busy.get(resource).is_none_or(|&busy| busy < slots))
        };
        let mut fitting = ahead().enumerate().filter(|(_, needs)| fits(needs)).peekable();
        fitting.peek()?;
        let mut left = BTreeMap::<&Resource, f64>::new();
        for (link, chunks) in ahead().flat_map(|needs| &needs.links) {
            *left.entry(link).or_default() += chunks;
        }
        let backlog = |needs: &Needs| {
            let sent: f64 = needs.links.iter().map(|(_, chunks)| chunks).sum();
            needs
                .links
                .iter()
                .map(|(link, chunks)| left[link] * chunks / sent)
                .sum::<f64>()
        };
        let ranked = fitting.map(|(at, needs)| (at, needs.spare, backlog(needs)));
        ranked
            .min_by(|a, b| a.1.cmp(&b.1).then(b.2.total_cmp(&a.2)))
            .map(|(at, ..)| at)
    }

    pub(crate) fn finish(&mut self, needs: &Needs) {
        for (resource, share, _) in needs.uses() {
            self.busy.entry(resource.clone()).and_modify(|busy| *busy -= share);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn crossing(from: &str, to: &str) -> Needs {
        let links = vec![(Resource::Up(from.into()), 1.0), (Resource::Down(to.into()), 0.5)];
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
        schedule.line_up(needs.into_iter().enumerate());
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
        assert_eq!(started.iter().map(|(plan, _)| *plan).collect::<Vec<_>>(), [0, 2, 3]);
        schedule.finish(&started[0].1);
        assert_eq!(schedule.start().map(|(plan, _)| plan), Some(1));
        assert!(schedule.is_drained());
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
            assert_eq!(schedule.start().map(|(plan, _)| plan), Some(first));
        }
    }
}
