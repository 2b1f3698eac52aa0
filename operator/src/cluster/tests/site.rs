//! A world with disks: claims are bound to them in any order, and what a pod can do follows from what they hold.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use k8s_openapi::{
    api::core::v1::{PersistentVolume, Pod},
    apimachinery::pkg::apis::meta::v1::Time,
};
use reweave_catalog::records::{DiskContent, Waiting};
use serde_json::json;

use super::{
    kubernetes::{self, claims_of, flag, is_working, typed},
    world::{ALL_STEPS, World},
};
use crate::{
    cluster::{observed::Observed, plan::Step, pods::node_of, recovery},
    host::{LastChange, Vacancy},
};

const TICK: Duration = Duration::from_secs(10);
/// Its agents tell nothing of their disks.
pub(super) const OLD_IMAGE: &str = "first-release";

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Disk {
    /// Tells one volume of chunks from another.
    pub(super) chunks: Option<String>,
    pub(super) etcd_folders: BTreeSet<String>,
    pub(super) fault: Option<Fault>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    Unreadable,
    Unmountable,
    /// It has somebody else's files.
    Foreign,
}

#[derive(Clone)]
pub(super) struct Site {
    pub(super) world: World,
    /// These two have the same names, such as `r1n2-0`.
    pub(super) disks: BTreeMap<String, Disk>,
    pub(super) volumes: BTreeMap<String, PersistentVolume>,
    /// The folder of the etcd that last had a quorum, and those whose data is a cluster.
    pub(super) folder: String,
    filled: BTreeSet<String>,
    /// Each `Establish` and `Recover`, with the volumes of chunks that agents served then.
    pub(super) fillings: Vec<(Step, BTreeSet<String>)>,
    /// The operator stops after so many steps of each plan.
    pub(super) max_steps: usize,
    pub(super) ticks: u64,
    /// The machines that take no agent, and the workloads that get no pod.
    pub(super) tainted: BTreeSet<String>,
    pub(super) over_quota: BTreeSet<String>,
    pub(super) are_agents_unreachable: bool,
    disks_at_hand: LastChange,
}

impl Site {
    /// Four racks of two machines, with so many blank disks in each machine.
    pub(super) fn new(disks: usize) -> Self {
        let mut world = World::new();
        world.cluster.spec.code = "rs-2-1".into();
        Arc::make_mut(&mut world.observed.machines).retain(|name, _| !name.ends_with('3'));
        let machines = world.observed.machines.keys();
        let names = machines.flat_map(|machine| (0..disks).map(move |disk| format!("{machine}-{disk}")));
        let mut site = Self {
            disks: names.map(|name| (name, Disk::default())).collect(),
            world,
            volumes: BTreeMap::new(),
            folder: String::new(),
            filled: BTreeSet::new(),
            fillings: Vec::new(),
            max_steps: ALL_STEPS,
            ticks: 0,
            tainted: BTreeSet::new(),
            over_quota: BTreeSet::new(),
            are_agents_unreachable: false,
            disks_at_hand: LastChange::default(),
        };
        site.offer_disks();
        site
    }

    /// The Secrets stand for the new ones that the operator would make.
    pub(super) fn delete_namespace(&mut self) {
        let old = &self.world.observed;
        self.world.observed = Observed {
            now: old.now,
            machines: old.machines.clone(),
            classes: old.classes.clone(),
            secrets: old.secrets.clone(),
            ..Observed::default()
        };
        self.fillings.clear();
    }

    /// etcd keeps its quorum, and has no records.
    pub(super) fn lose_catalog(&mut self) {
        self.filled.clear();
    }

    fn is_running(&self, pod: &Pod) -> bool {
        node_of(pod).is_some_and(|machine| is_working(&self.world.observed, machine)) && !self.cannot_mount(pod)
    }

    fn cannot_mount(&self, pod: &Pod) -> bool {
        let mut disks = claims_of(pod).filter_map(|claim| self.disk_of(claim));
        node_of(pod).is_some() && disks.any(|disk| self.disks[&disk].fault == Some(Fault::Unmountable))
    }

