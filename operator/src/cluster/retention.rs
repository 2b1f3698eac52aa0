//! Keeps the volumes that hold data from being wiped when their claims go, as they do with a deleted namespace.

use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::ResourceExt;
use serde_json::json;

use super::{
    disks::{self, Holds},
    manifest::{catalog::COMPONENT, metadata::is_of},
    observed::Observed,
    own_disks, volumes,
};
use crate::{
    api::{DeletionPolicy, StorageCluster},
    change::{Annotations, Change},
};

/// On a volume whose reclaim policy was Delete: the cluster that changed it.
const RETAINED_BY: &str = "reweave.io/retained-by";
/// On the claim of a member that etcd has removed.
pub(super) const REPLACED: &str = "reweave.io/replaced";

pub(super) fn is_replaced(claim: &PersistentVolumeClaim) -> bool {
    claim.annotations().contains_key(REPLACED)
}

fn reclaim_policy(volume: &PersistentVolume) -> Option<&str> {
    volume.spec.as_ref()?.persistent_volume_reclaim_policy.as_deref()
}

pub(super) fn is_retained(volume: &PersistentVolume) -> bool {
    reclaim_policy(volume) == Some("Retain")
}

pub(super) fn retain(cluster: &StorageCluster, volume: &PersistentVolume) -> Option<Change> {
    let by = (reclaim_policy(volume) == Some("Delete")).then(|| cluster.full_name());
    (!is_retained(volume)).then(|| set_policy(volume, "Retain", by))
}

/// Undoes [`retain`]. A volume that was retained anyway stays so.
pub(super) fn release(cluster: &StorageCluster, volume: &PersistentVolume) -> Option<Change> {
    let was_changed = volume.annotations().get(RETAINED_BY) == Some(&cluster.full_name());
    was_changed.then(|| set_policy(volume, "Delete", None))
}

fn set_policy(volume: &PersistentVolume, policy: &str, by: Option<String>) -> Change {
    let spec = json!({ "persistentVolumeReclaimPolicy": policy });
    Change::patch(volume, &Annotations::from([(RETAINED_BY, by)]), Some(spec))
}

/// Deletes a claim that holds nothing of use, and leaves its volume to its class's own policy.
pub(super) fn discard(cluster: &StorageCluster, observed: &Observed, claim: &PersistentVolumeClaim) -> Vec<Change> {
    let released = volumes::bound_to(observed, claim).and_then(|volume| release(cluster, volume));
    released.into_iter().chain(Change::delete(claim)).collect()
}

pub(super) fn changes(cluster: &StorageCluster, observed: &Observed) -> Vec<Change> {
    let change = |claim: &PersistentVolumeClaim| {
        let volume = volumes::bound_to(observed, claim)?;
        let is_needless = match disks::holds(claim) {
            Some(Holds::Chunks) => false,
            // A search has claimed it, and gives it back as it was.
            Some(Holds::Unknown | Holds::Unreadable) => return None,
            Some(_) if !is_of(claim, COMPONENT) => return None,
            _ => own_disks::is_emptied(claim) || is_replaced(claim),
        };
        if is_needless || cluster.spec.deletion_policy == DeletionPolicy::Destroy {
            release(cluster, volume)
        } else {
            // One that is being deleted was retained long ago, or has just been discarded.
            retain(cluster, volume).filter(|_| claim.metadata.deletion_timestamp.is_none())
        }
    };
    observed.claims.values().filter_map(change).collect()
}
