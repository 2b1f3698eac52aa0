//! Decides which plan starts next: the first in line whose links and nodes have room. There are no rounds.

use std::collections::{BTreeMap, VecDeque};

/// How far down the line a plan may be taken from, which bounds both the search and how long the first can wait.
const LOOK_AHEAD: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Resource {
    Up(String),
    Down(String),
    Node(String),
    Coordinator,
}

/// Each resource that a plan uses, and how many plans may share it.
pub(super) type Needs = Vec<(Resource, usize)>;

pub(super) struct Schedule<T> {
    line: VecDeque<(T, Needs)>,
    busy: BTreeMap<Resource, usize>,
}

impl<T> Schedule<T> {
    pub(super) fn new() -> Self {
        Self { line: VecDeque::new(), busy: BTreeMap::new() }
    }

    /// Replaces the plans that are waiting. Those that run keep their room.
    pub(super) fn line_up(&mut self, plans: impl IntoIterator<Item = (T, Needs)>) {
        self.line = plans.into_iter().collect();
    }

    pub(super) fn is_drained(&self) -> bool {
        self.line.is_empty()
    }

    /// Takes room for a plan, which [`Schedule::finish`] gives back.
    pub(super) fn start(&mut self) -> Option<(T, Needs)> {
        let fits = |needs: &Needs| {
            needs.iter().all(|(resource, slots)| self.busy.get(resource).is_none_or(|busy| busy < slots))
        };
        let at = self.line.iter().take(LOOK_AHEAD).position(|(_, needs)| fits(needs))?;
        let (plan, needs) = self.line.remove(at)?;
        needs.iter().for_each(|(resource, _)| *self.busy.entry(resource.clone()).or_default() += 1);
        Some((plan, needs))
    }

    pub(super) fn finish(&mut self, needs: &Needs) {
        for (resource, _) in needs {
            self.busy.entry(resource.clone()).and_modify(|busy| *busy -= 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_link_holds_back_only_the_plans_that_need_it() {
        let crossing = |from: &str, to: &str| vec![(Resource::Up(from.into()), 1), (Resource::Down(to.into()), 2)];
        let mut schedule = Schedule::new();
        schedule.line_up([
            (0, crossing("a", "b")),
            (1, crossing("a", "c")),
            (2, crossing("b", "a")),
            (3, crossing("c", "b")),
        ]);
        let started: Vec<_> = std::iter::from_fn(|| schedule.start()).collect();
        assert_eq!(started.iter().map(|(plan, _)| *plan).collect::<Vec<_>>(), [0, 2, 3]);
        schedule.finish(&started[0].1);
        assert_eq!(schedule.start().map(|(plan, _)| plan), Some(1));
        assert!(schedule.is_drained());
    }
}