    /// The disk of each of a running agent's directories that a flag names.
    fn mounted(&self, pod: &Pod, name: &str) -> Vec<(String, String)> {
        let volumes = pod.spec.as_ref().unwrap().volumes.as_ref().unwrap();
        let disk = |dir: &str| {
            let volume = volumes.iter().find(|volume| volume.name == dir[1..]).unwrap();
            let claim = &volume.persistent_volume_claim.as_ref().unwrap().claim_name;
            (dir.into(), self.disk_of(claim).unwrap())
        };
        flag(pod, name).filter(|_| self.is_running(pod)).map(disk).collect()
    }

    fn all_mounted(&self, pod: &Pod) -> Vec<(String, String)> {
        [self.mounted(pod, "--volume"), self.mounted(pod, "--found-volume")].concat()
    }

    pub(super) fn served_chunks(&self) -> BTreeSet<String> {
        let mounted = self.world.observed.pods.values().flat_map(|pod| self.all_mounted(pod));
        mounted
            .filter_map(|(_, disk)| self.disks[&disk].chunks.clone())
            .collect()
    }

    /// A member starts with its data, or if its stage lets it start without.
    fn run_member(&mut self, pod: &Pod, folder: &str) -> bool {
        let slot = &flag(pod, "--name").next().unwrap()["main-catalog-".len()..];
        let stages = self.world.observed.config_maps["main-catalog"].data.as_ref().unwrap();
        let may_be_blank = stages[&format!("peers-{slot}")].contains(',');
        let disk = self.disk_of(claims_of(pod).next().unwrap()).unwrap();
        let folders = &mut self.disks.get_mut(&disk).unwrap().etcd_folders;
        if may_be_blank {
            folders.insert(folder.into());
        }
        let runs = folders.contains(folder);
        if runs && folder != self.folder {
            assert!(!self.filled.contains(folder), "an earlier etcd has come up");
            self.folder = folder.into();
            self.world.members = World::new().members;
        }
        runs
    }

    /// An agent that joins makes volumes of its own blank disks.
    fn run_agent(&mut self, pod: &Pod) -> bool {
        let joins = self.world.observed.control.is_some();
        for (_, name) in self.mounted(pod, "--volume").into_iter().filter(|_| joins) {
            let chunks = &mut self.disks.get_mut(&name).unwrap().chunks;
            chunks.get_or_insert(format!("{name} at {}", self.ticks));
        }
        joins
    }

    fn run_pods(&mut self) {
        let now = self.world.observed.now;
        kubernetes::collect_garbage(&mut self.world.observed);
        self.run_volume_controller();
        for (name, workload) in self.world.observed.workloads.clone() {
            let existing = self.world.observed.pod(&name).cloned();
            if existing.is_none() && self.over_quota.contains(&name) {
                continue;
            }
            let mut pod = existing.unwrap_or_else(|| kubernetes::new_pod(&workload));
            pod.metadata.creation_timestamp.get_or_insert(Time(now));
            let folder = flag(&pod, "--data-dir").next();
            let is_ready = self.is_running(&pod)
                && match folder {
                    Some(folder) => self.run_member(&pod, folder),
                    None => self.run_agent(&pod),
                };
            kubernetes::set_ready(&mut pod, is_ready, now);
            let disks = claims_of(&pod).filter_map(|claim| self.disk_of(claim));
            let failed = disks.filter(|disk| self.disks[disk].fault == Some(Fault::Unmountable));
            let events = failed
                .map(|disk| format!("MountVolume.SetUp failed for volume {disk:?}"))
                .collect();
            self.world.observed.mount_failures.insert(format!("{name}-0"), events);
            if self.cannot_mount(&pod) {
                let waiting = json!([{ "state": { "waiting": { "reason": "ContainerCreating" } } }]);
                pod.status.as_mut().unwrap().container_statuses = typed(waiting);
            } else if self.is_running(&pod) {
                let running = json!([{ "state": { "running": { "startedAt": pod.metadata.creation_timestamp } } }]);
                pod.status.as_mut().unwrap().container_statuses = typed(running);
            }

            if node_of(&pod).is_none() {
                let machine = self.schedule(&pod);
                let status = if machine.is_some() { "True" } else { "False" };
                let conditions = pod.status.as_mut().unwrap().conditions.as_mut().unwrap();
                conditions.truncate(1);
                conditions.push(typed(json!({ "type": "PodScheduled", "status": status })));
                pod.spec.as_mut().unwrap().node_name = machine;
            }
            kubernetes::store(&mut self.world.observed.pods, pod);
        }
    }

