//! What the pods of agents and of catalogue members have in common.

use k8s_openapi::{
    DeepMerge,
    api::{
        apps::v1::StatefulSet,
        core::v1::{
            Affinity, Capabilities, Container, EnvVar, EnvVarSource, HTTPGetAction, NodeAffinity, NodeSelector,
            NodeSelectorRequirement, NodeSelectorTerm, PersistentVolumeClaimVolumeSource, PodSecurityContext, PodSpec,
            PodTemplateSpec, Probe, ResourceRequirements, SeccompProfile, SecretVolumeSource, SecurityContext,
            Toleration, Volume, VolumeMount,
        },
    },
    apimachinery::pkg::{api::resource::Quantity, util::intstr::IntOrString},
};
use kube::api::ObjectMeta;

use crate::{
    api::{PodOptions, StorageCluster},
    cluster::{plan::Context, secrets},
};

const USER: i64 = 65532;
/// A pod that uses no more than it has requested is among the last to be evicted from a node that is short of memory.
const USUAL_REQUESTS: [(&str, &str); 2] = [("cpu", "100m"), ("memory", "512Mi")];

/// A pod that passes the `restricted` Pod Security level, with the cluster's certificate in /tls. Each volume is
/// mounted at `/NAME`.
pub(super) fn spec(context: &Context, mut container: Container, mut volumes: Vec<Volume>) -> PodSpec {
    let Context {
        cluster,
        defaults,
        observed,
    } = context;
    volumes.push(certificate_volume("tls", &secrets::peer_secret_name(cluster, observed)));

    container.volume_mounts = Some(volumes.iter().map(mount).collect());
    container.resources.get_or_insert_with(usual_resources);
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

    let user = Some(USER).filter(|_| !defaults.platform_assigns_user);
    PodSpec {
        containers: vec![container],
        volumes: Some(volumes),
        tolerations: Some(tolerations(cluster)),
        priority_class_name: defaults.priority_class.clone(),
        image_pull_secrets: Some(cluster.spec.image_pull_secrets.clone()),
        automount_service_account_token: Some(false),
        enable_service_links: Some(false),
        security_context: Some(PodSecurityContext {
            run_as_non_root: Some(true),
            run_as_user: user,
            run_as_group: user,
            fs_group: user,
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

fn usual_resources() -> ResourceRequirements {
    let requests = USUAL_REQUESTS.map(|(name, amount)| (name.into(), Quantity(amount.into())));
    ResourceRequirements {
        requests: Some(requests.into()),
        ..Default::default()
    }
}

/// The pod with what the spec adds to it.
pub(super) fn template(mut pod: PodSpec, options: Option<&PodOptions>) -> PodTemplateSpec {
    let options = options.cloned().unwrap_or_default();
    pod.priority_class_name.merge_from(options.priority_class_name);
    pod.tolerations.get_or_insert_default().extend(options.tolerations);
    pod.security_context.merge_from(options.security_context);
    let container = &mut pod.containers[0];
    container
        .security_context
        .merge_from(options.container_security_context);
    container.env.get_or_insert_default().extend(options.env);

    PodTemplateSpec {
        metadata: Some(ObjectMeta {
            labels: Some(options.labels),
            annotations: Some(options.annotations),
            ..Default::default()
        }),
        spec: Some(pod),
    }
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

pub(crate) fn has_argument(pod: &PodSpec, wanted: &str) -> bool {
    let mut arguments = pod.containers.iter().flat_map(|container| &container.args).flatten();
    arguments.any(|argument| argument == wanted)
}

pub(super) fn variable(name: &str, value: &str) -> EnvVar {
    EnvVar {
        name: name.into(),
        value: Some(value.into()),
        value_from: None,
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
