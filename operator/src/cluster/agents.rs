//! Plans the agents: their workloads, their upgrades, and how they leave.

use std::collections::BTreeMap;

use kube::ResourceExt;

use super::{
    claims, disk_status, disruption,
    manifest::{
        agent::{self, Node},
        objects::{pod_revision, workload_revision},
        services,
    },
    plan::{Context, Plan, Step},
    pods::{is_ready, is_scheduled, running_since, why_not_running},
    roster::{Agent, Roster},
    secrets,
    turn::Turn,
};
use crate::{
    change::Change,
    machines::Machine,
    problem::{Problem, Reason, short_list},
    report::ConditionType,
};

pub(super) struct Agents<'a> {
    pub(super) context: &'a Context<'a>,
    pub(super) roster: &'a Roster<'a>,
    /// The one that each pool's agents share, by its name.
    revisions: BTreeMap<&'a str, String>,
    /// The spec can work. Until it can, no agent is made, upgraded or removed.
    pub(super) valid: bool,
}

pub(super) fn plan(context: &Context, roster: &Roster, valid: bool, plan: &mut Plan) {
    let Context { cluster, observed, .. } = context;
    let read_at_start = secrets::read_at_start(cluster, observed);
    let pools = cluster.spec.all_pools();
    let agents = Agents {
        context,
        roster,
        revisions: pools
            .map(|pool| (pool.name, agent::revision(context, pool, &read_at_start)))
            .collect(),
        valid,
    };

    let turn = disruption::take_turn(&agents, plan);
    let suspect = roster.agents.iter().find(|agent| agents.fails_when_current(agent));
    for agent in &roster.agents {
        if agent.is_retired() && observed.control.is_some() {
            agents.retire(agent, plan);
            continue;
        }
        if agent.has_lost_pool {
            continue;
        }
        // Its pod could not come back to a cordoned machine, and its chunks have yet to leave.
        let has_turn = turn == Turn::Domain(&agent.domain) && !agent.is_doomed();
        // While the catalogue is blank no agent serves, so none shows that the revision is at fault.
        let is_trusted = suspect.is_none() || observed.vacancy.is_some() || agents.differs_only_in_mounts(agent);
        let is_cut_off = agent.pod.is_some_and(|pod| secrets::has_lost_certificate(context, pod));
        let may_restart = valid && (has_turn || is_cut_off || (agents.is_down(agent) && is_trusted));
        claims::plan(context, agent, agents.may_create(agent), plan);
        agents.update_workload(agent, may_restart, plan);
    }

    for service in services::of_agents(cluster) {
        let found = observed.services.get(&service.name_any());
        if valid || found.is_none() {
            plan.change(Change::apply(service, found));
        }
    }
    agents.drain(plan);
    if valid {
        claims::retire(context, roster, plan);
        plan.change(claims::discard_dead(context));
    }

    plan.set_condition(ConditionType::Drainable, roster.emptying.clone().or(turn.problem()));
    plan.set_condition(ConditionType::UpToDate, agents.why_not_up_to_date(suspect));
    plan.set_condition(ConditionType::AgentsReady, agents.why_not_ready());
    plan.set_condition(ConditionType::DisksReady, disk_status::why_not_ready(context, roster));
}

