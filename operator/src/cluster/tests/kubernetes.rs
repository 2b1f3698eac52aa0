//! Just enough of Kubernetes for plans to act on: an API server, StatefulSets, a scheduler and kubelets.

use std::collections::BTreeMap;

use k8s_openapi::{
    ByteString,
    api::{
        apps::v1::StatefulSet,
        core::v1::{Pod, PodCondition, PodStatus},
    },
    apimachinery::pkg::apis::meta::v1::Time,
    jiff::Timestamp,
};
use kube::{Resource, ResourceExt};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::{
    api::StorageCluster,
    change::Change,
    cluster::{
        manifest::metadata::is_of,
        observed::Observed,
        pods::{is_ready, is_scheduled, node_of},
    },
};

pub(super) fn typed<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).unwrap()
}

/// What the API server does with a change.
pub(super) fn make(observed: &mut Observed, change: &Change) {
    match change.kind() {
        "StatefulSet" => write(&mut observed.workloads, change),
        "Pod" => write(&mut observed.pods, change),
        "PersistentVolumeClaim" if matches!(change, Change::Delete(_)) => {
            let claim = observed.claims.get_mut(change.name()).unwrap();
            claim.metadata.deletion_timestamp = typed(json!("2000-01-01T00:00:00Z"));
        }
        "PersistentVolumeClaim" => write(&mut observed.claims, change),
        "Service" => {
            write(&mut observed.services, change);
            if let Some(spec) = observed
                .services
                .get_mut(change.name())
                .and_then(|service| service.spec.as_mut())
            {
                spec.cluster_ip.get_or_insert("10.96.0.9".into());
            }
        }
        "EndpointSlice" => write(&mut observed.slices, change),
        "ConfigMap" => write(&mut observed.config_maps, change),
        "PodDisruptionBudget" => write(&mut observed.budgets, change),
        "Secret" => {
            write(&mut observed.secrets, change);
            let secret = observed.secrets.get_mut(change.name()).unwrap();
            let texts = secret.string_data.take().into_iter().flatten();
            let data = secret.data.get_or_insert_default();
            data.extend(texts.map(|(key, text)| (key, ByteString(text.into()))));
        }
        kind => panic!("a plan wrote a {kind}"),
    }
}

pub(super) fn write<K: Resource + Serialize + DeserializeOwned>(objects: &mut BTreeMap<String, K>, change: &Change) {
    let name = change.name();
    let object = match change {
        Change::Create(object) | Change::ApplyNew(object) => {
            assert!(!objects.contains_key(name), "{name} exists");
            object.clone()
        }
        Change::Apply(object) => object.clone(),
        Change::Merge(patch) => {
            let mut object = json!(objects[name]);
            merge(&mut object, patch);
            object
        }
        Change::Delete(_) | Change::ForceDelete(_) | Change::Evict(_) => {
            objects.remove(name);
            return;
        }
    };
    store(objects, typed(object));
}

fn merge(into: &mut Value, patch: &Value) {
    match patch.as_object() {
        Some(fields) => {
            for (key, value) in fields {
                merge(&mut into[key], value);
            }
        }
        None => *into = patch.clone(),
    }
    if let Some(fields) = into.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
}

/// Adds what the API server adds to every object.
pub(super) fn store<K: Resource>(objects: &mut BTreeMap<String, K>, mut object: K) {
    let name = object.name_any();
    object.meta_mut().uid = Some(format!("uid-of-{name}"));
    object.meta_mut().resource_version = Some("1".into());
    objects.insert(name, object);
}

/// What happens by itself. A pod takes one tick to appear, and another to be ready.
pub(super) fn tick(observed: &mut Observed) {
    collect_garbage(observed);
    let pods: Vec<_> = observed
        .workloads
        .values()
        .map(|workload| next_pod(observed, workload))
        .collect();
    for pod in pods {
        store(&mut observed.pods, pod);
    }
}

