//! The workloads, claims, Service and ConfigMap of the catalogue's etcd.

use std::collections::BTreeMap;

use k8s_openapi::{
    api::{
        apps::v1::StatefulSet,
        core::v1::{
            Affinity, ConfigMap, ConfigMapKeySelector, Container, EnvVar, EnvVarSource, PersistentVolumeClaim,
            PodAffinityTerm, PodAntiAffinity, PodSpec, PodTemplateSpec, Service,
        },
    },
    apimachinery::pkg::{apis::meta::v1::LabelSelector, util::intstr::IntOrString},
};
use kube::api::ObjectMeta;

use super::{
    metadata,
    objects::{self, service_port},
    pod,
};
use crate::{api::StorageCluster, change::digest, cluster::plan::Context};

pub(crate) const COMPONENT: &str = "catalog";

const CLIENT_PORT: i32 = 2379;
const PEER_PORT: i32 = 2380;
const METRICS_PORT: i32 = 2381;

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

/// Names one etcd cluster, from its first start until its loss. Each keeps its data in a folder of its own, so that a
/// disk that comes back with an earlier one's never passes for the catalogue. That of release 0.1.0 has no name.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Founding(pub(crate) String);

impl Founding {
    fn data_dir_flag(&self) -> String {
        match self.0.as_str() {
            "" => "--data-dir=/data/etcd".into(),
            name => format!("--data-dir=/data/etcd-{name}"),
        }
    }

    pub(crate) fn is_run_by(&self, pod: &PodSpec) -> bool {
        pod::has_argument(pod, &self.data_dir_flag())
    }
}

/// Where a member keeps its data.
pub(crate) struct Data<'a> {
    pub(crate) claim: &'a str,
    pub(crate) founding: &'a Founding,
}

/// The name of a slot's workload and etcd member, and of its first claim.
pub(crate) fn name(cluster: &StorageCluster, slot: usize) -> String {
    cluster.child_name(&format!("{COMPONENT}-{slot}"))
}

/// The DNS name of a slot's pod.
fn host(cluster: &StorageCluster, slot: usize) -> String {
    format!("{}-0.{}", name(cluster, slot), dns_domain(cluster))
}

/// Matches the DNS names of all slots' pods.
pub(crate) fn host_pattern(cluster: &StorageCluster) -> String {
    format!("*.{}", dns_domain(cluster))
}

fn dns_domain(cluster: &StorageCluster) -> String {
    cluster.service_host(COMPONENT)
}

pub(crate) fn peer_url(cluster: &StorageCluster, slot: usize) -> String {
    format!("https://{}:{PEER_PORT}", host(cluster, slot))
}

pub(crate) fn url(cluster: &StorageCluster) -> String {
    let slots = 0..cluster.spec.catalog.members.into();
    let addresses: Vec<_> = slots
        .map(|slot| format!("{}:{CLIENT_PORT}", host(cluster, slot)))
        .collect();
    format!("etcd://{}", addresses.join(","))
}

pub(crate) fn service(cluster: &StorageCluster) -> Service {
    let ports = vec![service_port("client", CLIENT_PORT), service_port("peer", PEER_PORT)];
    objects::headless_service(cluster, COMPONENT, ports)
}

pub(crate) fn claim(
    cluster: &StorageCluster,
    name: &str,
    annotations: BTreeMap<String, String>,
) -> PersistentVolumeClaim {
    let metadata = ObjectMeta {
        annotations: Some(annotations),
        ..metadata::kept(cluster, name, COMPONENT)
    };
    objects::claim(metadata, cluster.spec.catalog_class(), &cluster.spec.catalog.size)
}

/// The stages are apart from the pods, so that they can change without a restart.
pub(crate) fn stages(cluster: &StorageCluster, stages: &[Stage]) -> ConfigMap {
    let peer = |slot| format!("{}={}", name(cluster, slot), peer_url(cluster, slot));
    let mut data = BTreeMap::new();
    for (slot, &stage) in stages.iter().enumerate() {
        let peers: Vec<_> = match stage {
            Stage::New | Stage::Joining => (0..stages.len()).map(peer).collect(),
            Stage::Settled => vec![peer(slot)],
        };
        let state = if stage == Stage::New { "new" } else { "existing" };
        data.insert(format!("peers-{slot}"), peers.join(","));
        data.insert(format!("state-{slot}"), state.into());
    }

    ConfigMap {
        metadata: metadata::owned(cluster, &cluster.child_name(COMPONENT), COMPONENT),
        data: Some(data),
        ..Default::default()
    }
}

