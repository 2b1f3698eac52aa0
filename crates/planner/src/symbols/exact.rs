//! Branch and bound over sets of parity rows.

use super::problem::{Basis, Problem, Solution};

struct BranchAndBound<'a> {
    problem: &'a Problem,
    chosen: Vec<usize>,
    basis: Basis,
    best: Vec<usize>,
    /// The data symbols that `best` reads.
    bound: u32,
    budget: u64,
}

/// A row that may be chosen next. The order is by cost.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    /// The data symbols that it and the chosen rows read.
    cost: u32,
    row: usize,
}

/// The best rows that it finds within `budget`, which are no worse than `start`.
pub(super) fn improve(problem: &Problem, start: Vec<usize>, budget: u64) -> Solution {
    let bound = problem.cost(&start).map_or(u32::MAX, |cost| (cost - problem.w) as u32);
    let mut search = BranchAndBound {
        problem,
        chosen: Vec::new(),
        basis: Basis::default(),
        best: start,
        bound,
        budget,
    };
    let nothing_read = vec![0; problem.words()];
    let all: Vec<Candidate> = (0..problem.equations.len())
        .map(|row| Candidate { cost: 0, row })
        .collect();
    let finished = search.branch(&nothing_read, &all).is_some();
    Solution {
        rows: search.best,
        proven: finished,
    }
}

impl BranchAndBound<'_> {
    /// Tries every way to finish the choice from `candidates`, given that it reads `read` so far. `None` once the
    /// budget is spent.
    fn branch(&mut self, read: &[u64], candidates: &[Candidate]) -> Option<()> {
        let equations = &self.problem.equations;
        self.budget = self.budget.checked_sub((candidates.len() * read.len()) as u64 + 1)?;

        let read_with = |row: usize| read.iter().zip(&equations[row].needs).map(|(read, needs)| read | needs);
        let with_new_cost = |&Candidate { row, .. }: &Candidate| Candidate {
            cost: read_with(row).map(u64::count_ones).sum(),
            row,
        };
        let mut open: Vec<Candidate> = candidates
            .iter()
            .map(with_new_cost)
            .filter(|candidate| candidate.cost < self.bound)
            .collect();
        open.sort_unstable();

        // A set is tried under its costliest row, which prunes the most, with only cheaper rows to follow.
        let to_follow = self.problem.w - self.chosen.len() - 1;
        for at in to_follow..open.len() {
            let Candidate { cost, row } = open[at];
            if cost >= self.bound || !self.basis.push(equations[row].lost) {
                continue;
            }
            self.chosen.push(row);
            if to_follow == 0 {
                self.best.clone_from(&self.chosen);
                self.bound = cost;
            } else {
                let read: Vec<u64> = read_with(row).collect();
                self.branch(&read, &open[..at])?;
            }
            self.chosen.pop();
            self.basis.pop();
        }
        Some(())
    }
}
