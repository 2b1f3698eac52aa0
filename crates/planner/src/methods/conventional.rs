//! `conventional`: the repair that the papers set out to improve, as section 2.2 of Li and others, *Repair Pipelining
//! for Erasure-Coded Storage*, describes it.
//!
//! Random helpers send their whole chunks to a random target, which decodes.

use rand::Rng;

use crate::{baseline, method::Work, plan::Plan, site::Site, tree::Tree};

pub(super) fn plan(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    baseline::plan(site, work, rng, |nodes, helpers, _target| Tree::star(nodes, helpers))
}
