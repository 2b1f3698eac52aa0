//! `pipeline-cyclic`: the cyclic version in section 4.1 of Li and others, *Repair Pipelining for Erasure-Coded
//! Storage*.
//!
//! Slices take k − 1 rotations of `pipeline`'s chain in turn. Each rotation ends at another helper, so the root reads
//! from k − 1 of them at once.

use crate::{chain, method::Work, plan::Plan, site::Site};

pub(super) fn plan(site: &Site, work: &[Work]) -> Vec<Plan> {
    chain::plan(site, work, |_stripe, _root, path| rotations(&path))
}

fn rotations(path: &[usize]) -> Vec<Vec<usize>> {
    let count = path.len().saturating_sub(1).max(1);
    let rotated = |turn: usize| [&path[turn..], &path[..turn]].concat();
    (0..count).map(rotated).collect()
}
