//! `random`: the baseline RR in section 6.1 of Shen and others, *Cluster-Aware Scattered Repair in Erasure-Coded
//! Storage*.
//!
//! The helpers and the target are random, but each rack adds up its helpers' chunks and sends one sum.

use rand::Rng;

use crate::{baseline, method::Work, plan::Plan, site::Site, tree::Tree};

pub(super) fn plan(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    baseline::plan(site, work, rng, |nodes, helpers, target| {
        Tree::gather(site.topology, nodes, helpers, Some(target), &|chunks| {
            chunks.iter().next()
        })
    })
}
