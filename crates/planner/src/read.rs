//! Plans that answer a read.

use std::cmp::Reverse;

use reweave_codes::{ChunkSet, Symbol};
use reweave_placement::{DomainId, Topology};

use crate::{step::Step, stripe::Damaged, tree::Tree};

/// The step by which a reader in the domain `near` gets the symbols `want`. If it must decode, it asks as few domains
/// as it can, and each sends one sum. `turn` varies the helpers from one read to the next.
pub fn plan_read(
    topology: &Topology,
    stripe: &Damaged,
    want: &[Symbol],
    near: Option<DomainId>,
    turn: usize,
) -> Option<Step> {
    let wanted: ChunkSet = want.iter().map(|symbol| symbol.chunk).collect();
    if (wanted - stripe.readable).is_empty() {
        return Tree::star(&stripe.nodes, wanted).weave(&stripe.code, want, Some(want));
    }

    let mut groups = stripe.groups(topology);
    let count = groups.len().max(1);
    groups.rotate_left(turn % count);
    groups.sort_by_key(|group| (Some(group.domain) != near, Reverse(group.chunks.len())));
    let helpers = stripe.needed(groups.iter().flat_map(|group| group.chunks.iter()), wanted)?;

    let hub = |chunks: ChunkSet| chunks.iter().nth(turn % chunks.len());
    Tree::by_domain(topology, &stripe.nodes, helpers, near, hub).weave(&stripe.code, want, None)
}
