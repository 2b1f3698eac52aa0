//! Plans the agents: their workloads, their upgrades, and how they leave.

use kube::ResourceExt;

use super::{
    claims, disk_status, disruption,
    manifest::{
        agent::{self, Node},
        objects::pod_revision,
        services,
    },
    plan::{Context, Plan, Step},
    pods::why_not_running,
    rollout::Rollout,
    roster::{Agent, Roster},
    secrets,
    turn::Turn,
};
use crate::{
    change::Change,
    problem::{Problem, Reason, short_list},
    report::ConditionType,
};

pub(super) fn plan(context: &Context, roster: &Roster, valid: bool, plan: &mut Plan) {
    let Context { cluster, observed, .. } = context;
    let agents = Rollout::new(context, roster, valid);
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
        let cannot_wait = agent.pod.is_some_and(|pod| secrets::has_lost_certificate(context, pod));
        let may_restart = valid && (has_turn || cannot_wait || (agents.is_down(agent) && is_trusted));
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

    plan.set_condition(ConditionType::Drainable, turn.problem());
    plan.set_condition(ConditionType::UpToDate, agents.why_not_up_to_date(suspect));
    plan.set_condition(ConditionType::AgentsReady, agents.why_not_ready());
    plan.set_condition(ConditionType::DisksReady, disk_status::why_not_ready(context, roster));
}

impl Rollout<'_> {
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
        let control = self.context.observed.control.as_ref();
        for agent in &self.roster.agents {
            let Some(report) = agent.report else {
                continue;
            };
            let name = &agent.member.name;
            let is_urgent = control.is_some_and(|control| control.urgently_missed.contains(name));
            let is_awaited = agent.is_in_maintenance && !is_urgent;
            if agent.machine.is_none() && !is_awaited && report.chunks > 0 {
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
