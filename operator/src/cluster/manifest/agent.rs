use k8s_openapi::api::apps::v1::StatefulSet;
use kube::ResourceExt;
use reweave_placement::{Location, Member};
use serde_json::{Value, json};

use super::{Images, headless_service, kept_metadata, metadata, on_nodes, pod_spec, selector};
use crate::{
    api::{Level, StorageCluster},
    change::digest,
};

pub(crate) const COMPONENT: &str = "agent";
const IDENTITY: [&str; 3] = ["reweave.io/node", "reweave.io/zone", "reweave.io/rack"];

/// At most 52 characters, as a StatefulSet needs. The digest keeps long and similar node names apart.
pub(crate) fn workload_name(cluster: &StorageCluster, node: &str) -> String {
    let readable: String = node
        .chars()
        .map(|c| if c.is_ascii_alphanumeric() { c } else { '-' })
        .take(14)
        .collect();
    cluster.child_name(&format!(
        "{readable}-{}",
        &digest(&json!([cluster.name_any(), node]))[..6]
    ))
}

pub(crate) fn claim_names(cluster: &StorageCluster, workload: &str) -> Vec<String> {
    let volumes = if cluster.spec.failure_domain == Level::Volume {
        1
    } else {
        cluster.spec.storage.volumes_per_node
    };
    (0..volumes).map(|volume| format!("{workload}-{volume}")).collect()
}

pub(crate) fn claim(cluster: &StorageCluster, name: &str) -> Value {
    let storage = &cluster.spec.storage;
    super::claim(
        kept_metadata(cluster, name, COMPONENT),
        &storage.storage_class_name,
        &storage.size,
    )
}

fn pod(cluster: &StorageCluster, images: &Images, Member { name, location }: &Member, machine: &String) -> Value {
    let (spec, mut mounts) = (&cluster.spec, Vec::new());
    let mut arguments = vec![
        format!("--name={name}"),
        format!("--zone={}", location.zone),
        format!("--rack={}", location.rack),
        format!("--metrics-label={}/{}", cluster.own_namespace(), cluster.name_any()),
        "--advertise=$(POD_IP):7000".into(),
        "--tls-dir=/tls".into(),
    ];
    for (volume, claim) in claim_names(cluster, &workload_name(cluster, name)).iter().enumerate() {
        arguments.push(format!("--volume=/volume-{volume}"));
        mounts.push((
            format!("volume-{volume}"),
            json!({ "persistentVolumeClaim": { "claimName": claim } }),
        ));
    }
    arguments.extend(spec.s3.domains.iter().map(|domain| format!("--s3-domain={domain}")));
    if let Some(secret) = &spec.s3.tls_secret {
        arguments.push("--s3-tls-dir=/s3-tls".into());
        mounts.push((
            "s3-tls".into(),
            json!({ "secret": { "secretName": secret, "defaultMode": 0o440 } }),
        ));
    }
    let mut variables = vec![json!({ "name": "POD_IP", "valueFrom": { "fieldRef": { "fieldPath": "status.podIP" } } })];
    if let Some(secret) = &spec.catalog.postgres_secret {
        variables.push(
            json!({ "name": "REWEAVE_CATALOG", "valueFrom": { "secretKeyRef": { "name": secret, "key": "uri" } } }),
        );
        variables.push(json!({ "name": "PGSSLROOTCERT", "value": "/postgres/ca.crt" }));
        let only = json!([{ "key": "ca.crt", "path": "ca.crt" }]);
        mounts.push((
            "postgres".into(),
            json!({ "secret": { "secretName": secret, "items": only } }),
        ));
    } else {
        arguments.push(format!("--catalog={}", super::catalog::url(cluster)));
    }
    let ports = [("peer", 7000), ("s3", 9000), ("metrics", 9001)];
    let container = json!({
        "name": COMPONENT,
        "image": spec.image.as_ref().unwrap_or(&images.agent_image),
        "command": ["reweave-agent"],
        "args": arguments,
        "env": variables,
        "envFrom": [{ "secretRef": { "name": cluster.child_name("root") } }],
        "ports": ports.map(|(name, port)| json!({ "name": name, "containerPort": port })),
        "resources": spec.resources,
        "readinessProbe": { "httpGet": { "path": "/readyz", "port": "metrics" }, "periodSeconds": 2, "timeoutSeconds": 5 },
        "livenessProbe": { "httpGet": { "path": "/healthz", "port": "metrics" }, "timeoutSeconds": 10, "failureThreshold": 6 },
        // It serves on until the Service has stopped sending it clients.
        "lifecycle": { "preStop": { "sleep": { "seconds": 3 } } },
    });
    let mut pod = pod_spec(cluster, container, mounts);
    pod["affinity"] = json!({ "nodeAffinity": on_nodes([machine]) });
    pod
}

pub(crate) fn revision(cluster: &StorageCluster, images: &Images, secrets: Value) -> String {
    let nobody = Member {
        name: String::new(),
        location: Location::default(),
    };
    digest(&json!([pod(cluster, images, &nobody, &String::new()), secrets]))
}

pub(crate) fn workload(
    cluster: &StorageCluster,
    images: &Images,
    revision: &str,
    member: &Member,
    machine: &String,
) -> Value {
    let (name, pod) = (
        workload_name(cluster, &member.name),
        pod(cluster, images, member, machine),
    );
    let mut workload = super::workload(cluster, &name, COMPONENT, revision, pod);
    for (key, value) in IDENTITY
        .into_iter()
        .zip([&member.name, &member.location.zone, &member.location.rack])
    {
        workload["metadata"]["annotations"][key] = json!(value);
    }
    workload
}

/// The node that a workload was made for.
pub(crate) fn member(workload: &StatefulSet) -> Option<Member> {
    let [name, zone, rack] = IDENTITY.map(|key| workload.annotations().get(key).cloned());
    Some(Member {
        name: name?,
        location: Location {
            zone: zone.unwrap_or_default(),
            rack: rack.unwrap_or_default(),
        },
    })
}

pub(crate) fn services(cluster: &StorageCluster) -> [Value; 2] {
    let mut agents = headless_service(cluster, COMPONENT, json!([{ "name": "metrics", "port": 9001 }]));
    agents["metadata"]["labels"]["reweave.io/metrics"] = json!("true");
    let s3 = &cluster.spec.s3;
    let (name, port) = if s3.tls_secret.is_some() {
        ("https", 443)
    } else {
        ("http", 80)
    };
    let mut metadata = metadata(cluster, &cluster.child_name("s3"), "s3");
    metadata["annotations"] = json!(s3.annotations);
    let spec = json!({
        "type": s3.service_type,
        "selector": selector(cluster, COMPONENT),
        "ports": [{ "name": name, "port": port, "targetPort": "s3" }],
    });
    [
        agents,
        json!({ "apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": spec }),
    ]
}
