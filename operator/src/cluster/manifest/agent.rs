//! The agents' workloads, claims and Services.

use std::collections::BTreeMap;

use k8s_openapi::{
    api::{
        apps::v1::StatefulSet,
        core::v1::{
            Affinity, Container, ContainerPort, EnvFromSource, EnvVar, EnvVarSource, KeyToPath, Lifecycle,
            LifecycleHandler, ObjectFieldSelector, PersistentVolumeClaim, PodSpec, Probe, SecretEnvSource,
            SecretKeySelector, SecretVolumeSource, Service, ServicePort, ServiceSpec, SleepAction, Volume,
        },
    },
    apimachinery::pkg::util::intstr::IntOrString,
};
use kube::{ResourceExt, api::ObjectMeta};
use reweave_placement::{Location, Member};
use serde::Serialize;

use super::{
    catalog, metadata,
    objects::{self, service_port},
    pod,
};
use crate::{
    api::{Level, StorageCluster},
    change::digest,
    images::Images,
};

pub(crate) const COMPONENT: &str = "agent";

// On a workload: the node that it was made for.
const NODE: &str = "reweave.io/node";
const ZONE: &str = "reweave.io/zone";
const RACK: &str = "reweave.io/rack";

const PEER_PORT: i32 = 7000;
const S3_PORT: i32 = 9000;
const METRICS_PORT: i32 = 9001;

/// How an agent's claims differ from its own, after a recovery or during one.
#[derive(Default, Serialize)]
pub(crate) struct Mounts {
    /// Further claims, by the names of their directories.
    pub(crate) found: BTreeMap<String, String>,
    /// Those of its own for which there is no volume.
    pub(crate) left_out: Vec<String>,
}

impl Mounts {
    /// The agent's revision, given the one that all agents share.
    pub(crate) fn revision(&self, shared: &str) -> String {
        if self.found.is_empty() {
            return shared.into();
        }
        digest(&(shared, self))
    }
}

/// At most 52 characters, as a StatefulSet needs. The digest keeps long and similar node names apart.
pub(crate) fn workload_name(cluster: &StorageCluster, node: &str) -> String {
    let readable: String = node
        .chars()
        .map(|c| if c.is_ascii_alphanumeric() { c } else { '-' })
        .take(14)
        .collect();
    let digest = digest(&(cluster.name_any(), node));
    cluster.child_name(&format!("{readable}-{}", &digest[..6]))
}

pub(crate) fn claim_names(cluster: &StorageCluster, workload: &str) -> Vec<String> {
    let volumes = if cluster.spec.failure_domain == Level::Volume {
        1
    } else {
        cluster.spec.storage.volumes_per_node
    };
    (0..volumes).map(|volume| format!("{workload}-{volume}")).collect()
}

pub(crate) fn claim(cluster: &StorageCluster, name: &str) -> PersistentVolumeClaim {
    let storage = &cluster.spec.storage;
    let metadata = metadata::kept(cluster, name, COMPONENT);
    objects::claim(metadata, &storage.storage_class_name, &storage.size)
}

/// A digest of what all agents share: the pod of no node in particular, and the `secrets` that they read as they start.
pub(crate) fn revision(cluster: &StorageCluster, images: &Images, secrets: &impl Serialize) -> String {
    let nobody = Member {
        name: String::new(),
        location: Location::default(),
    };
    let pod = pod_spec(cluster, images, &nobody, "", &Mounts::default());
    digest(&(pod::hashed_form(&pod), secrets))
}

pub(crate) fn workload(
    cluster: &StorageCluster,
    images: &Images,
    revision: &str,
    member: &Member,
    machine: &str,
    mounts: &Mounts,
) -> StatefulSet {
    let name = workload_name(cluster, &member.name);
    let pod = pod_spec(cluster, images, member, machine, mounts);
    let mut workload = objects::workload(cluster, &name, COMPONENT, revision, pod);
    workload.metadata.annotations = Some(metadata::string_map([
        (NODE, &member.name),
        (ZONE, &member.location.zone),
        (RACK, &member.location.rack),
    ]));
    workload
}

