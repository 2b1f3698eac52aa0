//! Which agents a cluster has, from node labels, from its workloads and from its catalogue.

use std::collections::BTreeMap;

use k8s_openapi::api::{apps::v1::StatefulSet, core::v1::Pod};
use reweave_control::{NodeReport, NodeState};
use reweave_placement::{FailureDomain, Location, Member, Topology};

use super::{
    manifest::agent::{self, Mounts},
    mounts,
    own_disks::{self, OwnDisk},
    plan::Context,
    pods::is_ready,
};
use crate::{
    api::{Pool, StorageClusterSpec},
    machines::Machine,
    problem::{Problem, Reason, short_list},
};

pub(super) struct Agent<'a> {
    pub(super) member: Member,
    pub(super) domain: String,
    /// Its Kubernetes node, which may have been deleted.
    pub(super) machine_name: String,
    pub(super) machine: Option<&'a Machine>,
    /// It is to stay.
    pub(super) selected: bool,
    /// The one that selects it, or else the one that it was last in.
    pub(super) pool: Pool<'a>,
    /// Its pool has been taken from the spec, so it is left as it is until it has drained.
    pub(super) has_lost_pool: bool,
    pub(super) has_ephemeral_disks: bool,
    pub(super) is_in_maintenance: bool,
    pub(super) workload_name: String,
    pub(super) workload: Option<&'a StatefulSet>,
    pub(super) pod: Option<&'a Pod>,
    pub(super) disks: Vec<OwnDisk<'a>>,
    pub(super) mounts: Mounts,
    /// If it has joined, and the control loop runs.
    pub(super) report: Option<&'a NodeReport>,
    /// Why it must stay though it is drained, such as for the newest backup.
    pub(super) need: Option<&'a String>,
}

impl Agent<'_> {
    pub(super) fn is_serving(&self) -> bool {
        self.pod.is_some_and(is_ready) && self.answers()
    }

    /// It serves its chunks, whether or not it is ready for clients.
    pub(super) fn answers(&self) -> bool {
        self.report.is_some_and(|report| report.state != NodeState::Down)
    }

    /// Its disks would die with its machine. One that is in maintenance has been said to come back.
    pub(super) fn is_ephemeral(&self) -> bool {
        self.has_ephemeral_disks && !self.is_in_maintenance
    }

    pub(super) fn is_cordoned(&self) -> bool {
        self.machine.is_some_and(|machine| machine.cordoned)
    }

    /// Its disks are about to die.
    pub(super) fn is_doomed(&self) -> bool {
        self.is_ephemeral() && self.is_cordoned()
    }

    pub(super) fn has_chunks(&self) -> bool {
        self.report
            .is_some_and(|report| report.chunks + report.missing_chunks > 0)
    }

    /// It has left the selector, and nothing depends on it any more.
    pub(super) fn is_retired(&self) -> bool {
        let is_drained = !self.has_chunks() && self.report.is_none_or(|report| report.draining);
        !self.selected && is_drained && self.need.is_none()
    }
}

pub(super) struct Roster<'a> {
    pub(super) agents: Vec<Agent<'a>>,
    /// About labels that are missing, or that disagree with where a node joined.
    pub(super) problem: Option<Problem>,
}

impl<'a> Roster<'a> {
    pub(super) fn new(context: &Context<'a>) -> Self {
        let Context { cluster, observed, .. } = *context;
        let locations = Locations::new(context);
        let problem = locations.problem(&cluster.spec);
        let members = locations
            .known
            .into_iter()
            .map(|(name, location)| Member { name, location });
        let topology = Topology::new(cluster.spec.level(), members);

        let reports = observed.control.iter().flat_map(|control| &control.status.nodes);
        let reports: BTreeMap<_, _> = reports.map(|report| (report.name.as_str(), report)).collect();

        let spec = &cluster.spec;
        let maintenance = spec.maintenance_at(observed.now);
        let mut agents = Vec::new();
        for node in topology.nodes() {
            let name = topology.name(node);
            let machine_name = spec.machine_of(name);
            let machine = observed.machines.get(machine_name);
            let workload_name = agent::workload_name(cluster, name);
            let workload = observed.workloads.get(&workload_name);
            let is_in_maintenance = maintenance.contains_key(machine_name);

            let selecting = machine.and_then(|machine| spec.pool_of(machine));
            let selected = match selecting {
                Some(_) if own_disks::retires_with_its_disk(context, &workload_name) => false,
                Some(pool) => spec
                    .nodes_on(machine_name, pool.storage)
                    .iter()
                    .any(|node| node == name),
                // Maintenance may delete a Node and register it again.
                None => machine.is_none() && is_in_maintenance && workload.is_some(),
            };
            let last_pool = || agent::pool(cluster, workload?);
            let known_pool = selecting.or_else(last_pool);
            let pool = known_pool.unwrap_or(spec.main_pool());
            let of_lost_pool = workload.filter(|_| known_pool.is_none());
            let disks = own_disks::of(context, &workload_name, machine_name, pool.storage, selected);
            agents.push(Agent {
                member: topology.member(node).clone(),
                domain: topology.domain(topology.domain_of(node)).name.clone(),
                machine_name: machine_name.into(),
                machine,
                selected,
                pool,
                has_lost_pool: of_lost_pool.is_some(),
                has_ephemeral_disks: of_lost_pool.map_or(pool.storage.ephemeral, agent::was_ephemeral),
                is_in_maintenance,
                workload,
                pod: observed.pod(&workload_name),
                mounts: mounts::of(context, &workload_name, &disks, pool.storage),
                disks,
                report: reports.get(name).copied(),
                need: observed.control.as_ref().and_then(|control| control.needed.get(name)),
                workload_name,
            });
        }
        Self { agents, problem }
    }

