//! Makes what happens to a deleted cluster's data follow the policy that it had last.
//!
//! Under Destroy the claims and Secrets are owned by the StorageCluster. If that is changed to Retain and deleted at
//! once, Kubernetes must not collect them before the operator has disowned them, so a finalizer holds it.

use super::{manifest::metadata::update_kept, observed::Observed};
use crate::{
    api::{DeletionPolicy, StorageCluster},
    change::{Annotations, Change},
};

const FINALIZER: &str = "reweave.io/deletion-policy";

/// These come before anything else, in this order.
pub(super) fn changes(cluster: &StorageCluster, observed: &Observed) -> Vec<Change> {
    let secrets = ["ca", "root", "tls"].map(|part| observed.secrets.get(&cluster.child_name(part)));
    let secrets = secrets
        .into_iter()
        .flatten()
        .filter_map(|secret| update_kept(cluster, secret, &Annotations::new()));
    let owners = observed
        .claims
        .values()
        .filter_map(|claim| update_kept(cluster, claim, &Annotations::new()))
        .chain(secrets);
    let finalizer = |held| Change::finalizer(cluster, FINALIZER, held);
    match (
        cluster.metadata.deletion_timestamp.is_some(),
        cluster.spec.deletion_policy,
    ) {
        // What an earlier cluster owns is on its way out, and this one has made nothing yet.
        _ if observed.leftover(cluster).is_some() => finalizer(false).into_iter().collect(),
        (false, DeletionPolicy::Destroy) => finalizer(true).into_iter().chain(owners).collect(),
        _ => owners.chain(finalizer(false)).collect(),
    }
}
