//! ClusterSR (Shen, Lin, Shu, Xie, Huang and Fu), section 4: any cheapest route is a valid solution, and each round
//! of chunks is balanced by substituting solutions and by swapping chunks with later rounds. Several failures are
//! planned as single chunks and balanced together (4.3).

use std::{collections::HashSet, rc::Rc};

use rand::{Rng, seq::SliceRandom};

use super::{Task, apart, balance::Choice, nodes, routes::Routes};
use crate::{Plan, Site, method::Work};

/// The paper's settings: 5 chunks a round for each cluster, and 50 steps.
const CHUNKS_PER_DOMAIN: usize = 5;
const STEPS: usize = 50;

/// A task and the route that it takes.
type Solution = (usize, usize);

struct Round<'a> {
    tasks: &'a [Task<'a>],
    /// Every uplink's load, and then every downlink's.
    loads: Vec<f64>,
    solutions: Vec<Solution>,
}

pub(crate) fn plan(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    let mut routes = Routes::new(site);
    let tasks: Vec<Task> = work
        .iter()
        .flat_map(|&work| apart(site, &mut routes, work, rng))
        .filter(|task| !task.routes.is_empty())
        .collect();
    let mut waiting: Vec<usize> = (0..tasks.len()).collect();
    waiting.shuffle(rng);
    let (mut choices, mut rounds) = (vec![Choice::default(); tasks.len()], vec![0; tasks.len()]);
    while !waiting.is_empty() {
        let first = waiting.split_off(waiting.len().saturating_sub(CHUNKS_PER_DOMAIN * site.uplinks.len()));
        let mut round = Round {
            tasks: &tasks,
            loads: vec![0.0; 2 * site.uplinks.len()],
            solutions: first.iter().map(|&task| (task, 0)).collect(),
        };
        first.iter().for_each(|&task| round.load((task, 0), 1.0));
        (0..STEPS).find(|_| !round.substitute() && !round.swap(&mut waiting));
        for (task, route) in round.solutions {
            (choices[task], rounds[task]) = (Choice::star(&tasks[task], route), waiting.len());
        }
    }
    let mut plans: Vec<_> = nodes::assign(site, &tasks, &choices).into_iter().zip(rounds).collect();
    plans.sort_by_key(|&(_, left_after)| std::cmp::Reverse(left_after));
    plans.into_iter().map(|(plan, _)| plan).collect()
}

impl Round<'_> {
    fn links(&self, (task, route): Solution) -> impl Iterator<Item = (usize, f64)> + use<'_> {
        let (route, domains) = (&self.tasks[task].routes[route], self.loads.len() / 2);
        route
            .helpers
            .iter()
            .flat_map(move |helper| [(helper.domain.0, helper.width), (domains + route.root.0, helper.width)])
    }

    fn load(&mut self, solution: Solution, sign: f64) {
        for (link, chunks) in self.links(solution).collect::<Vec<_>>() {
            self.loads[link] += sign * chunks;
        }
    }

    /// The paper compares only the busiest link, which stalls whenever two links tie. The squares break such ties.
    fn strain(&self) -> (f64, f64) {
        self.loads.iter().fold((0.0, 0.0), |(most, squares), &load| {
            (load.max(most), squares + load * load)
        })
    }

    /// The round's solutions that use a busiest link.
    fn culprits(&self) -> Vec<usize> {
        let most = self.strain().0;
        (0..self.solutions.len())
            .filter(|&at| self.links(self.solutions[at]).any(|(link, _)| self.loads[link] == most))
            .collect()
    }

    /// Makes the best of these changes of a solution to any route of a task, if that helps. Returns both tasks.
    fn improve(&mut self, changes: impl Iterator<Item = (usize, usize)>) -> Option<(usize, usize)> {
        let mut best = (self.strain(), None);
        for (at, task) in changes {
            self.load(self.solutions[at], -1.0);
            for route in 0..self.tasks[task].routes.len() {
                self.load((task, route), 1.0);
                best = if self.strain() < best.0 {
                    (self.strain(), Some((at, (task, route))))
                } else {
                    best
                };
                self.load((task, route), -1.0);
            }
            self.load(self.solutions[at], 1.0);
        }
        let (at, new) = best.1?;
        let old = std::mem::replace(&mut self.solutions[at], new);
        self.load(old, -1.0);
        self.load(new, 1.0);
        Some((old.0, new.0))
    }

    /// Algorithm 3.
    fn substitute(&mut self) -> bool {
        let changes: Vec<_> = self
            .culprits()
            .into_iter()
            .map(|at| (at, self.solutions[at].0))
            .collect();
        self.improve(changes.into_iter()).is_some()
    }

    /// Algorithm 4. Waiting chunks with the same routes are alike, so one of each is tried.
    fn swap(&mut self, waiting: &mut [usize]) -> bool {
        let mut seen = HashSet::new();
        let kinds: Vec<usize> = waiting
            .iter()
            .copied()
            .filter(|&task| seen.insert(Rc::as_ptr(&self.tasks[task].routes).addr()))
            .take(64)
            .collect();
        let swapped = self
            .culprits()
            .into_iter()
            .find_map(|at| self.improve(kinds.iter().map(|&task| (at, task))));
        swapped
            .inspect(|&(out, into)| {
                waiting
                    .iter_mut()
                    .filter(|task| **task == into)
                    .for_each(|task| *task = out)
            })
            .is_some()
    }
}
