//! Just enough of Kubernetes, etcd and the control loop for plans to act on.

use std::{collections::BTreeMap, sync::Arc};

use k8s_openapi::{api::core::v1::Pod, apimachinery::pkg::apis::meta::v1::Time};
use kube::ResourceExt;
use reweave_catalog::EtcdMember;
use reweave_control::{NodeReport, NodeState};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::{
    api::StorageCluster,
    change::Change,
    cluster::{
        manifest::{agent, catalog},
        observed::{ControlState, Observed},
        plan::{Context, Plan, Step},
        planner,
        pods::{is_ready, node_of},
    },
    host::Quorum,
    images::Images,
    machines::Machine,
};

#[derive(Clone)]
pub(super) struct World {
    pub(super) cluster: StorageCluster,
    pub(super) observed: Observed,
    members: Vec<EtcdMember>,
    control: ControlState,
}

pub(super) fn typed<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).unwrap()
}

fn merge(into: &mut Value, patch: &Value) {
    match patch.as_object() {
        Some(fields) => fields.iter().for_each(|(key, value)| merge(&mut into[key], value)),
        None => *into = patch.clone(),
    }
    into.as_object_mut()
        .into_iter()
        .for_each(|fields| fields.retain(|_, value| !value.is_null()));
}

fn write<K: DeserializeOwned + serde::Serialize>(objects: &mut BTreeMap<String, K>, change: &Change) {
    let (mut object, name) = (
        change.object().clone(),
        change.object()["metadata"]["name"].as_str().unwrap(),
    );
    match change {
        Change::Create(_) | Change::ApplyNew(_) => assert!(!objects.contains_key(name), "{name} exists"),
        Change::Apply(_) => {}
        Change::Merge(patch) => {
            object = json!(objects[name]);
            merge(&mut object, patch);
        }
        Change::Delete(_) | Change::ForceDelete(_) | Change::Evict(_) => return drop(objects.remove(name)),
    }
    stamp(&mut object);
    objects.insert(name.into(), typed(object));
}

/// What the API server adds to every object.
fn stamp(object: &mut Value) {
    let metadata = &mut object["metadata"];
    metadata["uid"] = json!(format!("uid-of-{}", metadata["name"].as_str().unwrap()));
    metadata["resourceVersion"] = json!("1");
}

impl World {
    /// Four racks of three, with nothing on them yet.
    pub(super) fn new() -> Self {
        let spec = json!({
            "code": "rs-6-3", "nodeSelector": { "storage": "yes" }, "storage": { "storageClassName": "local", "size": "1Gi" },
        });
        let metadata = json!({ "name": "main", "namespace": "ns", "uid": "1" });
        Self::with_cluster(typed(json!({ "metadata": metadata, "spec": spec })))
    }

    pub(super) fn with_cluster(cluster: StorageCluster) -> Self {
        let machine = |at: usize| {
            let rack = format!("r{}", at / 3 + 1);
            let labels = typed(json!({ "storage": "yes", "topology.reweave.io/rack": rack }));
            (
                format!("{rack}n{}", at % 3 + 1),
                Machine {
                    labels,
                    ready: true,
                    cordoned: false,
                },
            )
        };
        let keys = [
            "ca.crt",
            "tls.crt",
            "tls.key",
            "REWEAVE_ACCESS_KEY",
            "REWEAVE_SECRET_KEY",
        ];
        let secret = json!({ "data": BTreeMap::from(keys.map(|key| (key, "eA=="))) });
        let observed = Observed {
            machines: Arc::new((0..12).map(machine).collect()),
            classes: ["local".into()].into(),
            secrets: ["ca", "root", "tls"]
                .map(|part| (cluster.child_name(part), typed(secret.clone())))
                .into(),
            ..Observed::default()
        };
        let status = typed(json!({
            "health": "healthy", "kernel": "", "code": "", "failureDomain": "", "nodes": [], "jobs": [], "pendingBytes": 0,
            "usableBytes": 0, "reclaimableBytes": 0, "stripes": { "total": 0, "degraded": 0, "unreadable": 0, "misplaced": 0 },
        }));
        let (locations, spare, backups) = Default::default();
        let member = |slot: usize| EtcdMember {
            id: slot as u64,
            name: "started".into(),
            peer_urls: vec![catalog::peer_url(&cluster, slot)],
        };
        Self {
            members: (0..cluster.spec.catalog.members.into()).map(member).collect(),
            cluster,
            observed,
            control: ControlState {
                status,
                locations,
                spare,
                backups,
            },
        }
    }

    pub(super) fn plan(&self) -> Plan {
        let images = Images {
            agent_image: "agent".into(),
            catalog_image: "etcd".into(),
        };
        planner::plan(&Context {
            cluster: &self.cluster,
            images: &images,
            observed: &self.observed,
        })
    }

    pub(super) fn machine(&mut self, name: &str) -> &mut Machine {
        Arc::make_mut(&mut self.observed.machines).get_mut(name).unwrap()
    }

    pub(super) fn report(&mut self, name: &str) -> &mut NodeReport {
        self.control
            .status
            .nodes
            .iter_mut()
            .find(|node| node.name == name)
            .unwrap()
    }