    fn report(&self, pod: &Pod) -> Option<(String, Waiting)> {
        let content = |disk: &Disk| match disk.chunks {
            _ if disk.fault == Some(Fault::Unreadable) => DiskContent::Unreadable,
            _ if disk.fault == Some(Fault::Foreign) => DiskContent::Other,
            Some(_) => DiskContent::Volume,
            None if disk.etcd_folders.is_empty() => DiskContent::Nothing,
            None => DiskContent::Etcd,
        };
        let disks = self.all_mounted(pod).into_iter();
        let report = Waiting {
            address: String::new(),
            volumes: 0,
            disks: disks.map(|(dir, disk)| (dir, content(&self.disks[&disk]))).collect(),
        };
        let name = flag(pod, "--name").next()?;
        let is_old = pod.spec.as_ref()?.containers[0].image.as_deref() == Some(OLD_IMAGE);
        (!is_old && !report.disks.is_empty()).then(|| (name.into(), report))
    }

    fn tick(&mut self) {
        self.ticks += 1;
        self.world.observed.now += TICK;
        self.world.observed.nonce = self.ticks.to_string();
        let was_blank = self.world.observed.vacancy.take();
        self.run_pods();
        self.world.run_servers();

        let mut agents: BTreeMap<_, _> = self
            .world
            .observed
            .pods
            .values()
            .filter_map(|pod| self.report(pod))
            .collect();
        let has_reports = !agents.is_empty();
        agents.retain(|_, _| !self.are_agents_unreachable);
        let observed = &mut self.world.observed;
        if observed.quorum.is_some() && !self.filled.contains(&self.folder) {
            observed.control = None;
            observed.vacancy = Some(Vacancy {
                since: was_blank.map_or(observed.now, |vacancy| vacancy.since),
                agents,
                has_reports,
                ..Vacancy::default()
            });
        }
        let are_read = observed.vacancy.is_some() || self.world.cluster.spec.catalog.recover;
        let cached = self.volumes.clone().into_iter();
        observed.cached_volumes = cached.map(|(name, volume)| (name, Arc::new(volume))).collect();
        observed.volumes = self.volumes.clone();
        observed.volumes.retain(|_, _| are_read);

        let digest = recovery::disks_at_hand(&self.world.cluster, observed);
        if let Some(vacancy) = &mut observed.vacancy {
            vacancy.since = vacancy.since.max(self.disks_at_hand.note(digest, observed.now));
        }
    }

    pub(super) fn take(&mut self, step: Step) {
        match &step {
            Step::Change(change) if change.kind() == "PersistentVolume" => kubernetes::write(&mut self.volumes, change),
            Step::Establish(_) | Step::Recover => {
                assert!(self.filled.insert(self.folder.clone()));
                self.fillings.push((step, self.served_chunks()));
            }
            _ => self.world.take(&step),
        }
    }

    /// Returns whether the operator did anything.
    pub(super) fn run(&mut self, ticks: usize) -> bool {
        let mut has_acted = false;
        for _ in 0..ticks {
            self.tick();
            for step in self.world.plan().steps.into_iter().take(self.max_steps) {
                self.take(step);
                has_acted = true;
            }
        }
        has_acted
    }

    /// Runs until the operator has done nothing for longer than it waits for an absent agent.
    pub(super) fn settle(&mut self) {
        let mut quiet = 0;
        for _ in 0..300 {
            quiet = if self.run(1) { 0 } else { quiet + 1 };
            if quiet == 6 {
                return;
            }
        }
        panic!("it never settles: {:?}", self.world.plan().steps);
    }
}
