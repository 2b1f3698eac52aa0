//! Which chunks a job is after.

use reweave_catalog::records::Stripe;
use reweave_codes::ChunkSet;
use reweave_placement::NodeId;
use reweave_planner::{Damaged, Site, plan_moves};
use reweave_types::VolumeId;
use reweave_volume::Purpose;

use super::{JobKind, JobSpec};
use crate::{Policy, health::Health};

/// The chunks of `stripe` that the job must give a new file. One that has `touched` the stripe also mends the damage
/// that it found there.
pub(super) fn wanted(spec: &JobSpec, health: &Health, policy: &Policy, stripe: &Stripe, touched: bool) -> ChunkSet {
    match spec.kind {
        JobKind::Repair if spec.automatic => health.overdue(stripe, policy),
        JobKind::Repair => {
            let named = |index: usize| {
                health
                    .members
                    .volumes
                    .get(&stripe.chunks[index].volume)
                    .is_some_and(|volume| spec.nodes.contains(&volume.node))
            };
            let asked =
                |&index: &usize| spec.nodes.is_empty() || named(index) || (touched && stripe.chunks[index].damaged);
            health.missing(stripe).iter().filter(asked).collect()
        }
        JobKind::Rebalance => {
            let misplaced = health.misplaced(stripe);
            if misplaced.is_empty() || !spec.automatic {
                return misplaced;
            }
            // While the nodes that were stood in for are still away, there is nothing to start a job for.
            let view = Damaged { rebuild: misplaced, ..health.view(stripe) };
            plan_moves(&site(health, spec, |_| true), &[view]).plans.iter().map(|plan| plan.stores[0].0).collect()
        }
    }
}

/// The cluster as planners see it, where only volumes that are `fit` take chunks.
pub(super) fn site<'a>(health: &'a Health, spec: &JobSpec, fit: impl Fn(VolumeId) -> bool) -> Site<'a> {
    let topology = &health.members.topology;
    let fill = |node: NodeId| {
        let (free, capacity) = health.volumes_of(node).fold((0.0, 1.0), |(free, all), volume| {
            (free + volume.space.free_bytes as f64, all + volume.space.capacity_bytes as f64)
        });
        1.0 - free / capacity
    };
    Site {
        writable: topology
            .nodes()
            .map(|node| health.targets(node, Purpose::Rebuild).any(|volume| fit(volume.id)))
            .collect(),
        fill: topology.nodes().map(fill).collect(),
        tolerate: health.members.cluster.settings.tolerate.max(1).into(),
        to: spec.to.as_ref().and_then(|name| topology.find(name)),
        ..Site::new(topology, &[])
    }
}