    pub(super) fn take(&mut self, step: &Step) {
        let observed = &mut self.observed;
        match step {
            Step::Change(change) => match change.object()["kind"].as_str().unwrap() {
                "StatefulSet" => write(&mut observed.workloads, change),
                "Pod" => write(&mut observed.pods, change),
                "PersistentVolumeClaim" if matches!(change, Change::Delete(_)) => {
                    let claim = observed
                        .claims
                        .get_mut(change.object()["metadata"]["name"].as_str().unwrap())
                        .unwrap();
                    claim.metadata.deletion_timestamp = typed(json!("2000-01-01T00:00:00Z"));
                }
                "PersistentVolumeClaim" => write(&mut observed.claims, change),
                "Service" => write(&mut observed.services, change),
                "ConfigMap" => write(&mut observed.config_maps, change),
                "PodDisruptionBudget" => write(&mut observed.budgets, change),
                kind => panic!("a plan wrote a {kind}"),
            },
            Step::AddMember(url) => self.members.push(EtcdMember {
                id: 9,
                name: String::new(),
                peer_urls: vec![url.clone()],
            }),
            Step::RemoveMember(id) => self.members.retain(|member| member.id != *id),
            Step::Drain { nodes, draining } => nodes.iter().for_each(|node| self.report(node).draining = *draining),
            Step::GiveUp(node) => self.report(node).chunks = 0,
            Step::Forget(node) => {
                self.control.status.nodes.retain(|report| report.name != *node);
                self.control.locations.remove(node);
            }
        }
    }

    /// What happens by itself. A pod takes one tick to appear, and another to be ready.
    pub(super) fn tick(&mut self) {
        let Observed {
            pods,
            workloads,
            claims,
            machines,
            now,
            ..
        } = &mut self.observed;
        pods.retain(|name, _| workloads.contains_key(name.strip_suffix("-0").unwrap()));
        let used = |claim: &str| {
            pods.values()
                .any(|pod| node_of(pod).is_some() && json!(pod.spec).to_string().contains(claim))
        };
        claims.retain(|name, claim| {
            claim.metadata.deletion_timestamp.is_none() || used(&format!(r#""claimName":"{name}""#))
        });
        for (name, workload) in workloads.iter() {
            let existed = pods.contains_key(&format!("{name}-0"));
            let mut pod = pods
                .get(&format!("{name}-0"))
                .map_or_else(|| json!(workload)["spec"]["template"].take(), |pod| json!(pod));
            let claim = claims.get(
                pod["spec"]["volumes"][0]["persistentVolumeClaim"]["claimName"]
                    .as_str()
                    .unwrap(),
            );
            let claimed = claim.is_some_and(|claim| claim.metadata.deletion_timestamp.is_none());
            let terms = &pod["spec"]["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"];
            let works = |node: &str| machines.get(node).is_some_and(|machine| machine.ready);
            let open = machines
                .keys()
                .find(|node| claimed && works(node) && terms.to_string().contains(*node));
            let node = pod["spec"]["nodeName"].as_str().map(String::from).or(open.cloned());
            let ready =
                existed && node.as_deref().is_some_and(works) && pod["spec"]["containers"][0]["image"] != "broken";
            (pod["metadata"]["name"], pod["spec"]["nodeName"]) = (json!(format!("{name}-0")), json!(node));
            let status = if ready { "True" } else { "False" };
            if pod["status"]["conditions"][0]["status"] != status {
                pod["status"] =
                    json!({ "conditions": [{ "type": "Ready", "status": status, "lastTransitionTime": Time(*now) }] });
            }
            stamp(&mut pod);
            pods.insert(format!("{name}-0"), typed::<Pod>(pod));
        }
        let serves = |workload: &str| self.observed.pod(workload).is_some_and(is_ready);
        for member in self
            .observed
            .workloads
            .values()
            .filter(|workload| serves(&workload.name_any()))
            .filter_map(agent::member)
        {
            if self
                .control
                .locations
                .insert(member.name.clone(), member.location)
                .is_none()
            {
                self.control.spare.insert(member.name.clone());
                self.control.status.nodes.push(typed(json!({
                    "name": member.name, "rack": "", "state": "up", "draining": false, "chunks": 5, "bytes": 5,
                    "missingChunks": 0, "capacityBytes": 9, "freeBytes": 4,
                })));
            }
        }
        for node in &mut self.control.status.nodes {
            node.state = if serves(&agent::workload_name(&self.cluster, &node.name)) {
                NodeState::Up
            } else {
                NodeState::Down
            };
            node.chunks -= u64::from(node.draining && node.chunks > 0);
        }
        let mut answering = vec![false; self.cluster.spec.catalog.members.into()];
        for (slot, answers) in answering
            .iter_mut()
            .enumerate()
            .filter(|(slot, _)| serves(&catalog::name(&self.cluster, *slot)))
        {
            for member in self
                .members
                .iter_mut()
                .filter(|member| member.peer_urls == [catalog::peer_url(&self.cluster, slot)])
            {
                (member.name, *answers) = ("started".into(), true);
            }
        }
        let quorate = answering.iter().filter(|&&answers| answers).count() > answering.len() / 2;
        self.observed.quorum = quorate.then(|| Quorum {
            members: self.members.clone(),
            answering,
            full: false,
        });
        let has_catalog = quorate || self.cluster.spec.catalog.postgres_secret.is_some();
        self.observed.control = has_catalog.then(|| self.control.clone());
    }

    /// Runs until nothing changes, with the operator stopping after at most `max_steps` steps of each plan. Returns
    /// the steps that it took.
    pub(super) fn settle(&mut self, max_steps: usize, mut check: impl FnMut(&Self)) -> Vec<Step> {
        let mut taken = Vec::new();
        let mut quiet = 0;
        for _ in 0..200 {
            self.tick();
            let steps = self.plan().steps;
            steps.iter().take(max_steps).for_each(|step| self.take(step));
            taken.extend(steps.iter().take(max_steps).cloned());
            check(self);
            quiet = if steps.is_empty() { quiet + 1 } else { 0 };
            if quiet == 8 {
                return taken;
            }
        }
        panic!("it never settles: {:?}", self.plan().steps);
    }
}
