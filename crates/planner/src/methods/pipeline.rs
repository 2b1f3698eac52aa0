//! `pipeline`: Li and others, *Repair Pipelining for Erasure-Coded Storage*, section 3, with the rack-aware path of
//! section 4.2 (algorithm 1).
//!
//! The helpers form a chain in which each adds its chunk to what it receives, so no link carries more than the chunks
//! being rebuilt. The chain enters each rack once. Algorithm 1 is in [`chain`], as the two variants start from it too.

use crate::{chain, method::Work, plan::Plan, site::Site};

pub(super) fn plan(site: &Site, work: &[Work]) -> Vec<Plan> {
    chain::plan(site, work, |_stripe, _root, path| vec![path])
}
