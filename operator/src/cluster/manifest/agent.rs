//! The agents' workloads and claims.

use std::collections::BTreeMap;

use k8s_openapi::{
    api::{
        apps::v1::StatefulSet,
        core::v1::{
            Affinity, Container, ContainerPort, EnvFromSource, EnvVar, EnvVarSource, KeyToPath, Lifecycle,
            LifecycleHandler, ObjectFieldSelector, PersistentVolumeClaim, PodTemplateSpec, Probe, SecretEnvSource,
            SecretKeySelector, SecretVolumeSource, SleepAction, Volume,
        },
    },
    apimachinery::pkg::util::intstr::IntOrString,
};
use kube::ResourceExt;
use reweave_placement::{Location, Member};
use serde::Serialize;

use super::{catalog, metadata, objects, pod, services::BUCKETS};
use crate::{
    api::{Pool, Storage, StorageCluster},
    change::digest,
    cluster::plan::Context,
};

pub(crate) const COMPONENT: &str = "agent";

// On a workload: the node that it was made for.
const NODE: &str = "reweave.io/node";
const ZONE: &str = "reweave.io/zone";
const RACK: &str = "reweave.io/rack";
const POOL: &str = "reweave.io/pool";
const EPHEMERAL: &str = "reweave.io/ephemeral";

const PEER_PORT: i32 = 7000;
const S3_PORT: i32 = 9000;
pub(super) const METRICS_PORT: i32 = 9001;

/// The claims that an agent's pod names.
#[derive(Default, Serialize)]
pub(crate) struct Mounts {
    /// The numbers of its own.
    pub(crate) own: Vec<usize>,
    /// Further ones after a recovery or during one, by the names of their directories.
    pub(crate) found: BTreeMap<String, String>,
    /// The most to store in each that is not a file system of its own.
    pub(crate) limit_bytes: Option<u64>,
}

impl Mounts {
    /// The agent's revision, which begins with the one that its pool shares.
    pub(crate) fn revision(&self, shared: &str) -> String {
        format!("{shared}-{}", digest(self))
    }
}

/// What sets one agent's pod apart from the others.
pub(crate) struct Node<'a> {
    pub(crate) member: &'a Member,
    pub(crate) machine: &'a str,
    pub(crate) pool: Pool<'a>,
    pub(crate) mounts: &'a Mounts,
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

pub(crate) fn claim_name(workload: &str, number: usize) -> String {
    format!("{workload}-{number}")
}

/// Where an agent has its own claim with this number.
pub(crate) fn directory(number: usize) -> String {
    format!("/{}", volume_name(number))
}

fn volume_name(number: usize) -> String {
    format!("volume-{number}")
}

pub(crate) fn claim(cluster: &StorageCluster, storage: &Storage, name: &str) -> PersistentVolumeClaim {
    let metadata = metadata::kept(cluster, name, COMPONENT);
    objects::claim(metadata, &storage.storage_class_name, &storage.size)
}

/// A digest of what a pool's agents share: the pod of no node in particular, and the `secrets` that they read as they start.
pub(crate) fn revision(context: &Context, pool: Pool, secrets: &impl Serialize) -> String {
    let nobody = Node {
        member: &Member {
            name: String::new(),
            location: Location::default(),
        },
        machine: "",
        pool,
        mounts: &Mounts::default(),
    };
    digest(&(template(context, &nobody), secrets))
}

pub(crate) fn workload(context: &Context, node: &Node, revision: &str) -> StatefulSet {
    let Member { name, location } = node.member;
    let mut annotations = metadata::string_map([(NODE, name), (ZONE, &location.zone), (RACK, &location.rack)]);
    if !node.pool.name.is_empty() {
        annotations.insert(POOL.into(), node.pool.name.into());
        annotations.insert(EPHEMERAL.into(), node.pool.storage.ephemeral.to_string());
    }

    let cluster = context.cluster;
    let template = template(context, node);
    let mut workload = objects::workload(cluster, &workload_name(cluster, name), COMPONENT, revision, template);
    workload.metadata.annotations = Some(annotations);
    workload
}

/// The pool that a workload was made for, unless the spec no longer has that.
pub(crate) fn pool<'a>(cluster: &'a StorageCluster, workload: &StatefulSet) -> Option<Pool<'a>> {
    let name = workload.annotations().get(POOL).map_or("", String::as_str);
    cluster.spec.all_pools().find(|pool| pool.name == name)
}

/// What its pool last said, for when that is gone.
pub(crate) fn was_ephemeral(workload: &StatefulSet) -> bool {
    workload
        .annotations()
        .get(EPHEMERAL)
        .is_some_and(|value| value == "true")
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

fn template(context: &Context, node: &Node) -> PodTemplateSpec {
    let Node {
        member, pool, mounts, ..
    } = node;
    let cluster = context.cluster;
    let spec = &cluster.spec;
    let mut arguments = vec![
        format!("--name={}", member.name),
        format!("--zone={}", member.location.zone),
        format!("--rack={}", member.location.rack),
        format!("--metrics-label={}", cluster.full_name()),
        format!("--advertise=$(POD_IP):{PEER_PORT}"),
        "--tls-dir=/tls".into(),
    ];
    // These are not flags, which the agents of the first release would refuse.
    let mut variables = vec![
        pod_ip_variable(),
        pod::variable("REWEAVE_LISTEN_PEER", &format!(":{PEER_PORT}")),
        pod::variable("REWEAVE_LISTEN_S3", &format!(":{S3_PORT}")),
        pod::variable("REWEAVE_LISTEN_METRICS", &format!(":{METRICS_PORT}")),
    ];
    variables.extend(
        mounts
            .limit_bytes
            .map(|bytes| pod::variable("REWEAVE_VOLUME_LIMIT", &bytes.to_string())),
    );
    let mut volumes = Vec::new();

    let workload = workload_name(cluster, &member.name);
    for &number in &mounts.own {
        arguments.push(format!("--volume={}", directory(number)));
        volumes.push(pod::claim_volume(&volume_name(number), &claim_name(&workload, number)));
    }
    for (name, claim) in &mounts.found {
        arguments.push(format!("--found-volume=/{name}"));
        volumes.push(pod::claim_volume(name, claim));
    }

    arguments.push(bucket_domain_flag(cluster));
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

    let container = container(context, *pool, arguments, variables);
    let mut pod = pod::spec(context, container, volumes);
    pod.tolerations
        .get_or_insert_default()
        .extend_from_slice(pool.tolerations);
    pod.affinity = Some(Affinity {
        node_affinity: Some(pod::on_machines(&[node.machine])),
        ..Default::default()
    });
    pod::template(pod, spec.pods.as_ref())
}

pub(crate) fn bucket_domain_flag(cluster: &StorageCluster) -> String {
    format!("--s3-domain={}", cluster.service_host(BUCKETS))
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

fn container(context: &Context, pool: Pool, arguments: Vec<String>, variables: Vec<EnvVar>) -> Container {
    let Context { cluster, defaults, .. } = context;
    let image = cluster.spec.image.as_ref().unwrap_or(&defaults.agent_image);
    let root_key = EnvFromSource {
        secret_ref: Some(SecretEnvSource {
            name: cluster.root_secret_name(),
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
        resources: pool.resources.cloned(),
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
    let authority = pod::variable("PGSSLROOTCERT", "/postgres/ca.crt");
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
