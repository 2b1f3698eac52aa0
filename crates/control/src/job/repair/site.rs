//! The cluster as planners see it.

use reweave_placement::NodeId;
use reweave_planner::Site;
use reweave_types::VolumeId;
use reweave_volume::Purpose;

use crate::{
    job::model::{JobKind, JobSpec},
    state::Health,
};

/// Only volumes that are fit take chunks.
pub(super) fn site<'a>(health: &'a Health, spec: &JobSpec, is_fit: impl Fn(VolumeId) -> bool) -> Site<'a> {
    let topology = &health.members.topology;
    let is_writable = |node| {
        let is_leaving = spec.kind == JobKind::Drain && spec.nodes.iter().any(|name| name == topology.name(node));
        !is_leaving && health.targets(node, Purpose::Rebuild).any(|volume| is_fit(volume.id))
    };
    Site {
        writable: topology.nodes().map(is_writable).collect(),
        fill: topology.nodes().map(|node| fill(health, node)).collect(),
        tolerate: health.members.cluster.settings.tolerate.max(1).into(),
        to: spec.to.as_ref().and_then(|name| topology.find(name)),
        ..Site::new(topology, &[])
    }
}

/// From 0 to 1. A node with no working volume is full.
fn fill(health: &Health, node: NodeId) -> f64 {
    let mut free = 0.0;
    let mut capacity = 1.0;
    for volume in health.volumes_of(node) {
        free += volume.space.free_bytes as f64;
        capacity += volume.space.capacity_bytes as f64;
    }
    1.0 - free / capacity
}
