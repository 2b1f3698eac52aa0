//! Which agents a cluster has, from node labels, from its workloads and from its catalogue.

use std::collections::BTreeMap;

use k8s_openapi::api::{apps::v1::StatefulSet, core::v1::Pod};
use reweave_control::{NodeReport, NodeState};
use reweave_placement::{FailureDomain, Member, Topology};

use super::{manifest::agent, observed::is_ready, plan::Context};
use crate::{
    api::Level,
    machines::Machine,
    problem::{Problem, Reason, short_list},
};

pub(super) struct Agent<'a> {
    pub(super) member: Member,
    pub(super) domain: String,
    /// Its Kubernetes node, which may have been deleted.
    pub(super) machine_name: String,
    pub(super) machine: Option<&'a Machine>,
    pub(super) selected: bool,
    pub(super) workload_name: String,
    pub(super) workload: Option<&'a StatefulSet>,
    pub(super) pod: Option<&'a Pod>,
    /// If it has joined, and the control loop runs.
    pub(super) report: Option<&'a NodeReport>,
}

impl Agent<'_> {
    pub(super) fn is_serving(&self) -> bool {
        self.pod.is_some_and(is_ready) && self.report.is_some_and(|report| report.state != NodeState::Down)
    }

    pub(super) fn has_chunks(&self) -> bool {
        self.report
            .is_some_and(|report| report.chunks + report.missing_chunks > 0)
    }

    /// It has left the selector, and nothing depends on it any more.
    pub(super) fn is_retired(&self) -> bool {
        !self.selected && !self.has_chunks() && self.report.is_none_or(|report| report.draining)
    }
}

pub(super) struct Roster<'a> {
    pub(super) agents: Vec<Agent<'a>>,
    /// About labels that are missing, or that disagree with where a node joined.
    pub(super) problem: Option<Problem>,
}

impl<'a> Roster<'a> {
    pub(super) fn new(&Context { cluster, observed, .. }: &Context<'a>) -> Self {
        let (spec, keys, level) = (&cluster.spec, cluster.spec.label_keys(), cluster.spec.level());
        let by_volume = spec.failure_domain == Level::Volume;
        let made = observed.workloads.values().filter_map(agent::member);
        let mut locations: BTreeMap<_, _> = made.map(|member| (member.name, member.location)).collect();
        locations.extend(observed.control.iter().flat_map(|control| control.locations.clone()));
        let (mut unlabelled, mut moved) = (Vec::new(), Vec::new());
        for (machine_name, machine) in observed
            .machines
            .iter()
            .filter(|(_, machine)| machine.matches(&spec.node_selector))
        {
            let labelled = keys.locate(&machine.labels);
            let volumes = (0..spec.storage.volumes_per_node).map(|volume| format!("{machine_name}-v{volume}"));
            for name in if by_volume {
                volumes.collect()
            } else {
                vec![machine_name.clone()]
            } {
                match locations.get(&name) {
                    Some(recorded) if *recorded != labelled && level != FailureDomain::Node => moved.push(name),
                    Some(_) => {}
                    None if labelled.names(level) => drop(locations.insert(name, labelled.clone())),
                    None => unlabelled.push(name),
                }
            }
        }
        let topology = Topology::new(
            level,
            locations.into_iter().map(|(name, location)| Member { name, location }),
        );
        let reports = observed.control.iter().flat_map(|control| &control.status.nodes);
        let reports: BTreeMap<_, _> = reports.map(|report| (report.name.as_str(), report)).collect();
        let agent = |node| {
            let name = topology.name(node);
            let machine_name = name
                .rsplit_once("-v")
                .filter(|_| by_volume)
                .map_or(name, |(machine, _)| machine);
            let (machine, workload_name) = (observed.machines.get(machine_name), agent::workload_name(cluster, name));
            Agent {
                member: topology.member(node).clone(),
                domain: topology.domain(topology.domain_of(node)).name.clone(),
                machine_name: machine_name.into(),
                machine,
                selected: machine.is_some_and(|machine| machine.matches(&spec.node_selector)),
                workload: observed.workloads.get(&workload_name),
                pod: observed.pod(&workload_name),
                report: reports.get(name).copied(),
                workload_name,
            }
        };
        let label = if level == FailureDomain::Zone {
            keys.zone_key()
        } else {
            keys.rack_key()
        };
        let mut causes = Vec::new();
        if !moved.is_empty() {
            causes.push(format!(
                "the labels of {} have changed, but each stays in the {level} where it joined; set them back, or take \
                 the node out of the nodeSelector until it has drained",
                short_list(&moved)
            ));
        }
        if !unlabelled.is_empty() {
            causes.push(format!(
                "{} cannot take chunks without the label {label}; add it",
                short_list(&unlabelled)
            ));
        }
        let reason = if moved.is_empty() {
            Reason::LabelMissing
        } else {
            Reason::LabelChanged
        };
        let problem = (!causes.is_empty()).then(|| Problem::new(reason, causes.join(". Also, ")));
        Self {
            agents: topology.nodes().map(agent).collect(),
            problem,
        }
    }

    /// Of the nodes that are to stay.
    pub(super) fn topology(&self, level: FailureDomain) -> Topology {
        Topology::new(
            level,
            self.agents
                .iter()
                .filter(|agent| agent.selected)
                .map(|agent| agent.member.clone()),
        )
    }

    pub(super) fn names(&self, include: impl Fn(&Agent) -> bool) -> Vec<String> {
        self.agents
            .iter()
            .filter(|agent| include(agent))
            .map(|agent| agent.member.name.clone())
            .collect()
    }
}
