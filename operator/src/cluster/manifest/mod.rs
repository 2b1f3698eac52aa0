//! The Kubernetes objects that a cluster is made of.

pub(super) mod agent;
pub(super) mod catalog;

use k8s_openapi::api::{apps::v1::StatefulSet, core::v1::Pod};
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use crate::{
    api::{DeletionPolicy, StorageCluster},
    change::{Change, MANAGER, identify},
};

pub(super) const CLUSTER: &str = "reweave.io/cluster";
pub(super) const COMPONENT: &str = "app.kubernetes.io/component";
pub(super) const WORKLOAD: &str = "reweave.io/workload";
/// On a pod: a digest of the settings that it shares with its kind.
const REVISION: &str = "reweave.io/revision";
const USER: u32 = 65532;

/// The images of a cluster that names none.
#[derive(Clone, clap::Args)]
pub(crate) struct Images {
    /// The image of agents
    #[arg(long, value_name = "IMAGE")]
    pub(crate) agent_image: String,
    /// The image of etcd
    #[arg(long, value_name = "IMAGE")]
    pub(crate) catalog_image: String,
}

fn selector(cluster: &StorageCluster, component: &str) -> Value {
    json!({ CLUSTER: cluster.name_any(), COMPONENT: component })
}

fn labels(cluster: &StorageCluster, component: &str) -> Value {
    let mut labels = selector(cluster, component);
    labels["app.kubernetes.io/name"] = json!("reweave");
    labels["app.kubernetes.io/managed-by"] = json!(MANAGER);
    labels
}

pub(super) fn is_ours(cluster: &StorageCluster, object: &impl Resource) -> bool {
    object.labels().get(CLUSTER) == cluster.metadata.name.as_ref()
}

/// For an object that goes when the StorageCluster does.
fn metadata(cluster: &StorageCluster, name: &str, component: &str) -> Value {
    json!({ "name": name, "labels": labels(cluster, component), "ownerReferences": [cluster.owner_ref(&())] })
}

/// For an object that outlives the StorageCluster, unless that says otherwise.
pub(super) fn kept_metadata(cluster: &StorageCluster, name: &str, component: &str) -> Value {
    let mut metadata = metadata(cluster, name, component);
    if cluster.spec.deletion_policy == DeletionPolicy::Retain {
        metadata["ownerReferences"] = json!([]);
    }
    metadata
}

/// Has a kept object follow the deletion policy, and gives it these annotations.
pub(super) fn keep<K: Resource<DynamicType = ()>>(
    cluster: &StorageCluster,
    found: &K,
    annotations: &Value,
) -> Option<Change> {
    let others = found
        .owner_references()
        .iter()
        .filter(|owner| Some(&owner.uid) != cluster.metadata.uid.as_ref());
    let own = cluster
        .owner_ref(&())
        .filter(|_| cluster.spec.deletion_policy == DeletionPolicy::Destroy);
    let owners: Vec<_> = others.cloned().chain(own).collect();
    let has = |(key, value): (&String, &Value)| found.annotations().get(key).map(String::as_str) == value.as_str();
    let current = owners.len() == found.owner_references().len() && annotations.as_object()?.iter().all(has);
    let mut patch = identify(found);
    patch["metadata"]["ownerReferences"] = json!(owners);
    patch["metadata"]["annotations"] = annotations.clone();
    (!current && is_ours(cluster, found) && found.meta().deletion_timestamp.is_none()).then_some(Change::Merge(patch))
}

fn claim(metadata: Value, class: &str, size: &str) -> Value {
    let spec = json!({
        "storageClassName": class, "accessModes": ["ReadWriteOnce"], "resources": { "requests": { "storage": size } },
    });
    json!({ "apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": metadata, "spec": spec })
}

/// Lets `least` of the component's pods, apart from those of the workloads `free`, never be evicted.
pub(super) fn budget(cluster: &StorageCluster, component: &str, free: &[String], least: usize) -> Value {
    let others = (!free.is_empty()).then(|| json!([{ "key": WORKLOAD, "operator": "NotIn", "values": free }]));
    json!({
        "apiVersion": "policy/v1",
        "kind": "PodDisruptionBudget",
        "metadata": metadata(cluster, &cluster.child_name(component), component),
        "spec": {
            "selector": { "matchLabels": selector(cluster, component), "matchExpressions": others },
            "minAvailable": least,
            "unhealthyPodEvictionPolicy": "AlwaysAllow",
        },
    })
}

