//! A cluster, with just enough of etcd and the control loop for plans to act on.

use std::{collections::BTreeMap, sync::Arc};

use kube::ResourceExt;
use reweave_catalog::EtcdMember;
use reweave_control::{NodeReport, NodeState};
use serde_json::json;

use super::kubernetes::{self, flag, typed};
use crate::{
    api::StorageCluster,
    change::digest,
    cluster::{
        manifest::{agent, catalog},
        observed::{Class, ControlState, Observed},
        plan::{Context, Plan, Step},
        planner,
        pods::is_ready,
    },
    defaults::Defaults,
    host::Quorum,
    machines::{Machine, Machines},
};

/// For an operator that never stops in the middle of a plan.
pub(super) const ALL_STEPS: usize = usize::MAX;

#[derive(Clone)]
pub(super) struct World {
    pub(super) cluster: StorageCluster,
    pub(super) observed: Observed,
    pub(super) members: Vec<EtcdMember>,
    pub(super) control: ControlState,
    pub(super) may_move: bool,
    pub(super) defaults: Defaults,
}

fn four_racks_of_three() -> Machines {
    let mut machines = Machines::new();
    for rack in ["r1", "r2", "r3", "r4"] {
        for node in 1..=3 {
            let machine = Machine {
                labels: typed(json!({ "storage": "yes", "topology.reweave.io/rack": rack })),
                ready: true,
                cordoned: false,
            };
            machines.insert(format!("{rack}n{node}"), machine);
        }
    }
    machines
}

impl World {
    /// Four racks of three, with nothing on them yet. Its clusters begin as those of release 0.1.0 did: etcd's founding
    /// has no name, and the catalogue is never seen blank. `site` has how they begin now.
    pub(super) fn new() -> Self {
        let spec = json!({
            "code": "rs-6-3", "nodeSelector": { "storage": "yes" }, "storage": { "storageClassName": "local", "size": "1Gi" },
        });
        let metadata = json!({ "name": "main", "namespace": "ns", "uid": "1" });
        Self::with_cluster(typed(json!({ "metadata": metadata, "spec": spec })))
    }

    pub(super) fn with_cluster(cluster: StorageCluster) -> Self {
        let keys = [
            "ca.crt",
            "tls.crt",
            "tls.key",
            "REWEAVE_ACCESS_KEY",
            "REWEAVE_SECRET_KEY",
        ];
        let metadata = json!({
            "labels": { "reweave.io/cluster": cluster.name_any() },
            "annotations": { "reweave.io/renew-at": "2100-01-01T00:00:00Z" },
        });
        let secret = |suffix| {
            let mut secret = json!({ "metadata": metadata, "data": BTreeMap::from(keys.map(|key| (key, "eA=="))) });
            secret["metadata"]["name"] = json!(cluster.child_name(suffix));
            (cluster.child_name(suffix), typed(secret))
        };
        let secrets = ["ca", "root", "tls"].map(secret);
        let observed = Observed {
            machines: Arc::new(four_racks_of_three()),
            classes: [("local".into(), Class::default())].into(),
            secrets: secrets.into(),
            ..Observed::default()
        };

        let status = typed(json!({
            "health": "healthy", "kernel": "", "code": "", "failureDomain": "", "nodes": [], "jobs": [], "pendingBytes": 0,
            "usableBytes": 0, "reclaimableBytes": 0, "stripes": { "total": 0, "degraded": 0, "unreadable": 0, "misplaced": 0 },
        }));
        let control = ControlState {
            status,
            locations: Default::default(),
            spare: Default::default(),
            urgently_missed: Default::default(),
            backups: Default::default(),
            archive: typed(json!({ "ageSeconds": 0 })),
            hold: None,
            slow: Vec::new(),
            needed: Default::default(),
            disks: Default::default(),
        };

        let member = |slot: usize| EtcdMember {
            id: slot as u64,
            name: "started".into(),
            peer_urls: vec![catalog::peer_url(&cluster, slot)],
        };
        Self {
            members: (0..cluster.spec.catalog.members.into()).map(member).collect(),
            cluster,
            observed,
            control,
            may_move: true,
            defaults: Defaults {
                agent_image: "agent".into(),
                catalog_image: "etcd".into(),
                priority_class: Some("storage".into()),
                platform_assigns_user: false,
            },
        }
    }

    pub(super) fn plan(&self) -> Plan {
        planner::plan(&Context {
            cluster: &self.cluster,
            defaults: &self.defaults,
            observed: &self.observed,
        })
    }

