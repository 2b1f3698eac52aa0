//! Plans for chunks that have only some bad blocks. The new file goes on the same node if it can, so that the good
//! blocks cross no link.

use reweave_codes::ChunkSet;
use reweave_placement::NodeId;
use reweave_planner::{Damaged, Plan, Run, Site, plan_moves};
use reweave_types::VolumeId;

use crate::{
    damage::{Findings, Flaw},
    health::Health,
    ledger::Known,
};

/// Each patch for the chunks `wanted`: where it stores, and how it gets each run of blocks.
pub(crate) fn plan(
    findings: &Findings,
    health: &Health,
    site: &Site,
    (stripe, wanted): &(Known, ChunkSet),
    is_shunned: impl Fn(VolumeId) -> bool,
) -> Vec<(Plan, Vec<Run>)> {
    let volume = |index: usize| stripe.chunks[index].volume;
    let has_good_blocks =
        |&index: &usize| health.is_up(volume(index)) && matches!(findings.flaw(stripe, index), Some(Flaw::Blocks(_)));
    let patchable: ChunkSet = wanted.iter().filter(has_good_blocks).collect();
    if patchable.is_empty() {
        return Vec::new();
    }
    let view = health.view(stripe);
    // A file on a volume that has just failed a plan is read only if the stripe cannot do without it.
    let dispensable = |index| is_shunned(volume(index)) && stripe.code.can_rebuild(view.readable, ChunkSet::of(index));
    let patchable: ChunkSet = patchable.iter().filter(|&index| !dispensable(index)).collect();

    let map = findings.map(health, stripe);
    let patch = |(index, node): (usize, NodeId)| {
        let mut choosy = map.clone();
        let others = stripe.code.all() - ChunkSet::of(index);
        others
            .iter()
            .filter(|&other| is_shunned(volume(other)))
            .for_each(|other| choosy.lose_chunk(other));
        let runs = [&choosy, &map]
            .into_iter()
            .find_map(|map| map.plan_patch(site.topology, &view.nodes, index, node))?;
        Some((Plan::within_node(0, index, node), runs))
    };
    targets(site, &view, patchable).into_iter().filter_map(patch).collect()
}

/// The node that takes each of `chunks`, for those that have a place.
fn targets(site: &Site, view: &Damaged, chunks: ChunkSet) -> Vec<(usize, NodeId)> {
    let can_stay = |&index: &usize| {
        let node = view.nodes[index];
        site.writable[node.0] && site.to.is_none_or(|to| to == node)
    };
    let staying: ChunkSet = chunks.iter().filter(can_stay).collect();
    let moving = Damaged {
        readable: view.readable | chunks,
        rebuild: chunks - staying,
        ..view.clone()
    };
    let moves = plan_moves(site, &[moving]).plans.into_iter().map(|plan| plan.stores[0]);
    staying
        .iter()
        .map(|index| (index, view.nodes[index]))
        .chain(moves)
        .collect()
}
