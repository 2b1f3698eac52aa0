//! `ppr`: partial-parallel repair (Mitra and others), as section 2.2 of Li and others, *Repair Pipelining for
//! Erasure-Coded Storage*, describes it.
//!
//! Random helpers and a random target pair up and add, round after round, which makes a binomial tree.

use rand::Rng;
use reweave_codes::ChunkSet;
use reweave_placement::NodeId;

use crate::{
    baseline,
    method::Work,
    plan::Plan,
    site::Site,
    tree::{Input, Tree},
};

pub(super) fn plan(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    baseline::plan(site, work, rng, binomial_tree)
}

fn binomial_tree(nodes: &[NodeId], helpers: ChunkSet, target: NodeId) -> Tree {
    // The target stands first, so it receives in every round.
    let mut round = vec![Input {
        node: target,
        tree: Tree::default(),
    }];
    round.extend(helpers.iter().map(|index| Input::leaf(nodes, index)));
    while round.len() > 1 {
        round = pair_up(round);
    }
    round.pop().map(|root| root.tree).unwrap_or_default()
}

/// Every second node sends to the one before it. Returns the receivers.
fn pair_up(round: Vec<Input>) -> Vec<Input> {
    let mut receivers = Vec::new();
    let mut rest = round.into_iter();
    while let Some(mut receiver) = rest.next() {
        if let Some(sender) = rest.next() {
            receiver.tree.inputs.push(sender);
        }
        receivers.push(receiver);
    }
    receivers
}
