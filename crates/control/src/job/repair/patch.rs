//! Plans for chunks that have only some bad blocks. The new file goes on the same node if it can, so that the good
//! blocks cross no link.

use reweave_codes::ChunkSet;
use reweave_placement::NodeId;
use reweave_planner::{Damaged, Plan, Run, Site, plan_moves};

use super::{goal::Wanted, history::History};
use crate::state::{Findings, Flaw, Health};

pub(super) struct PatchPlan {
    /// It says only where the new file goes.
    pub(super) plan: Plan,
    /// How it gets each run of blocks.
    pub(super) runs: Vec<Run>,
}

/// The node that takes a chunk's new file.
struct Target {
    index: usize,
    node: NodeId,
}

/// For those of the wanted chunks that can be patched.
pub(super) fn plan_patches(
    findings: &Findings,
    health: &Health,
    site: &Site,
    history: &History,
    wanted: &Wanted,
) -> Vec<PatchPlan> {
    let stripe = &wanted.stripe;
    let volume = |index: usize| stripe.chunks[index].volume;
    let has_good_blocks =
        |&index: &usize| health.is_up(volume(index)) && matches!(findings.flaw(stripe, index), Some(Flaw::Blocks(_)));
    let patchable: ChunkSet = wanted.chunks.iter().filter(has_good_blocks).collect();
    if patchable.is_empty() {
        return Vec::new();
    }

    // A file on a volume that has just failed a plan is read only if the stripe cannot do without it.
    let view = health.view(stripe);
    let is_avoided = |index| history.avoids(volume(index));
    let is_better_rebuilt = |index| is_avoided(index) && stripe.code.can_rebuild(view.readable, ChunkSet::of(index));
    let patchable: ChunkSet = patchable.iter().filter(|&index| !is_better_rebuilt(index)).collect();

    let map = findings.map(health, stripe);
    let mut patches = Vec::new();
    for Target { index, node } in targets(site, &view, patchable) {
        let mut without_avoided = map.clone();
        for other in stripe.code.all().iter() {
            if other != index && is_avoided(other) {
                without_avoided.lose_chunk(other);
            }
        }
        let runs = [&without_avoided, &map]
            .into_iter()
            .find_map(|map| map.plan_patch(site.topology, &view.nodes, index, node));
        if let Some(runs) = runs {
            let plan = Plan::within_node(0, index, node);
            patches.push(PatchPlan { plan, runs });
        }
    }
    patches
}

/// For those of `chunks` that have a place.
fn targets(site: &Site, view: &Damaged, chunks: ChunkSet) -> Vec<Target> {
    let mut targets = Vec::new();
    for index in chunks.iter() {
        let node = view.nodes[index];
        if site.writable[node.0] && site.to.is_none_or(|to| to == node) {
            targets.push(Target { index, node });
        }
    }

    let staying: ChunkSet = targets.iter().map(|target| target.index).collect();
    let moving = Damaged {
        readable: view.readable | chunks,
        rebuild: chunks - staying,
        ..view.clone()
    };
    for plan in plan_moves(site, &[moving]).plans {
        let (index, node) = plan.stores[0];
        targets.push(Target { index, node });
    }
    targets
}