impl Agents<'_> {
    fn revision_of(&self, agent: &Agent) -> String {
        agent.mounts.revision(&self.revisions[agent.pool.name])
    }

    fn has_current_workload(&self, agent: &Agent) -> bool {
        agent.workload.and_then(workload_revision) == Some(&self.revision_of(agent))
    }

    fn differs_only_in_mounts(&self, agent: &Agent) -> bool {
        let revision = agent.workload.and_then(workload_revision);
        revision.is_some_and(|revision| revision.starts_with(&self.revisions[agent.pool.name]))
    }

    pub(super) fn is_stale(&self, agent: &Agent) -> bool {
        let stale_workload = agent.workload.is_some() && !self.has_current_workload(agent);
        let stale_pod = agent
            .pod
            .is_some_and(|pod| pod_revision(pod) != Some(&self.revision_of(agent)));
        !agent.is_retired() && !agent.has_lost_pool && (stale_workload || stale_pod)
    }

    /// It has the wanted revision and a working node, and yet does not serve.
    pub(super) fn fails_when_current(&self, agent: &Agent) -> bool {
        let placed = agent.pod.is_none_or(is_scheduled) || agent.report.is_some();
        let able = agent.selected && placed && agent.machine.is_some_and(Machine::can_take_pod);
        able && self.has_current_workload(agent) && !agent.is_serving()
    }

    /// A restart would cost nothing. One that is not ready may only be cut off from the catalogue.
    fn is_down(&self, agent: &Agent) -> bool {
        let Some(pod) = agent.pod else { return true };
        let observed = self.context.observed;
        let is_known_silent = observed.vacancy.is_some() || (observed.control.is_some() && !agent.answers());
        !is_ready(pod) && (running_since(pod).is_none() || is_known_silent)
    }

    /// One that is stale and cut off from the catalogue may need its turn to reach that again, so it holds up none.
    pub(super) fn is_disrupted(&self, agent: &Agent) -> bool {
        let is_going = agent.pod.is_none_or(|pod| pod.metadata.deletion_timestamp.is_some());
        let only_waits = self.is_stale(agent) && !is_going && !self.is_down(agent);
        !(agent.is_serving() || (only_waits && agent.answers()))
    }

    /// Only the catalogue knows whether a node has joined before, and where. A blank one needs agents to see the disks.
    fn may_create(&self, agent: &Agent) -> bool {
        let wanted = agent.report.is_some() || (self.valid && agent.selected);
        let observed = self.context.observed;
        (observed.control.is_some() || observed.vacancy.is_some()) && agent.machine.is_some() && wanted
    }

    fn update_workload(&self, agent: &Agent, may_restart: bool, plan: &mut Plan) {
        let may_write = match agent.workload {
            Some(_) => may_restart || self.has_current_workload(agent),
            None => self.may_create(agent),
        };
        if !may_write {
            return;
        }

        let revision = self.revision_of(agent);
        let node = Node {
            member: &agent.member,
            machine: &agent.machine_name,
            pool: agent.pool,
            mounts: &agent.mounts,
        };
        plan.change(Change::apply(
            agent::workload(self.context, &node, &revision),
            agent.workload,
        ));

        if let Some(pod) = agent.pod
            && pod_revision(pod) != Some(&revision)
            && (may_restart || self.is_down(agent))
        {
            plan.change(Change::delete(pod));
        }
    }

    /// Its claims stay, as any other deletion of data is left to people.
    fn retire(&self, agent: &Agent, plan: &mut Plan) {
        if !self.valid {
            return;
        }
        if agent.report.is_some() {
            plan.change(claims::mark_emptied(self.context, agent));
        }
        if let Some(workload) = agent.workload {
            plan.change(Change::delete(workload));
        } else if agent.pod.is_none() && agent.report.is_some() {
            plan.steps.push(Step::Forget(agent.member.name.clone()));
        }
    }

    /// Has chunks move off the nodes that were deleted or have left the selector.
    fn drain(&self, plan: &mut Plan) {
        let mut returned = Vec::new();
        let mut leaving = Vec::new();
        for agent in &self.roster.agents {
            let Some(report) = agent.report else {
                continue;
            };
            let name = &agent.member.name;
            if agent.machine.is_none() && !agent.is_in_maintenance && report.chunks > 0 {
                plan.steps.push(Step::GiveUp(name.clone()));
            }
            if agent.selected && report.draining {
                returned.push(name.clone());
            } else if self.valid && !agent.selected && !report.draining {
                leaving.push(name.clone());
            }
        }

        for (nodes, draining) in [(returned, false), (leaving, true)] {
            if !nodes.is_empty() {
                plan.steps.push(Step::Drain { nodes, draining });
            }
        }
    }

    fn why_not_up_to_date(&self, suspect: Option<&Agent>) -> Option<Problem> {
        let stale = self.roster.agents.iter().filter(|agent| self.is_stale(agent)).count();
        if stale == 0 {
            return None;
        }
        let mut message = format!("{stale} agents have yet to restart");
        if let Some(agent) = suspect {
            message += &format!("; waiting for {}", describe(agent));
        }
        Some(Problem::new(Reason::Upgrading, message))
    }

    fn why_not_ready(&self) -> Option<Problem> {
        if self.context.observed.control.is_none() {
            return Some(Problem::new(
                Reason::CatalogUnavailable,
                "agents wait for the catalogue",
            ));
        }

        let agents = self.roster.agents.iter();
        let down: Vec<_> = agents.filter(|agent| agent.selected && !agent.is_serving()).collect();
        if let Some(first) = down.first() {
            let message = format!("{} not serving, such as {}", down.len(), describe(first));
            return Some(Problem::new(Reason::AgentsDown, message));
        }

        let leaving = self.roster.names(|agent| !agent.selected);
        if leaving.is_empty() {
            return None;
        }
        let message = match self.roster.agents.iter().find_map(|agent| agent.need) {
            Some(need) => need.clone(),
            None => format!("chunks are moving off {}", short_list(&leaving)),
        };
        Some(Problem::new(Reason::Draining, message))
    }
}

fn describe(agent: &Agent) -> String {
    let pod = format!("pod {}-0 on {}", agent.workload_name, agent.machine_name);
    match agent.pod.and_then(why_not_running) {
        Some(why) => format!("{pod} ({why})"),
        None => pod,
    }
}
