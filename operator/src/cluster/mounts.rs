//! Which claims an agent's pod is to name, and how full they may get.

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use reweave_types::Size;

use super::{
    disks::{Holds, LIMITED, directory, found, holds, is_binding, is_untried, may_hold_chunks},
    manifest::agent::Mounts,
    observed::is_bound,
    own_disks::OwnDisk,
    plan::Context,
    volumes,
};
use crate::api::Storage;

/// The pool's size, unless a claim has been given more.
fn limit_bytes(own: &[OwnDisk], storage: &Storage) -> Option<u64> {
    let given = |claim: &PersistentVolumeClaim| {
        let granted = volumes::granted_bytes(claim).filter(|_| !claim.annotations().contains_key(LIMITED));
        granted.max(volumes::requested_bytes(claim))
    };
    let Size(size) = storage.size.parse().ok()?;
    Some(own.iter().filter_map(|disk| given(disk.claim?)).fold(size, u64::max))
}

pub(super) fn of(context: &Context, workload: &str, own: &[OwnDisk], storage: &Storage) -> Mounts {
    let mut mounts = Mounts {
        limit_bytes: limit_bytes(own, storage),
        ..Mounts::default()
    };
    let found = found(context, workload);
    // So that the agent restarts once for them all.
    let are_more_coming = found.iter().any(|claim| is_binding(context, claim));
    for claim in found {
        let can_wait = are_more_coming && holds(claim) == Some(Holds::Unknown);
        if may_hold_chunks(claim) && !can_wait && holds(claim) != Some(Holds::Unreadable) {
            mounts.found.insert(directory(claim), claim.name_any());
        }
    }
    // etcd may have taken the machine's only disk, and a pod waits for all its claims.
    let would_hold_up = |claim| !mounts.found.is_empty() && is_untried(claim) && !is_bound(claim);
    let mounted = own
        .iter()
        .filter(|disk| disk.is_mounted() && !disk.claim.is_some_and(would_hold_up));
    mounts.own = mounted.map(|disk| disk.number).collect();
    mounts
}