fn on_nodes<'a>(nodes: impl IntoIterator<Item = &'a String>) -> Value {
    // A term can name only one node, and a pod may go where any term allows.
    let term = |node| json!({ "matchFields": [{ "key": "metadata.name", "operator": "In", "values": [node] }] });
    let terms: Vec<_> = nodes.into_iter().map(term).collect();
    json!({ "requiredDuringSchedulingIgnoredDuringExecution": { "nodeSelectorTerms": terms } })
}

/// The nodes that [`on_nodes`] gave a workload.
pub(super) fn allowed_nodes(workload: &StatefulSet) -> Vec<String> {
    let affinity = &json!(workload)["spec"]["template"]["spec"]["affinity"]["nodeAffinity"];
    let terms = affinity["requiredDuringSchedulingIgnoredDuringExecution"]["nodeSelectorTerms"].as_array();
    terms
        .into_iter()
        .flatten()
        .filter_map(|term| term["matchFields"][0]["values"][0].as_str().map(String::from))
        .collect()
}

/// A pod that passes the `restricted` Pod Security level, with the cluster's certificate in /tls. Each of `mounts` is
/// a folder's name and its volume source.
fn pod_spec(cluster: &StorageCluster, mut container: Value, mut mounts: Vec<(String, Value)>) -> Value {
    mounts.push((
        "tls".into(),
        json!({ "secret": { "secretName": cluster.child_name("tls"), "defaultMode": 0o440 } }),
    ));
    container["volumeMounts"] = mounts
        .iter()
        .map(|(name, _)| json!({ "name": name, "mountPath": format!("/{name}") }))
        .collect();
    container["terminationMessagePolicy"] = json!("FallbackToLogsOnError");
    container["securityContext"] = json!({ "allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": { "drop": ["ALL"] } });
    mounts
        .iter_mut()
        .for_each(|(name, source)| source["name"] = json!(name));
    // A pod cannot leave its disks, so nothing is gained by evicting it from a silent node.
    let stay =
        |taint| json!({ "key": format!("node.kubernetes.io/{taint}"), "operator": "Exists", "effect": "NoExecute" });
    let tolerations = cluster.spec.tolerations.iter().map(|toleration| json!(toleration));
    json!({
        "containers": [container],
        "volumes": mounts.into_iter().map(|(_, source)| source).collect::<Value>(),
        "tolerations": tolerations.chain(["unreachable", "not-ready"].map(stay)).collect::<Value>(),
        "imagePullSecrets": cluster.spec.image_pull_secrets,
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "securityContext": {
            "runAsNonRoot": true, "runAsUser": USER, "runAsGroup": USER, "fsGroup": USER,
            "fsGroupChangePolicy": "OnRootMismatch", "seccompProfile": { "type": "RuntimeDefault" },
        },
    })
}

/// One pod, which Kubernetes restarts unaided but replaces only when the operator deletes it.
fn workload(cluster: &StorageCluster, name: &str, component: &str, revision: &str, pod_spec: Value) -> Value {
    let mut labels = labels(cluster, component);
    labels[WORKLOAD] = json!(name);
    json!({
        "apiVersion": "apps/v1",
        "kind": "StatefulSet",
        "metadata": metadata(cluster, name, component),
        "spec": {
            "replicas": 1,
            "serviceName": cluster.child_name(component),
            "updateStrategy": { "type": "OnDelete" },
            "selector": { "matchLabels": { WORKLOAD: name } },
            "template": { "metadata": { "labels": labels, "annotations": { REVISION: revision } }, "spec": pod_spec },
        },
    })
}

/// Gives each of the component's pods a name in DNS.
fn headless_service(cluster: &StorageCluster, component: &str, ports: Value) -> Value {
    let spec = json!({
        "clusterIP": "None", "publishNotReadyAddresses": true, "selector": selector(cluster, component), "ports": ports,
    });
    let metadata = metadata(cluster, &cluster.child_name(component), component);
    json!({ "apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": spec })
}

pub(super) fn pod_revision(pod: &Pod) -> Option<&String> {
    pod.annotations().get(REVISION)
}

pub(super) fn workload_revision(workload: &StatefulSet) -> Option<&String> {
    workload
        .spec
        .as_ref()?
        .template
        .metadata
        .as_ref()?
        .annotations
        .as_ref()?
        .get(REVISION)
}
