//! Revokes the keys of deleted AccessKeys.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::Result;
use kube::ResourceExt;
use reweave_control::{Control, KeyInfo};

use super::{
    adoption::{awaits_resources, is_unclaimed},
    catalog_name,
};
use crate::{
    api::{AccessKey, StorageCluster},
    audit,
    operator::Operator,
};

/// Revokes keys whose resource is gone, or whose namespace is no longer allowed.
pub(crate) async fn sweep(operator: &Operator, cluster: &StorageCluster, control: &Control) -> Result<()> {
    // Until then a key with no resource may be one whose resource has yet to be restored.
    let is_adopted = |current: &Arc<StorageCluster>| {
        current
            .status
            .as_ref()
            .is_some_and(|status| status.keys_adopted_by == cluster.uid())
    };
    if !operator.clusters.state().iter().any(is_adopted) {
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

fn is_of_resource(key: &KeyInfo) -> bool {
    let namespace = &key.spec.namespace;
    !namespace.is_empty() && key.name.starts_with(&format!("{namespace}/"))
}

/// `resources` has the [`catalog_name`] of every AccessKey. Nothing is known of a namespace that is not served.
pub(super) fn lacks_resource(operator: &Operator, key: &KeyInfo, resources: &BTreeSet<String>) -> bool {
    is_of_resource(key) && operator.scope.contains(&key.spec.namespace) && !resources.contains(&key.name)
}
