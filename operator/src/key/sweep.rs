//! Revokes the keys of deleted AccessKeys.

use std::collections::BTreeSet;

use anyhow::Result;
use kube::{ResourceExt, runtime::reflector::ObjectRef};
use reweave_control::{Control, KeyInfo};

use super::{
    adoption::{awaits_resources, is_of_resource, is_unclaimed, lacks_resource},
    catalog_name,
};
use crate::{
    api::{AccessKey, StorageCluster},
    audit,
    operator::Operator,
};

/// Revokes keys whose resource is gone, or whose namespace is no longer allowed.
pub(crate) async fn sweep(operator: &Operator, cluster: &StorageCluster, control: &Control) -> Result<()> {
    // The control loop keeps the resource as it was when its spec last changed.
    let current = operator.clusters.get(&ObjectRef::from_obj(cluster));
    if !current.is_some_and(|current| current.uid() == cluster.uid() && current.has_adopted_keys()) {
        return Ok(());
    }
    let must_revoke = |key: &KeyInfo, resources: &BTreeSet<String>| {
        let is_orphan = lacks_resource(operator, key, resources) && !(is_unclaimed(key) && awaits_resources(cluster));
        is_orphan || (is_of_resource(key) && !cluster.allows(&key.spec.namespace))
    };

    let keys = control.keys().await?;
    let cached = operator.keys.state().iter().map(|key| catalog_name(key)).collect();
    if !keys.iter().any(|key| must_revoke(key, &cached)) {
        return Ok(());
    }

    // The cache may lag, so the API server has the last word.
    let listed = operator.scope.list::<AccessKey>(&operator.client).await?;
    let listed = listed.iter().map(catalog_name).collect();
    let doomed = Vec::from_iter(keys.iter().filter(|key| must_revoke(key, &listed)));
    for key in doomed {
        control.delete_key(&key.name).await?;
        tracing::info!("revoked key {}", key.name);
        audit::record(control, "RevokeAccessKey", key.name.clone(), None);
    }
    Ok(())
}
