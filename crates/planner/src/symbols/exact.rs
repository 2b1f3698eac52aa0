//! Branch and bound over sets of parity rows.

use super::{Basis, Problem};

struct Tree<'a> {
    problem: &'a Problem,
    chosen: Vec<usize>,
    basis: Basis,
    best: Vec<usize>,
    /// The data symbols that `best` reads.
    bound: u32,
    budget: u64,
}

/// The best rows that it finds within `budget`, which are no worse than `start`, and whether it ruled out all others.
pub(super) fn improve(problem: &Problem, start: Vec<usize>, budget: u64) -> (Vec<usize>, bool) {
    let bound = problem.cost(&start).map_or(u32::MAX, |cost| (cost - problem.w) as u32);
    let mut tree = Tree {
        problem,
        chosen: Vec::new(),
        basis: Basis::default(),
        best: start,
        bound,
        budget,
    };
    let all: Vec<(u32, usize)> = (0..problem.equations.len()).map(|row| (0, row)).collect();
    let finished = tree.branch(&vec![0; problem.equations[0].needs.len()], &all).is_some();
    (tree.best, finished)
}

impl Tree<'_> {
    /// Tries every way to finish the choice from `rows`, given that it reads `read` so far. `None` once the budget is spent.
    fn branch(&mut self, read: &[u64], rows: &[(u32, usize)]) -> Option<()> {
        let equations = &self.problem.equations;
        self.budget = self.budget.checked_sub((rows.len() * read.len()) as u64 + 1)?;
        let with = |row: usize| read.iter().zip(&equations[row].needs).map(|(read, needs)| read | needs);
        let costs = rows.iter().map(|&(_, row)| (with(row).map(u64::count_ones).sum(), row));
        let mut open: Vec<(u32, usize)> = costs.filter(|&(cost, _)| cost < self.bound).collect();
        // A set is tried under its costliest row, which prunes the most, with only cheaper rows to follow.
        open.sort_unstable();
        for at in self.problem.w - self.chosen.len() - 1..open.len() {
            let (cost, row) = open[at];
            if cost >= self.bound || !self.basis.push(equations[row].lost) {
                continue;
            }
            self.chosen.push(row);
            if self.chosen.len() == self.problem.w {
                (self.best, self.bound) = (self.chosen.clone(), cost);
            } else {
                self.branch(&with(row).collect::<Vec<_>>(), &open[..at])?;
            }
            self.chosen.pop();
            self.basis.0.pop();
        }
        Some(())
    }
}
