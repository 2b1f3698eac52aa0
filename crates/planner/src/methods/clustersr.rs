//! `clustersr`: Shen and others, *Cluster-Aware Scattered Repair in Erasure-Coded Storage*, section 4.
//!
//! Any cheapest route is a valid solution (4.1). Each round of chunks is then balanced (4.2, algorithm 2) by
//! substituting solutions (algorithm 3) and by swapping chunks with later rounds (algorithm 4). Several failures are
//! planned as single chunks and balanced together (4.3).

use std::{cmp::Reverse, collections::HashSet, rc::Rc};

use rand::{Rng, seq::SliceRandom};

use crate::{
    method::Work,
    plan::Plan,
    routing::{
        nodes,
        routes::Routes,
        task::{Choice, Fitting, Task, task_for_each_chunk},
    },
    site::Site,
};

/// The paper's settings: 5 chunks a round for each cluster, and 50 steps.
const CHUNKS_PER_DOMAIN: usize = 5;
const STEPS: usize = 50;
/// How many of the waiting chunks a swap tries.
const MAX_SWAP_CANDIDATES: usize = 64;

pub(super) fn plan(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    let mut routes = Routes::new(site);
    let mut tasks = Vec::new();
    for fitting in work.iter().flat_map(|&work| Fitting::split(site, work)) {
        tasks.extend(task_for_each_chunk(site, &mut routes, &fitting, rng));
    }
    tasks.retain(|task| !task.routes.is_empty());

    let domains = site.uplinks.len();
    let mut waiting: Vec<usize> = (0..tasks.len()).collect();
    waiting.shuffle(rng);
    let mut choices = vec![Choice::default(); tasks.len()];
    // For each task, how many still waited after its round.
    let mut left_after = vec![0; tasks.len()];
    while !waiting.is_empty() {
        let members = waiting.split_off(waiting.len().saturating_sub(CHUNKS_PER_DOMAIN * domains));
        let mut round = Round::new(&tasks, &members, domains);
        round.balance(&mut waiting);
        for Solution { task, route } in round.solutions {
            choices[task] = Choice::star(&tasks[task], route);
            left_after[task] = waiting.len();
        }
    }

    // Earlier rounds go first.
    let plans = nodes::assign(site, &tasks, &choices);
    let mut by_round: Vec<_> = plans.into_iter().zip(left_after).collect();
    by_round.sort_by_key(|&(_, left_after)| Reverse(left_after));
    by_round.into_iter().map(|(plan, _)| plan).collect()
}

/// A task and the route that it takes.
#[derive(Clone, Copy)]
struct Solution {
    task: usize,
    route: usize,
}

/// The proposal to give a position in the round to a task, on any of its routes.
struct Change {
    position: usize,
    task: usize,
}

struct Replaced {
    old: Solution,
    new: Solution,
}

/// The paper compares only the busiest link, which stalls whenever two links tie. The squares break such ties.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
struct Imbalance {
    busiest: f64,
    sum_of_squares: f64,
}

struct Round<'a> {
    tasks: &'a [Task<'a>],
    /// Every uplink's load, and then every downlink's.
    loads: Vec<f64>,
    solutions: Vec<Solution>,
}

impl<'a> Round<'a> {
    /// Each of the tasks `members` starts on its first route.
    fn new(tasks: &'a [Task<'a>], members: &[usize], domains: usize) -> Self {
        let mut round = Self {
            tasks,
            loads: vec![0.0; 2 * domains],
            solutions: Vec::with_capacity(members.len()),
        };
        for &task in members {
            let solution = Solution { task, route: 0 };
            round.solutions.push(solution);
            round.add(solution);
        }
        round
    }

    /// Algorithm 2.
    fn balance(&mut self, waiting: &mut [usize]) {
        for _ in 0..STEPS {
            let improved = self.substitute() || self.swap(waiting);
            if !improved {
                break;
            }
        }
    }

    /// Algorithm 3: gives a chunk on a busiest link another route. Returns whether that helped.
    fn substitute(&mut self) -> bool {
        let same_task = |position: usize| Change {
            position,
            task: self.solutions[position].task,
        };
        let changes: Vec<Change> = self.on_busiest_links().into_iter().map(same_task).collect();
        self.make_best(changes).is_some()
    }

    /// Algorithm 4: swaps a chunk on a busiest link for one that is `waiting`. Returns whether that helped.
    fn swap(&mut self, waiting: &mut [usize]) -> bool {
        // Waiting chunks with the same routes are alike, so one of each is tried.
        let mut seen = HashSet::new();
        let is_new_kind = |&task: &usize| seen.insert(Rc::as_ptr(&self.tasks[task].routes).addr());
        let candidates: Vec<usize> = waiting
            .iter()
            .copied()
            .filter(is_new_kind)
            .take(MAX_SWAP_CANDIDATES)
            .collect();

        for position in self.on_busiest_links() {
            let changes = candidates.iter().map(|&task| Change { position, task });
            if let Some(Replaced { old, new }) = self.make_best(changes) {
                if let Some(slot) = waiting.iter_mut().find(|task| **task == new.task) {
                    *slot = old.task;
                }
                return true;
            }
        }
        false
    }

    /// Makes the best of `changes`, if any lowers the imbalance.
    fn make_best(&mut self, changes: impl IntoIterator<Item = Change>) -> Option<Replaced> {
        let mut least = self.imbalance();
        let mut best = None;
        for Change { position, task } in changes {
            self.remove(self.solutions[position]);
            for route in 0..self.tasks[task].routes.len() {
                let solution = Solution { task, route };
                self.add(solution);
                let imbalance = self.imbalance();
                if imbalance < least {
                    least = imbalance;
                    best = Some((position, solution));
                }
                self.remove(solution);
            }
            self.add(self.solutions[position]);
        }

        let (position, new) = best?;
        let old = std::mem::replace(&mut self.solutions[position], new);
        self.remove(old);
        self.add(new);
        Some(Replaced { old, new })
    }

    /// The positions of the solutions that use a busiest link.
    fn on_busiest_links(&self) -> Vec<usize> {
        let busiest = self.imbalance().busiest;
        let uses_busiest = |&position: &usize| {
            let mut links = self.links(self.solutions[position]);
            links.any(|LinkLoad { link, .. }| self.loads[link] == busiest)
        };
        (0..self.solutions.len()).filter(uses_busiest).collect()
    }

    fn imbalance(&self) -> Imbalance {
        let mut imbalance = Imbalance::default();
        for &load in &self.loads {
            imbalance.busiest = load.max(imbalance.busiest);
            imbalance.sum_of_squares += load * load;
        }
        imbalance
    }

    fn add(&mut self, solution: Solution) {
        for LinkLoad { link, chunks } in self.links(solution) {
            self.loads[link] += chunks;
        }
    }

    fn remove(&mut self, solution: Solution) {
        for LinkLoad { link, chunks } in self.links(solution) {
            self.loads[link] -= chunks;
        }
    }

    /// Each helper's sum goes up its own link and down the root's.
    fn links(&self, solution: Solution) -> impl Iterator<Item = LinkLoad> + use<'a> {
        let route = &self.tasks[solution.task].routes[solution.route];
        let root_downlink = self.loads.len() / 2 + route.root.0;
        route.helpers.iter().flat_map(move |helper| {
            let chunks = helper.sends;
            [helper.domain.0, root_downlink].map(|link| LinkLoad { link, chunks })
        })
    }
}

/// What a solution puts on one link.
struct LinkLoad {
    link: usize,
    chunks: f64,
}