    /// Of the nodes that are to stay.
    pub(super) fn topology(&self, level: FailureDomain) -> Topology {
        let selected = self.agents.iter().filter(|agent| agent.selected);
        Topology::new(level, selected.map(|agent| agent.member.clone()))
    }

    pub(super) fn names(&self, include: impl Fn(&Agent) -> bool) -> Vec<String> {
        let included = self.agents.iter().filter(|agent| include(agent));
        included.map(|agent| agent.member.name.clone()).collect()
    }
}

/// Where each node is. The catalogue's word counts most, then its workload's, and its labels only if it has neither.
#[derive(Default)]
struct Locations {
    known: BTreeMap<String, Location>,
    /// Nodes whose labels disagree with where they are known to be.
    moved: Vec<String>,
    /// New nodes whose labels name no failure domain.
    unlabelled: Vec<String>,
}

impl Locations {
    fn new(context: &Context) -> Self {
        let Context { cluster, observed, .. } = context;
        let spec = &cluster.spec;
        let mut locations = Self::default();
        for member in observed.workloads.values().filter_map(agent::member) {
            locations.known.insert(member.name, member.location);
        }
        if let Some(control) = &observed.control {
            locations.known.extend(control.locations.clone());
        }

        let keys = spec.label_keys();
        for (name, machine) in observed.machines.iter() {
            // Nothing new starts on disks that are about to die.
            let Some(pool) = spec
                .pool_of(machine)
                .filter(|pool| !(pool.storage.ephemeral && machine.cordoned))
            else {
                continue;
            };
            let labelled = keys.locate(&machine.labels);
            for node in spec.nodes_on(name, pool.storage) {
                if !own_disks::retires_with_its_disk(context, &agent::workload_name(cluster, &node)) {
                    locations.add_labelled(node, &labelled, spec.level());
                }
            }
        }
        locations
    }

    fn add_labelled(&mut self, node: String, labelled: &Location, level: FailureDomain) {
        match self.known.get(&node) {
            Some(known) if known != labelled && level != FailureDomain::Node => self.moved.push(node),
            Some(_) => {}
            None if labelled.names(level) => {
                self.known.insert(node, labelled.clone());
            }
            None => self.unlabelled.push(node),
        }
    }

    fn problem(&self, spec: &StorageClusterSpec) -> Option<Problem> {
        let level = spec.level();
        let keys = spec.label_keys();
        let label = if level == FailureDomain::Zone {
            keys.zone_key()
        } else {
            keys.rack_key()
        };

        let mut causes = Vec::new();
        if !self.moved.is_empty() {
            causes.push(format!(
                "the labels of {} have changed, but each stays in the {level} where it joined; set them back, or take \
                 the node out of the nodeSelector until it has drained",
                short_list(&self.moved)
            ));
        }
        if !self.unlabelled.is_empty() {
            causes.push(format!(
                "{} cannot take chunks without the label {label}; add it",
                short_list(&self.unlabelled)
            ));
        }
        if causes.is_empty() {
            return None;
        }

        let reason = if self.moved.is_empty() {
            Reason::LabelMissing
        } else {
            Reason::LabelChanged
        };
        Some(Problem::new(reason, causes.join(". Also, ")))
    }
}
