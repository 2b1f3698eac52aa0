//! The objects that agents and catalogue members both have: workloads, claims, budgets and Services.

use k8s_openapi::{
    api::{
        apps::v1::{StatefulSet, StatefulSetSpec, StatefulSetUpdateStrategy},
        core::v1::{
            PersistentVolumeClaim, PersistentVolumeClaimSpec, Pod, PodTemplateSpec, Service, ServicePort, ServiceSpec,
            VolumeResourceRequirements,
        },
        policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec},
    },
    apimachinery::pkg::{
        api::resource::Quantity,
        apis::meta::v1::{LabelSelector, LabelSelectorRequirement},
        util::intstr::IntOrString,
    },
};
use kube::{ResourceExt, api::ObjectMeta};

use super::metadata::{self, selector, string_map};
use crate::api::StorageCluster;

const WORKLOAD: &str = "reweave.io/workload";
/// On a pod: a digest of the settings that it shares with its kind.
const REVISION: &str = "reweave.io/revision";

/// One pod, which Kubernetes restarts unaided but replaces only when the operator deletes it.
pub(super) fn workload(
    cluster: &StorageCluster,
    name: &str,
    component: &str,
    revision: &str,
    mut template: PodTemplateSpec,
) -> StatefulSet {
    let own = template.metadata.get_or_insert_default();
    let labels = own.labels.get_or_insert_default();
    labels.extend(metadata::labels(cluster, component));
    labels.insert(WORKLOAD.into(), name.into());
    own.annotations
        .get_or_insert_default()
        .insert(REVISION.into(), revision.into());

    StatefulSet {
        metadata: metadata::owned(cluster, name, component),
        spec: Some(StatefulSetSpec {
            replicas: Some(1),
            service_name: Some(cluster.child_name(component)),
            update_strategy: Some(StatefulSetUpdateStrategy {
                type_: Some("OnDelete".into()),
                ..Default::default()
            }),
            selector: LabelSelector {
                match_labels: Some(string_map([(WORKLOAD, name)])),
                ..Default::default()
            },
            template,
            ..Default::default()
        }),
        status: None,
    }
}

pub(crate) fn workload_revision(workload: &StatefulSet) -> Option<&String> {
    let template = &workload.spec.as_ref()?.template;
    template.metadata.as_ref()?.annotations.as_ref()?.get(REVISION)
}

pub(crate) fn pod_revision(pod: &Pod) -> Option<&String> {
    pod.annotations().get(REVISION)
}

pub(super) fn claim(metadata: ObjectMeta, class: &str, size: &str) -> PersistentVolumeClaim {
    PersistentVolumeClaim {
        metadata,
        spec: Some(PersistentVolumeClaimSpec {
            storage_class_name: Some(class.into()),
            access_modes: Some(vec!["ReadWriteOnce".into()]),
            resources: Some(VolumeResourceRequirements {
                requests: Some([("storage".into(), Quantity(size.into()))].into()),
                limits: None,
            }),
            ..Default::default()
        }),
        status: None,
    }
}

/// When a running pod that is not ready may be evicted.
#[derive(Clone, Copy, strum::Display)]
pub(crate) enum EvictUnready {
    AlwaysAllow,
    IfHealthyBudget,
}

/// Lets `min_available` of the component's pods, apart from those of the workloads `exempt`, never be evicted.
pub(crate) fn budget(
    cluster: &StorageCluster,
    component: &str,
    exempt: &[String],
    min_available: usize,
    unready: EvictUnready,
) -> PodDisruptionBudget {
    let mut pods = LabelSelector {
        match_labels: Some(selector(cluster, component)),
        match_expressions: None,
    };
    if !exempt.is_empty() {
        pods.match_expressions = Some(vec![LabelSelectorRequirement {
            key: WORKLOAD.into(),
            operator: "NotIn".into(),
            values: Some(exempt.to_vec()),
        }]);
    }

    PodDisruptionBudget {
        metadata: metadata::owned(cluster, &cluster.child_name(component), component),
        spec: Some(PodDisruptionBudgetSpec {
            selector: Some(pods),
            min_available: Some(IntOrString::Int(min_available as i32)),
            unhealthy_pod_eviction_policy: Some(unready.to_string()),
            ..Default::default()
        }),
        status: None,
    }
}

pub(super) fn service_port(name: &str, port: i32) -> ServicePort {
    ServicePort {
        name: Some(name.into()),
        port,
        ..Default::default()
    }
}

/// Gives each of the component's pods a name in DNS.
pub(super) fn headless_service(cluster: &StorageCluster, component: &str, ports: Vec<ServicePort>) -> Service {
    Service {
        metadata: metadata::owned(cluster, &cluster.child_name(component), component),
        spec: Some(ServiceSpec {
            cluster_ip: Some("None".into()),
            publish_not_ready_addresses: Some(true),
            selector: Some(selector(cluster, component)),
            ports: Some(ports),
            ..Default::default()
        }),
        status: None,
    }
}
