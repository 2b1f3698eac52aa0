//! Searches that swap one parity row at a time.

use std::iter;

use rand::{
    RngExt, SeedableRng,
    rngs::ChaCha8Rng,
    seq::{IteratorRandom, SliceRandom},
};

use super::problem::Problem;

const FIRST_TEMPERATURE: f64 = 1.5;
const LAST_TEMPERATURE: f64 = 0.1;
const COOLING: f64 = 0.96;
const MOVES_PER_ROW: usize = 16;

/// SA-RSR's algorithms 1 and 2. A group is the rows that cover one lost symbol, and a new row replaces a chosen one
/// of a group that it is in. Distinct rows from each group, which is all that the paper asks for, can still be
/// dependent, so each move is also checked for rank.
pub(super) fn anneal(problem: &Problem, fallback: Vec<usize>, seed: u64) -> Vec<usize> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let equations = &problem.equations;
    let mut order: Vec<usize> = (0..equations.len()).collect();
    order.shuffle(&mut rng);
    let mut rows = problem.complete(order).unwrap_or(fallback);
    let mut cost = problem.cost(&rows).unwrap_or(usize::MAX);
    let mut best = rows.clone();
    let mut best_cost = cost;

    for temperature in schedule(MOVES_PER_ROW * equations.len().min(128)) {
        let new = rng.random_range(0..equations.len());
        let same_group = (0..rows.len()).filter(|&at| equations[rows[at]].lost & equations[new].lost != 0);
        let Some(at) = same_group.choose(&mut rng) else {
            continue;
        };
        if rows.contains(&new) {
            continue;
        }

        let old = std::mem::replace(&mut rows[at], new);
        let chance_to_accept = |new_cost: usize| ((cost as f64 - new_cost as f64) / temperature).exp();
        match problem.cost(&rows) {
            Some(new_cost) if chance_to_accept(new_cost) > rng.random() => cost = new_cost,
            _ => rows[at] = old,
        }
        if cost < best_cost {
            best.clone_from(&rows);
            best_cost = cost;
        }
    }
    best
}

/// The temperature of each move, with `moves` of them at each.
fn schedule(moves: usize) -> impl Iterator<Item = f64> {
    iter::successors(Some(FIRST_TEMPERATURE), |warmer| Some(warmer * COOLING))
        .take_while(|&temperature| temperature >= LAST_TEMPERATURE)
        .flat_map(move |temperature| iter::repeat_n(temperature, moves))
}

/// Zhu and others' replace recovery: start from each parity chunk's rows, and offer each other row once, taking the
/// replacement that saves the most.
pub(super) fn climb(problem: &Problem, fallback: Vec<usize>) -> Vec<usize> {
    let count = problem.equations.len();
    let starts = (0..count)
        .step_by(problem.w)
        .filter_map(|first| problem.complete((first..count).chain(0..first)));
    starts
        .map(|start| climb_from(problem, start))
        .min_by_key(|rows| problem.cost(rows))
        .unwrap_or(fallback)
}

fn climb_from(problem: &Problem, mut rows: Vec<usize>) -> Vec<usize> {
    for new in 0..problem.equations.len() {
        let replacements = (0..rows.len()).map(|at| [&rows[..at], &[new], &rows[at + 1..]].concat());
        // The rows as they are come first, so they win a tie.
        rows = iter::once(rows.clone())
            .chain(replacements)
            .min_by_key(|rows| problem.cost(rows).unwrap_or(usize::MAX))
            .unwrap_or(rows);
    }
    rows
}
