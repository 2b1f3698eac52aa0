//! Keeps a compaction from filling the disks. Copies take room at once, and removed chunks give it back only after
//! their grace.

use std::time::Duration;

use reweave_placement::NodeId;
use tokio::time::sleep;

use crate::{
    error::ControlError,
    job::evacuate::STRIPES_PER_ROUND,
    reclaim::{Counted, DeadFiles},
    state::{Health, Monitor},
};

const PAUSE: Duration = Duration::from_secs(1);

/// Returns when there is room for copies, or when waiting would not bring any.
pub(super) async fn wait_for_room(monitor: &Monitor, dead_files: &DeadFiles) -> Result<(), ControlError> {
    loop {
        let health = monitor.observe().await?;
        if has_room(&health) || !dead_files.room_is_coming(&health).await? {
            return Ok(());
        }
        sleep(PAUSE).await;
    }
}

/// Whether a safe stripe fits on volumes that are not nearly full.
fn has_room(health: &Health) -> bool {
    let members = &health.members;
    let is_roomy = |node: NodeId| {
        health
            .volumes_of(node)
            .any(|volume| !health.is_draining(volume.id) && !health.is_tight(volume))
    };
    members.cluster.settings.placer(members.topology.only(is_roomy)).is_ok()
}

/// How many of the first stripes to empty together. Their copies must fit before any of them is removed, and those
/// with no live bytes go by themselves, because removing them needs no room and makes some.
pub(super) fn round_length(stripes: &[Counted], health: &Health) -> usize {
    let room_bytes = room_for_copies(health);
    let is_empty = |one: &Counted| one.live_bytes == 0;
    let mut needed_bytes = 0;
    let mut length = 0;
    for one in stripes.iter().take(STRIPES_PER_ROUND) {
        needed_bytes += one.live_bytes;
        if needed_bytes > room_bytes || is_empty(one) != is_empty(&stripes[0]) {
            break;
        }
        length += 1;
    }
    length.max(1)
}

/// The live bytes whose copies would take half of what the median node can spare.
fn room_for_copies(health: &Health) -> u64 {
    let settings = &health.members.cluster.settings;
    let most_free = |node| health.volumes_of(node).map(|volume| volume.space.free_bytes).max();
    let mut free: Vec<u64> = health.members.topology.nodes().filter_map(most_free).collect();
    free.sort_unstable();
    let median = free.get(free.len() / 2).copied().unwrap_or(0);
    let spare = median.saturating_sub(settings.chunk_bytes);
    (spare / 2).saturating_mul(settings.code.data_chunks() as u64)
}
