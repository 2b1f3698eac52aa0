//! Shows what each bucket holds in its Bucket's status.

use std::collections::BTreeMap;

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use kube::{
    Api, ResourceExt,
    api::{Patch, PatchParams},
};
use reweave_control::{BucketUsage, Control};
use reweave_types::Size;

use crate::{
    api::{Bucket, BucketStatus, StorageCluster, bucket::Usage},
    operator::Operator,
};

const PATCHES_AT_ONCE: usize = 16;

pub(super) fn shown(bucket: &Bucket) -> Usage {
    bucket
        .status
        .as_ref()
        .map(|status| status.usage.clone())
        .unwrap_or_default()
}

/// It writes only the statuses that have changed.
pub(crate) async fn show_usage(operator: &Operator, cluster: &StorageCluster, control: &Control) -> Result<()> {
    let counted = control.last_buckets().unwrap_or_default();
    let by_name = BTreeMap::from_iter(counted.iter().map(|usage| (usage.name.as_str(), usage)));

    let mut patches = Vec::new();
    for bucket in operator.buckets.state() {
        let namespace = bucket.namespace().unwrap_or_default();
        let cluster_namespace = bucket.spec.cluster_namespace.as_ref().unwrap_or(&namespace);
        let is_in_cluster = bucket.spec.cluster == cluster.name_any() && cluster_namespace == cluster.own_namespace();
        // A Bucket that names another namespace's bucket must not show what that holds.
        let counted = by_name
            .get(bucket.name_any().as_str())
            .filter(|usage| usage.namespace == namespace);
        if let Some(usage) = counted.filter(|_| is_in_cluster).map(|usage| in_status(usage))
            && usage != shown(&bucket)
        {
            patches.push(patch(operator, namespace, bucket.name_any(), usage));
        }
    }
    stream::iter(patches)
        .buffer_unordered(PATCHES_AT_ONCE)
        .try_collect()
        .await
}

fn in_status(usage: &BucketUsage) -> Usage {
    let used = Size(usage.bytes.unwrap_or(0));
    Usage {
        objects: usage.objects,
        bytes: usage.bytes,
        used: Some(
            usage
                .quota
                .map_or(used.to_string(), |quota| format!("{used} of {}", Size(quota))),
        ),
    }
}

async fn patch(operator: &Operator, namespace: String, name: String, usage: Usage) -> Result<()> {
    let status = BucketStatus {
        usage,
        ..BucketStatus::default()
    };
    let patch = Patch::Merge(BTreeMap::from([("status", status)]));
    let api = Api::<Bucket>::namespaced(operator.client.clone(), &namespace);
    api.patch_status(&name, &PatchParams::default(), &patch).await?;
    Ok(())
}
