//! What the pods of agents and of catalogue members have in common.

use k8s_openapi::{
    api::{
        apps::v1::StatefulSet,
        core::v1::{
            Affinity, Capabilities, Container, EnvVar, EnvVarSource, HTTPGetAction, NodeAffinity, NodeSelector,
            NodeSelectorRequirement, NodeSelectorTerm, PersistentVolumeClaimVolumeSource, PodSecurityContext, PodSpec,
            Probe, SeccompProfile, SecretVolumeSource, SecurityContext, Toleration, Volume, VolumeMount,
        },
    },
    apimachinery::pkg::util::intstr::IntOrString,
};
use serde_json::Value;

use crate::{api::StorageCluster, change::to_json};

const USER: i64 = 65532;

/// A pod that passes the `restricted` Pod Security level, with the cluster's certificate in /tls. Each volume is
/// mounted at `/NAME`.
pub(super) fn spec(cluster: &StorageCluster, mut container: Container, mut volumes: Vec<Volume>) -> PodSpec {
    volumes.push(certificate_volume("tls", &cluster.child_name("tls")));

    container.volume_mounts = Some(volumes.iter().map(mount).collect());
    container.termination_message_policy = Some("FallbackToLogsOnError".into());
    container.security_context = Some(SecurityContext {
        allow_privilege_escalation: Some(false),
        read_only_root_filesystem: Some(true),
        capabilities: Some(Capabilities {
            add: None,
            drop: Some(vec!["ALL".into()]),
        }),
        ..Default::default()
    });

    PodSpec {
        containers: vec![container],
        volumes: Some(volumes),
        tolerations: Some(tolerations(cluster)),
        image_pull_secrets: Some(cluster.spec.image_pull_secrets.clone()),
        automount_service_account_token: Some(false),
        enable_service_links: Some(false),
        security_context: Some(PodSecurityContext {
            run_as_non_root: Some(true),
            run_as_user: Some(USER),
            run_as_group: Some(USER),
            fs_group: Some(USER),
            fs_group_change_policy: Some("OnRootMismatch".into()),
            seccomp_profile: Some(SeccompProfile {
                type_: "RuntimeDefault".into(),
                localhost_profile: None,
            }),
            ..Default::default()
        }),
        ..Default::default()
    }
}

/// A pod in the form that its revision is a hash of.
///
/// The revisions of running pods count absent resources as `"resources": null`, which a [`Container`] cannot say.
/// Without the null every revision would change, and every pod would restart.
pub(super) fn hashed_form(pod: &PodSpec) -> Value {
    let mut form = to_json(pod);
    for (index, container) in pod.containers.iter().enumerate() {
        if container.resources.is_none() {
            form["containers"][index]["resources"] = Value::Null;
        }
    }
    form
}

fn tolerations(cluster: &StorageCluster) -> Vec<Toleration> {
    let mut tolerations = cluster.spec.tolerations.clone();
    // A pod cannot leave its disks, so nothing is gained by evicting it from a silent node.
    for taint in ["unreachable", "not-ready"] {
        tolerations.push(Toleration {
            key: Some(format!("node.kubernetes.io/{taint}")),
            operator: Some("Exists".into()),
            effect: Some("NoExecute".into()),
            ..Default::default()
        });
    }
    tolerations
}

fn mount(volume: &Volume) -> VolumeMount {
    VolumeMount {
        name: volume.name.clone(),
        mount_path: format!("/{}", volume.name),
        ..Default::default()
    }
}

pub(super) fn claim_volume(name: &str, claim: &str) -> Volume {
    Volume {
        name: name.into(),
        persistent_volume_claim: Some(PersistentVolumeClaimVolumeSource {
            claim_name: claim.into(),
            read_only: None,
        }),
        ..Default::default()
    }
}

pub(crate) fn names_claim(pod: &PodSpec, claim: &str) -> bool {
    let mut sources = pod
        .volumes
        .iter()
        .flatten()
        .flat_map(|volume| &volume.persistent_volume_claim);
    sources.any(|source| source.claim_name == claim)
}

/// A Secret with a private key, which only the pod's user and group may read.
pub(super) fn certificate_volume(name: &str, secret: &str) -> Volume {
    Volume {
        name: name.into(),
        secret: Some(SecretVolumeSource {
            secret_name: Some(secret.into()),
            default_mode: Some(0o440),
            ..Default::default()
        }),
        ..Default::default()
    }
}

pub(super) fn variable_from(name: &str, source: EnvVarSource) -> EnvVar {
    EnvVar {
        name: name.into(),
        value: None,
        value_from: Some(source),
    }
}

pub(super) fn http_get(path: &str, port: IntOrString) -> HTTPGetAction {
    HTTPGetAction {
        path: Some(path.into()),
        port,
        ..Default::default()
    }
}

pub(super) fn readiness_probe(port: IntOrString) -> Probe {
    Probe {
        http_get: Some(http_get("/readyz", port)),
        period_seconds: Some(2),
        timeout_seconds: Some(5),
        ..Default::default()
    }
}

/// Keeps a pod to these machines.
pub(super) fn on_machines(machines: &[impl AsRef<str>]) -> NodeAffinity {
    // A term can name only one node, and a pod may go where any term allows.
    let terms = machines.iter().map(|machine| NodeSelectorTerm {
        match_expressions: None,
        match_fields: Some(vec![NodeSelectorRequirement {
            key: "metadata.name".into(),
            operator: "In".into(),
            values: Some(vec![machine.as_ref().into()]),
        }]),
    });
    NodeAffinity {
        required_during_scheduling_ignored_during_execution: Some(NodeSelector {
            node_selector_terms: terms.collect(),
        }),
        ..Default::default()
    }
}

/// The affinity that a workload gives its pod.
pub(crate) fn affinity(workload: &StatefulSet) -> Option<&Affinity> {
    workload.spec.as_ref()?.template.spec.as_ref()?.affinity.as_ref()
}

/// The machines that [`on_machines`] gave a workload.
pub(crate) fn allowed_machines(workload: &StatefulSet) -> Vec<String> {
    let required = affinity(workload)
        .and_then(|affinity| affinity.node_affinity.as_ref())
        .and_then(|nodes| nodes.required_during_scheduling_ignored_during_execution.as_ref());
    let Some(required) = required else {
        return Vec::new();
    };
    required.node_selector_terms.iter().filter_map(machine_of).collect()
}

fn machine_of(term: &NodeSelectorTerm) -> Option<String> {
    let requirement = term.match_fields.as_ref()?.first()?;
    requirement.values.as_ref()?.first().cloned()
}