/// A variable that a pod reads from [`stages`].
fn stage_variable(cluster: &StorageCluster, name: &str, key: String) -> EnvVar {
    let source = EnvVarSource {
        config_map_key_ref: Some(ConfigMapKeySelector {
            name: cluster.child_name(COMPONENT),
            key,
            optional: None,
        }),
        ..Default::default()
    };
    pod::variable_from(name, source)
}

fn arguments(cluster: &StorageCluster, slot: usize, founding: &Founding) -> Vec<String> {
    let mut arguments = vec![
        format!("--name={}", name(cluster, slot)),
        format!("--advertise-client-urls=https://{}:{CLIENT_PORT}", host(cluster, slot)),
        format!("--initial-advertise-peer-urls={}", peer_url(cluster, slot)),
        format!("--quota-backend-bytes={}", cluster.spec.catalog_quota_bytes()),
        founding.data_dir_flag(),
        // To etcd this is every address of both families.
        format!("--listen-client-urls=https://0.0.0.0:{CLIENT_PORT}"),
        format!("--listen-peer-urls=https://0.0.0.0:{PEER_PORT}"),
        format!("--listen-metrics-urls=http://0.0.0.0:{METRICS_PORT}"),
        // A backup reads one revision, and must end within this time.
        "--auto-compaction-retention=15m".into(),
        // The authority alone says who is a peer: DNS may not know a new pod's address yet.
        "--peer-skip-client-san-verification".into(),
        "--log-level=warn".into(),
        // Members compare their data as they start, after each compaction, and now and then in full.
        "--feature-gates=InitialCorruptCheck=true,CompactHashCheck=true".into(),
        "--corrupt-check-time=6h".into(),
    ];
    let tls = [
        "cert-file=/tls/tls.crt",
        "key-file=/tls/tls.key",
        "trusted-ca-file=/tls/ca.crt",
        "client-cert-auth",
    ];
    for flag in tls {
        arguments.push(format!("--{flag}"));
        arguments.push(format!("--peer-{flag}"));
    }
    if !founding.0.is_empty() {
        // Members of different foundings then refuse each other.
        arguments.push(format!("--initial-cluster-token={}", founding.0));
    }
    arguments
}

/// Without an affinity, so that a member can be sent to other machines without a new revision.
fn template(context: &Context, slot: usize, data: &Data) -> PodTemplateSpec {
    let Context { cluster, defaults, .. } = context;
    let catalog = &cluster.spec.catalog;
    let image = catalog.image.as_ref().unwrap_or(&defaults.catalog_image);
    let container = Container {
        name: COMPONENT.into(),
        image: Some(image.clone()),
        command: Some(vec!["etcd".into()]),
        args: Some(arguments(cluster, slot, data.founding)),
        env: Some(vec![
            stage_variable(cluster, "ETCD_INITIAL_CLUSTER", format!("peers-{slot}")),
            stage_variable(cluster, "ETCD_INITIAL_CLUSTER_STATE", format!("state-{slot}")),
        ]),
        resources: catalog.resources.clone(),
        readiness_probe: Some(pod::readiness_probe(IntOrString::Int(METRICS_PORT))),
        ..Default::default()
    };
    let pod = pod::spec(context, container, vec![pod::claim_volume("data", data.claim)]);
    pod::template(pod, catalog.pods.as_ref())
}

/// etcd reads its authorities only as it starts, so `trust` stands for those once they have been replaced.
pub(crate) fn revision(context: &Context, founding: &Founding, trust: Option<String>) -> String {
    let claim = &name(context.cluster, 0);
    digest(&(template(context, 0, &Data { claim, founding }), trust))
}

/// The scheduler chooses among `machines`, because it knows which have a volume to spare.
pub(crate) fn workload(
    context: &Context,
    slot: usize,
    data: &Data,
    machines: &[String],
    revision: &str,
) -> StatefulSet {
    let cluster = context.cluster;
    let mut template = template(context, slot, data);
    template.spec.get_or_insert_default().affinity = Some(Affinity {
        node_affinity: Some(pod::on_machines(machines)),
        pod_anti_affinity: Some(one_for_each_machine(cluster)),
        ..Default::default()
    });
    objects::workload(cluster, &name(cluster, slot), COMPONENT, revision, template)
}

fn one_for_each_machine(cluster: &StorageCluster) -> PodAntiAffinity {
    let members = PodAffinityTerm {
        topology_key: "kubernetes.io/hostname".into(),
        label_selector: Some(LabelSelector {
            match_labels: Some(metadata::selector(cluster, COMPONENT)),
            match_expressions: None,
        }),
        ..Default::default()
    };
    PodAntiAffinity {
        required_during_scheduling_ignored_during_execution: Some(vec![members]),
        ..Default::default()
    }
}