/// The node that a workload was made for.
pub(crate) fn member(workload: &StatefulSet) -> Option<Member> {
    let annotation = |key| workload.annotations().get(key).cloned();
    Some(Member {
        name: annotation(NODE)?,
        location: Location {
            zone: annotation(ZONE).unwrap_or_default(),
            rack: annotation(RACK).unwrap_or_default(),
        },
    })
}

fn pod_spec(cluster: &StorageCluster, images: &Images, member: &Member, machine: &str, mounts: &Mounts) -> PodSpec {
    let spec = &cluster.spec;
    let mut arguments = vec![
        format!("--name={}", member.name),
        format!("--zone={}", member.location.zone),
        format!("--rack={}", member.location.rack),
        format!("--metrics-label={}", cluster.full_name()),
        format!("--advertise=$(POD_IP):{PEER_PORT}"),
        "--tls-dir=/tls".into(),
    ];
    let mut variables = vec![pod_ip_variable()];
    let mut volumes = Vec::new();

    let claims = claim_names(cluster, &workload_name(cluster, &member.name));
    for (index, claim) in claims.iter().enumerate() {
        if mounts.left_out.contains(claim) {
            continue;
        }
        arguments.push(format!("--volume=/volume-{index}"));
        volumes.push(pod::claim_volume(&format!("volume-{index}"), claim));
    }
    for (name, claim) in &mounts.found {
        arguments.push(format!("--found-volume=/{name}"));
        volumes.push(pod::claim_volume(name, claim));
    }

    arguments.extend(spec.s3.domains.iter().map(|domain| format!("--s3-domain={domain}")));
    if let Some(secret) = &spec.s3.tls_secret {
        arguments.push("--s3-tls-dir=/s3-tls".into());
        volumes.push(pod::certificate_volume("s3-tls", secret));
    }

    add_security(cluster, &mut arguments, &mut volumes);

    if let Some(secret) = &spec.catalog.postgres_secret {
        variables.extend(postgres_variables(secret));
        volumes.push(postgres_volume(
            spec.catalog.postgres_ca_secret.as_ref().unwrap_or(secret),
        ));
    } else {
        arguments.push(catalog_flag(&catalog::url(cluster)));
    }

    let container = container(cluster, images, arguments, variables);
    PodSpec {
        affinity: Some(Affinity {
            node_affinity: Some(pod::on_machines(&[machine])),
            ..Default::default()
        }),
        ..pod::spec(cluster, container, volumes)
    }
}

fn add_security(cluster: &StorageCluster, arguments: &mut Vec<String>, volumes: &mut Vec<Volume>) {
    let s3 = &cluster.spec.s3;
    arguments.extend(
        s3.trusted_proxies
            .iter()
            .map(|proxy| format!("--trusted-proxy={proxy}")),
    );
    if s3.audit_log {
        arguments.push("--audit-log=-".into());
    }
    let Some(encryption) = &s3.encryption else { return };
    if let Some(secret) = &encryption.master_key_secret {
        arguments.push("--master-keys=/master-keys".into());
        volumes.push(key_volume("master-keys", secret));
    }
    if let Some(vault) = &encryption.vault {
        arguments.push(format!("--vault={}", vault.url));
        arguments.push("--vault-token-file=/vault/token".into());
        arguments.push("--vault-ca=/vault/ca.crt".into());
        volumes.push(key_volume("vault", &vault.secret));
    }
}

/// Repair needs no key, so an agent starts without the Secret too.
fn key_volume(name: &str, secret: &str) -> Volume {
    let mut volume = pod::certificate_volume(name, secret);
    volume.secret.get_or_insert_default().optional = Some(true);
    volume
}

