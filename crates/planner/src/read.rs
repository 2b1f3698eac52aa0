use reweave_codes::{ChunkSet, Symbol};
use reweave_placement::{DomainId, Topology};

use crate::{Damaged, Step, plan::Hop};

/// The step by which a reader in the domain `near` gets the symbols `want`. If it must decode, it asks as few domains
/// as it can, and each sends one sum. `turn` varies the helpers from one read to the next.
pub fn plan_read(
    topology: &Topology,
    stripe: &Damaged,
    want: &[Symbol],
    near: Option<DomainId>,
    turn: usize,
) -> Option<Step> {
    let lost: ChunkSet = want.iter().map(|symbol| symbol.chunk).collect();
    if (lost - stripe.readable).is_empty() {
        return Hop::star(&stripe.nodes, lost).weave(&stripe.code, want, Some(want));
    }
    let mut groups = stripe.groups(topology);
    let count = groups.len().max(1);
    groups.rotate_left(turn % count);
    groups.sort_by_key(|group| (Some(group.domain) != near, std::cmp::Reverse(group.chunks.len())));
    let helpers = stripe.needed(groups.iter().flat_map(|group| group.chunks.iter()), lost)?;
    let hub = |chunks: ChunkSet| chunks.iter().nth(turn % chunks.len());
    Hop::by_domain(topology, &stripe.nodes, helpers, near, hub).weave(&stripe.code, want, None)
}