/// A pod goes with its workload, and a deleted claim once no scheduled pod names it.
pub(super) fn collect_garbage(
    Observed {
        pods,
        workloads,
        claims,
        ..
    }: &mut Observed,
) {
    pods.retain(|name, _| workloads.contains_key(name.strip_suffix("-0").unwrap()));
    let used: Vec<_> = pods
        .values()
        .filter(|pod| is_scheduled(pod))
        .flat_map(claims_of)
        .collect();
    claims.retain(|name, claim| claim.metadata.deletion_timestamp.is_none() || used.contains(&name));
}

/// The S3 Service leads to the agents that are ready.
pub(super) fn route_service(observed: &mut Observed, cluster: &StorageCluster) {
    let Some(service) = observed.services.get(&cluster.child_name("s3")) else {
        return;
    };
    let agents = observed.pods.values().filter(|pod| is_of(*pod, "agent"));
    let endpoints =
        Vec::from_iter(agents.map(|pod| json!({ "addresses": [], "conditions": { "ready": is_ready(pod) } })));
    let metadata = json!({ "name": "of-s3", "labels": service.labels() });
    let slice = json!({ "metadata": metadata, "addressType": "IPv4", "endpoints": endpoints });
    store(&mut observed.slices, typed(slice));
}

/// The values that a pod gives its program for this flag.
pub(super) fn flag<'a>(pod: &'a Pod, name: &'a str) -> impl Iterator<Item = &'a str> {
    let arguments = pod.spec.as_ref().unwrap().containers[0].args.iter().flatten();
    arguments.filter_map(move |argument| argument.strip_prefix(name)?.strip_prefix('='))
}

pub(super) fn claims_of(pod: &Pod) -> impl Iterator<Item = &String> {
    let volumes = pod.spec.as_ref().unwrap().volumes.iter().flatten();
    volumes.filter_map(|volume| Some(&volume.persistent_volume_claim.as_ref()?.claim_name))
}

fn next_pod(observed: &Observed, workload: &StatefulSet) -> Pod {
    let existing = observed.pod(&workload.name_any());
    let mut pod = existing.cloned().unwrap_or_else(|| new_pod(workload));

    let machine = node_of(&pod).or_else(|| schedule(observed, &pod)).cloned();
    let works = machine.as_ref().is_some_and(|machine| is_working(observed, machine));
    let spec = pod.spec.as_mut().unwrap();
    spec.node_name = machine;

    let broken = spec.containers[0].image.as_deref() == Some("broken");
    set_ready(&mut pod, existing.is_some() && works && !broken, observed.now);
    pod
}

pub(super) fn set_ready(pod: &mut Pod, ready: bool, now: Timestamp) {
    if pod.status.is_none() || is_ready(pod) != ready {
        let condition = PodCondition {
            type_: "Ready".into(),
            status: if ready { "True" } else { "False" }.into(),
            last_transition_time: Some(Time(now)),
            ..Default::default()
        };
        pod.status = Some(PodStatus {
            conditions: Some(vec![condition]),
            ..Default::default()
        });
    }
}

pub(super) fn new_pod(workload: &StatefulSet) -> Pod {
    let template = workload.spec.as_ref().unwrap().template.clone();
    let mut metadata = template.metadata.unwrap();
    metadata.name = Some(format!("{}-0", workload.name_any()));
    Pod {
        metadata,
        spec: template.spec,
        status: None,
    }
}

/// The first working machine that the pod's affinity names, once its first claim is there.
fn schedule<'a>(observed: &'a Observed, pod: &Pod) -> Option<&'a String> {
    let claim = observed.claims.get(claims_of(pod).next().unwrap())?;
    if claim.metadata.deletion_timestamp.is_some() {
        return None;
    }
    let affinity = pod.spec.as_ref()?.affinity.as_ref()?.node_affinity.as_ref()?;
    let terms = json!(affinity.required_during_scheduling_ignored_during_execution).to_string();
    let mut machines = observed.machines.keys();
    machines.find(|machine| is_working(observed, machine) && terms.contains(*machine))
}

pub(super) fn is_working(observed: &Observed, machine: &str) -> bool {
    observed.machines.get(machine).is_some_and(|machine| machine.ready)
}
