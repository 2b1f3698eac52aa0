//! Searches that swap one parity row at a time.

use rand::{
    RngExt, SeedableRng,
    rngs::ChaCha8Rng,
    seq::{IteratorRandom, SliceRandom},
};

use super::Problem;

const FIRST_TEMPERATURE: f64 = 1.5;
const LAST_TEMPERATURE: f64 = 0.1;
const COOLING: f64 = 0.96;
const MOVES_PER_ROW: usize = 16;

/// SA-RSR's algorithms 1 and 2. A group is the rows that cover one lost symbol, and a new row replaces a chosen one
/// of a group that it is in. Distinct rows from each group, which is all that the paper asks for, can still be
/// dependent, so each move is also checked for rank.
pub(super) fn anneal(problem: &Problem, fallback: Vec<usize>, seed: u64) -> Vec<usize> {
    let (mut rng, equations) = (ChaCha8Rng::seed_from_u64(seed), &problem.equations);
    let mut order: Vec<usize> = (0..equations.len()).collect();
    order.shuffle(&mut rng);
    let mut rows = problem.complete(order).unwrap_or(fallback);
    let mut cost = problem.cost(&rows).unwrap_or(usize::MAX);
    let mut best = (cost, rows.clone());
    let temperatures = std::iter::successors(Some(FIRST_TEMPERATURE), |warmer| {
        Some(warmer * COOLING).filter(|&t| t >= LAST_TEMPERATURE)
    });
    for temperature in temperatures.flat_map(|t| std::iter::repeat_n(t, MOVES_PER_ROW * equations.len().min(128))) {
        let new = rng.random_range(0..equations.len());
        let same_group = (0..rows.len()).filter(|&at| equations[rows[at]].lost & equations[new].lost != 0);
        let Some(at) = same_group.choose(&mut rng).filter(|_| !rows.contains(&new)) else {
            continue;
        };
        let old = std::mem::replace(&mut rows[at], new);
        match problem.cost(&rows) {
            Some(now) if ((cost as f64 - now as f64) / temperature).exp() > rng.random() => cost = now,
            _ => rows[at] = old,
        }
        if cost < best.0 {
            best = (cost, rows.clone());
        }
    }
    best.1
}

/// Zhu and others' replace recovery: start from each parity chunk's rows, and offer each other row once, taking the
/// replacement that saves the most.
pub(super) fn climb(problem: &Problem, fallback: Vec<usize>) -> Vec<usize> {
    let all = 0..problem.equations.len();
    let from = |start: Vec<usize>| {
        all.clone().fold(start, |rows, new| {
            let swaps = (0..rows.len()).map(|at| [&rows[..at], &[new], &rows[at + 1..]].concat());
            std::iter::once(rows.clone())
                .chain(swaps)
                .min_by_key(|rows| problem.cost(rows).unwrap_or(usize::MAX))
                .unwrap_or(rows)
        })
    };
    let starts = all
        .clone()
        .step_by(problem.w)
        .filter_map(|first| problem.complete((first..all.end).chain(0..first)));
    starts
        .map(from)
        .min_by_key(|rows| problem.cost(rows))
        .unwrap_or(fallback)
}
