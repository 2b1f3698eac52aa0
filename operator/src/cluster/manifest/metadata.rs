//! The labels and owners of a cluster's objects.

use std::collections::BTreeMap;

use kube::{Resource, ResourceExt, api::ObjectMeta};

use crate::{
    api::{DeletionPolicy, StorageCluster},
    change::{Annotations, Change, MANAGER},
};

pub(crate) const CLUSTER: &str = "reweave.io/cluster";
const COMPONENT: &str = "app.kubernetes.io/component";
const NAME: &str = "app.kubernetes.io/name";
const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
/// cert-manager takes over a Secret that exists, and leaves its labels on it.
const CERT_MANAGER: &str = "cert-manager.io/certificate-name";

/// Labels, annotations or data.
pub(crate) fn string_map<const N: usize>(entries: [(&str, &str); N]) -> BTreeMap<String, String> {
    entries.map(|(key, value)| (key.into(), value.into())).into()
}

pub(super) fn selector(cluster: &StorageCluster, component: &str) -> BTreeMap<String, String> {
    string_map([(CLUSTER, &cluster.name_any()), (COMPONENT, component)])
}

pub(super) fn labels(cluster: &StorageCluster, component: &str) -> BTreeMap<String, String> {
    let mut labels = selector(cluster, component);
    labels.insert(NAME.into(), "reweave".into());
    labels.insert(MANAGED_BY.into(), MANAGER.into());
    labels
}

pub(crate) fn is_ours(cluster: &StorageCluster, object: &impl Resource) -> bool {
    object.labels().get(CLUSTER) == cluster.metadata.name.as_ref() && !object.annotations().contains_key(CERT_MANAGER)
}

/// Whether the operator sets this label or annotation of a pod itself.
pub(crate) fn is_reserved(key: &str) -> bool {
    key.starts_with("reweave.io/") || [NAME, COMPONENT, MANAGED_BY].contains(&key)
}

pub(crate) fn is_of(object: &impl Resource, component: &str) -> bool {
    object.labels().get(COMPONENT).is_some_and(|label| label == component)
}

/// For an object that goes when the StorageCluster does.
pub(super) fn owned(cluster: &StorageCluster, name: &str, component: &str) -> ObjectMeta {
    ObjectMeta {
        name: Some(name.into()),
        labels: Some(labels(cluster, component)),
        owner_references: Some(cluster.owner_ref(&()).into_iter().collect()),
        ..Default::default()
    }
}

/// For an object that outlives the StorageCluster, unless that says otherwise.
pub(crate) fn kept(cluster: &StorageCluster, name: &str, component: &str) -> ObjectMeta {
    let mut metadata = owned(cluster, name, component);
    if cluster.spec.deletion_policy == DeletionPolicy::Retain {
        metadata.owner_references = Some(Vec::new());
    }
    metadata
}

/// Has a kept object follow the deletion policy, and gives it these annotations.
pub(crate) fn update_kept<K: Resource<DynamicType = ()>>(
    cluster: &StorageCluster,
    found: &K,
    annotations: &Annotations,
) -> Option<Change> {
    if !is_ours(cluster, found) || found.meta().deletion_timestamp.is_some() {
        return None;
    }

    let mut owners = found.owner_references().to_vec();
    owners.retain(|owner| Some(&owner.uid) != cluster.metadata.uid.as_ref());
    if cluster.spec.deletion_policy == DeletionPolicy::Destroy {
        owners.extend(cluster.owner_ref(&()));
    }

    let same_owners = owners.len() == found.owner_references().len();
    let same_annotations = annotations
        .iter()
        .all(|(&key, value)| found.annotations().get(key) == value.as_ref());
    if same_owners && same_annotations {
        return None;
    }
    Some(Change::owners_and_annotations(found, owners, annotations))
}
