//! Makes what happens to a deleted cluster's data follow the policy that it had last.
//!
//! Under Destroy the claims and Secrets are owned by the StorageCluster. If that is changed to Retain and deleted at
//! once, Kubernetes must not collect them before the operator has disowned them, so a finalizer holds it.

use super::{
    manifest::metadata::update_kept,
    observed::{OWN_SECRETS, Observed},
    retention,
};
use crate::{
    api::{DeletionPolicy, StorageCluster},
    change::{Annotations, Change},
};

pub(crate) const FINALIZER: &str = "reweave.io/deletion-policy";

/// These come before anything else, in this order.
pub(super) fn changes(cluster: &StorageCluster, observed: &Observed) -> Vec<Change> {
    let add_finalizer = Change::finalizer(cluster, FINALIZER, true);
    let remove_finalizer = Change::finalizer(cluster, FINALIZER, false);
    let deleted = cluster.metadata.deletion_timestamp.is_some();

    let mut changes = Vec::new();
    if observed.leftover(cluster).is_some() {
        // What an earlier cluster owns is on its way out, and this one has made nothing yet.
        changes.extend(remove_finalizer);
    } else if cluster.spec.deletion_policy == DeletionPolicy::Destroy && !deleted {
        changes.extend(add_finalizer);
        changes.extend(update_owners(cluster, observed));
    } else {
        changes.extend(update_owners(cluster, observed));
        if deleted {
            changes.extend(retention::changes(cluster, observed));
        }
        changes.extend(remove_finalizer);
    }
    changes
}

/// Lets a deleted cluster go whose objects cannot be read, if none of them was to be kept.
pub(super) fn release_unseen(cluster: &StorageCluster) -> Option<Change> {
    let is_doomed =
        cluster.metadata.deletion_timestamp.is_some() && cluster.spec.deletion_policy == DeletionPolicy::Destroy;
    Change::finalizer(cluster, FINALIZER, false).filter(|_| is_doomed)
}

fn update_owners(cluster: &StorageCluster, observed: &Observed) -> Vec<Change> {
    let no_annotations = Annotations::new();
    let mut changes = Vec::new();
    for claim in observed.claims.values() {
        changes.extend(update_kept(cluster, claim, &no_annotations));
    }
    for suffix in OWN_SECRETS {
        let name = cluster.child_name(suffix);
        if let Some(secret) = observed
            .secrets
            .get(&name)
            .filter(|_| cluster.spec.root_secret.as_ref() != Some(&name))
        {
            changes.extend(update_kept(cluster, secret, &no_annotations));
        }
    }
    changes
}