    /// The reasons of the conditions that do not hold.
    pub(super) fn problems(&self) -> Vec<&'static str> {
        let failing = self.plan().findings.into_iter().filter(|finding| !finding.holds);
        failing.map(|finding| finding.reason).collect()
    }

    pub(super) fn serves(&self, workload: &str) -> bool {
        self.observed.pod(workload).is_some_and(is_ready)
    }

    pub(super) fn machine(&mut self, name: &str) -> &mut Machine {
        Arc::make_mut(&mut self.observed.machines).get_mut(name).unwrap()
    }

    fn report(&mut self, name: &str) -> &mut NodeReport {
        let reports = &mut self.control.status.nodes;
        reports.iter_mut().find(|node| node.name == name).unwrap()
    }

    pub(super) fn take(&mut self, step: &Step) {
        match step {
            Step::Change(change) => kubernetes::make(&mut self.observed, change),
            Step::AddMember(url) => self.members.push(EtcdMember {
                id: 9,
                name: String::new(),
                peer_urls: vec![url.clone()],
            }),
            Step::RemoveMember(id) => self.members.retain(|member| member.id != *id),
            Step::Drain { nodes, draining } => {
                for node in nodes {
                    self.report(node).draining = *draining;
                }
            }
            Step::Retire(volumes) => {
                for disk in self.control.disks.values_mut().flatten() {
                    disk.is_retiring = volumes.contains(&disk.volume);
                    disk.need = disk.is_retiring.then(|| "its chunks are moving".into());
                }
            }
            Step::GiveUp(node) => self.report(node).chunks = 0,
            Step::Forget(node) => {
                self.control.status.nodes.retain(|report| report.name != *node);
                self.control.locations.remove(node);
            }
            Step::Establish(_) | Step::Recover => panic!("the catalogue is not blank"),
        }
    }

    /// What happens by itself.
    pub(super) fn tick(&mut self) {
        kubernetes::tick(&mut self.observed);
        self.run_servers();
    }

    pub(super) fn run_servers(&mut self) {
        self.join_agents();
        self.update_reports();
        self.report_disks();
        kubernetes::route_service(&mut self.observed, &self.cluster);
        self.observed.quorum = self.run_etcd();

        let has_catalog = self.observed.quorum.is_some() || self.cluster.spec.catalog.postgres_secret.is_some();
        // Once asked, the control loop moves the catalogue in no time.
        self.observed.has_left_etcd = self.may_move && self.cluster.spec.catalog.postgres_secret.is_some();
        self.observed.control = has_catalog.then(|| self.control.clone());
    }

    /// An agent joins, with five chunks, when it first serves.
    fn join_agents(&mut self) {
        let workloads = self.observed.workloads.values();
        let serving = workloads.filter(|workload| self.serves(&workload.name_any()));
        let members: Vec<_> = serving.filter_map(agent::member).collect();
        for member in members {
            let earlier = self.control.locations.insert(member.name.clone(), member.location);
            if earlier.is_none() {
                self.control.spare.insert(member.name.clone());
                self.control.status.nodes.push(typed(json!({
                    "name": member.name, "rack": "", "state": "up", "draining": false, "chunks": 5, "bytes": 5,
                    "missingChunks": 0, "capacityBytes": 9, "freeBytes": 4,
                })));
            }
        }
    }

    /// A node is up while its agent serves, and a drain takes one chunk in each tick.
    fn update_reports(&mut self) {
        for node in &mut self.control.status.nodes {
            let pod = self.observed.pod(&agent::workload_name(&self.cluster, &node.name));
            node.state = if pod.is_some_and(is_ready) {
                NodeState::Up
            } else {
                NodeState::Down
            };
            if node.draining {
                node.chunks = node.chunks.saturating_sub(1);
            }
        }
    }

    /// Each agent that serves tells of the disks that its pod has. One that retires stays full until a test empties it.
    fn report_disks(&mut self) {
        for node in self.control.locations.keys() {
            let pod = self.observed.pod(&agent::workload_name(&self.cluster, node));
            let Some(pod) = pod.filter(|pod| is_ready(pod)) else {
                continue;
            };
            let before = self.control.disks.remove(node).unwrap_or_default();
            let report = |directory: &str| {
                let volume = u64::from_str_radix(&digest(&(node, directory)), 16).unwrap();
                let new = json!({ "node": node, "directory": directory, "volume": volume, "hasFailed": false, "isRetiring": false });
                let known = before.iter().find(|disk| disk.directory == directory);
                known.cloned().unwrap_or_else(|| typed(new))
            };
            self.control
                .disks
                .insert(node.clone(), flag(pod, "--volume").map(report).collect());
        }
    }

    /// A member answers while its pod is ready and etcd knows it.
    fn run_etcd(&mut self) -> Option<Quorum> {
        let slots = self.cluster.spec.catalog.members.into();
        let answering: Vec<_> = (0..slots).map(|slot| self.run_member(slot)).collect();
        let votes = answering.iter().filter(|&&answers| answers).count();
        (votes > slots / 2).then(|| Quorum {
            members: self.members.clone(),
            answering,
            full: false,
        })
    }

    fn run_member(&mut self, slot: usize) -> bool {
        if !self.serves(&catalog::name(&self.cluster, slot)) {
            return false;
        }
        let urls = [catalog::peer_url(&self.cluster, slot)];
        let Some(member) = self.members.iter_mut().find(|member| member.peer_urls == urls) else {
            return false;
        };
        member.name = "started".into();
        true
    }

    /// Runs until nothing changes, with the operator stopping after at most `max_steps` steps of each plan. Returns
    /// the steps that it took.
    pub(super) fn settle(&mut self, max_steps: usize, mut check: impl FnMut(&Self)) -> Vec<Step> {
        let mut taken = Vec::new();
        let mut quiet = 0;
        for _ in 0..200 {
            self.tick();
            let steps = self.plan().steps;
            quiet = if steps.is_empty() { quiet + 1 } else { 0 };
            for step in steps.into_iter().take(max_steps) {
                self.take(&step);
                taken.push(step);
            }
            check(self);
            if quiet == 8 {
                return taken;
            }
        }
        panic!("it never settles: {:?}", self.plan().steps);
    }
}
