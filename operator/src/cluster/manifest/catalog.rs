use serde_json::{Value, json};

use super::{Images, headless_service, kept_metadata, metadata, on_nodes, pod_spec, selector};
use crate::{api::StorageCluster, change::digest};

pub(crate) const COMPONENT: &str = "catalog";

/// How a member whose disk is blank starts. One with data ignores this.
#[derive(Clone, Copy, Debug, PartialEq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Stage {
    /// It founds the cluster with the others.
    New,
    /// It has been added to a running cluster.
    Joining,
    /// It has voted, so it must not start: it could vote twice in one term.
    Settled,
}

/// The name of a slot's workload, claim and etcd member.
pub(crate) fn name(cluster: &StorageCluster, slot: usize) -> String {
    cluster.child_name(&format!("{COMPONENT}-{slot}"))
}

/// The DNS name of a slot's pod, or a pattern for all of them.
pub(crate) fn host(cluster: &StorageCluster, slot: Option<usize>) -> String {
    let pod = slot.map_or("*".into(), |slot| format!("{}-0", name(cluster, slot)));
    format!(
        "{pod}.{}.{}.svc",
        cluster.child_name(COMPONENT),
        cluster.own_namespace()
    )
}

pub(crate) fn peer_url(cluster: &StorageCluster, slot: usize) -> String {
    format!("https://{}:2380", host(cluster, Some(slot)))
}

pub(crate) fn url(cluster: &StorageCluster) -> String {
    let hosts = (0..cluster.spec.catalog.members.into()).map(|slot| format!("{}:2379", host(cluster, Some(slot))));
    format!("etcd://{}", hosts.collect::<Vec<_>>().join(","))
}

pub(crate) fn service(cluster: &StorageCluster) -> Value {
    headless_service(
        cluster,
        COMPONENT,
        json!([{ "name": "client", "port": 2379 }, { "name": "peer", "port": 2380 }]),
    )
}

pub(crate) fn claim(cluster: &StorageCluster, slot: usize, annotations: Value) -> Value {
    let mut metadata = kept_metadata(cluster, &name(cluster, slot), COMPONENT);
    metadata["annotations"] = annotations;
    super::claim(metadata, cluster.spec.catalog_class(), &cluster.spec.catalog.size)
}

/// The stages are apart from the pods, so that they can change without a restart.
pub(crate) fn stages(cluster: &StorageCluster, stages: &[Stage]) -> Value {
    let mut data = json!({});
    for (slot, &stage) in stages.iter().enumerate() {
        let peers = (0..stages.len()).filter(|&peer| peer == slot || stage != Stage::Settled);
        let peers: Vec<_> = peers
            .map(|peer| format!("{}={}", name(cluster, peer), peer_url(cluster, peer)))
            .collect();
        data[format!("peers-{slot}")] = json!(peers.join(","));
        data[format!("state-{slot}")] = json!(if stage == Stage::New { "new" } else { "existing" });
    }
    let metadata = metadata(cluster, &cluster.child_name(COMPONENT), COMPONENT);
    json!({ "apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data })
}

fn pod(cluster: &StorageCluster, images: &Images, slot: usize) -> Value {
    let (name, catalog) = (name(cluster, slot), &cluster.spec.catalog);
    let mut arguments = vec![
        format!("--name={name}"),
        format!("--advertise-client-urls=https://{}:2379", host(cluster, Some(slot))),
        format!("--initial-advertise-peer-urls={}", peer_url(cluster, slot)),
        format!("--quota-backend-bytes={}", cluster.spec.catalog_quota_bytes()),
    ];
    let fixed = [
        "--data-dir=/data/etcd",
        "--listen-client-urls=https://0.0.0.0:2379",
        "--listen-peer-urls=https://0.0.0.0:2380",
        "--listen-metrics-urls=http://0.0.0.0:2381",
        // A backup reads one revision, and must end within this time.
        "--auto-compaction-retention=15m",
        // The authority alone says who is a peer: DNS may not know a new pod's address yet.
        "--peer-skip-client-san-verification",
        "--log-level=warn",
    ];
    arguments.extend(fixed.map(String::from));
    let tls = [
        "cert-file=/tls/tls.crt",
        "key-file=/tls/tls.key",
        "trusted-ca-file=/tls/ca.crt",
        "client-cert-auth",
    ];
    arguments.extend(
        tls.iter()
            .flat_map(|flag| [format!("--{flag}"), format!("--peer-{flag}")]),
    );
    let variable = |name, key| {
        let source = json!({ "name": cluster.child_name(COMPONENT), "key": format!("{key}-{slot}") });
        json!({ "name": name, "valueFrom": { "configMapKeyRef": source } })
    };
    let container = json!({
        "name": COMPONENT,
        "image": catalog.image.as_ref().unwrap_or(&images.catalog_image),
        "command": ["etcd"],
        "args": arguments,
        "env": [variable("ETCD_INITIAL_CLUSTER", "peers"), variable("ETCD_INITIAL_CLUSTER_STATE", "state")],
        "resources": catalog.resources,
        "readinessProbe": { "httpGet": { "path": "/readyz", "port": 2381 }, "periodSeconds": 2, "timeoutSeconds": 5 },
    });
    pod_spec(
        cluster,
        container,
        vec![("data".into(), json!({ "persistentVolumeClaim": { "claimName": name } }))],
    )
}

pub(crate) fn revision(cluster: &StorageCluster, images: &Images) -> String {
    digest(&pod(cluster, images, 0))
}

/// The scheduler chooses among `machines`, because it knows which have a volume to spare.
pub(crate) fn workload(cluster: &StorageCluster, images: &Images, slot: usize, machines: &[String]) -> Value {
    let apart = json!({ "topologyKey": "kubernetes.io/hostname", "labelSelector": { "matchLabels": selector(cluster, COMPONENT) } });
    let mut pod = pod(cluster, images, slot);
    pod["affinity"] = json!({
        "nodeAffinity": on_nodes(machines),
        "podAntiAffinity": { "requiredDuringSchedulingIgnoredDuringExecution": [apart] },
    });
    super::workload(
        cluster,
        &name(cluster, slot),
        COMPONENT,
        &revision(cluster, images),
        pod,
    )
}