fn container(cluster: &StorageCluster, images: &Images, arguments: Vec<String>, variables: Vec<EnvVar>) -> Container {
    let image = cluster.spec.image.as_ref().unwrap_or(&images.agent_image);
    let root_key = EnvFromSource {
        secret_ref: Some(SecretEnvSource {
            name: cluster.child_name("root"),
            optional: None,
        }),
        ..Default::default()
    };
    let metrics_port = IntOrString::String("metrics".into());
    // It serves on until the Service has stopped sending it clients.
    let pre_stop = LifecycleHandler {
        sleep: Some(SleepAction { seconds: 3 }),
        ..Default::default()
    };

    Container {
        name: COMPONENT.into(),
        image: Some(image.clone()),
        command: Some(vec!["reweave-agent".into()]),
        args: Some(arguments),
        env: Some(variables),
        env_from: Some(vec![root_key]),
        ports: Some(vec![
            container_port("peer", PEER_PORT),
            container_port("s3", S3_PORT),
            container_port("metrics", METRICS_PORT),
        ]),
        resources: cluster.spec.resources.clone(),
        readiness_probe: Some(pod::readiness_probe(metrics_port.clone())),
        liveness_probe: Some(Probe {
            http_get: Some(pod::http_get("/healthz", metrics_port)),
            timeout_seconds: Some(10),
            failure_threshold: Some(6),
            ..Default::default()
        }),
        lifecycle: Some(Lifecycle {
            pre_stop: Some(pre_stop),
            ..Default::default()
        }),
        ..Default::default()
    }
}

fn container_port(name: &str, port: i32) -> ContainerPort {
    ContainerPort {
        name: Some(name.into()),
        container_port: port,
        ..Default::default()
    }
}

fn pod_ip_variable() -> EnvVar {
    let source = EnvVarSource {
        field_ref: Some(ObjectFieldSelector {
            api_version: None,
            field_path: "status.podIP".into(),
        }),
        ..Default::default()
    };
    pod::variable_from("POD_IP", source)
}

pub(crate) fn catalog_flag(url: &str) -> String {
    format!("--catalog={url}")
}

fn postgres_variables(secret: &str) -> [EnvVar; 2] {
    let uri = EnvVarSource {
        secret_key_ref: Some(SecretKeySelector {
            name: secret.into(),
            key: "uri".into(),
            optional: None,
        }),
        ..Default::default()
    };
    let authority = EnvVar {
        name: "PGSSLROOTCERT".into(),
        value: Some("/postgres/ca.crt".into()),
        value_from: None,
    };
    [pod::variable_from("REWEAVE_CATALOG", uri), authority]
}

/// Only the authority's certificate, of all that the Secret holds.
fn postgres_volume(secret: &str) -> Volume {
    let authority = KeyToPath {
        key: "ca.crt".into(),
        path: "ca.crt".into(),
        mode: None,
    };
    Volume {
        name: "postgres".into(),
        secret: Some(SecretVolumeSource {
            secret_name: Some(secret.into()),
            items: Some(vec![authority]),
            ..Default::default()
        }),
        ..Default::default()
    }
}

pub(crate) fn services(cluster: &StorageCluster) -> [Service; 2] {
    [metrics_service(cluster), s3_service(cluster)]
}

fn metrics_service(cluster: &StorageCluster) -> Service {
    let mut service = objects::headless_service(cluster, COMPONENT, vec![service_port("metrics", METRICS_PORT)]);
    service.labels_mut().insert("reweave.io/metrics".into(), "true".into());
    service
}

fn s3_service(cluster: &StorageCluster) -> Service {
    let s3 = &cluster.spec.s3;
    let port = if s3.tls_secret.is_some() {
        service_port("https", 443)
    } else {
        service_port("http", 80)
    };

    Service {
        metadata: ObjectMeta {
            annotations: Some(s3.annotations.clone()),
            ..metadata::owned(cluster, &cluster.child_name("s3"), "s3")
        },
        spec: Some(ServiceSpec {
            type_: Some(s3.service_type.to_string()),
            selector: Some(metadata::selector(cluster, COMPONENT)),
            ports: Some(vec![ServicePort {
                target_port: Some(IntOrString::String("s3".into())),
                ..port
            }]),
            // A client reaches a gateway in its own zone, while that has one.
            traffic_distribution: Some("PreferClose".into()),
            ..Default::default()
        }),
        status: None,
    }
}
