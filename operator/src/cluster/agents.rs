//! Plans the agents: their workloads and claims, their upgrades, and how they leave.

use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::ResourceExt;

use super::{
    disks,
    manifest::{
        agent::{self, COMPONENT},
        objects::{self, pod_revision, workload_revision},
    },
    observed::{ControlState, is_lost},
    plan::{Context, Plan, Step},
    pods::{is_ready, is_scheduled, why_not_running},
    roster::{Agent, Roster},
    secrets,
    turn::{AgentState, Turn},
};
use crate::{
    change::Change,
    machines::Machine,
    problem::{Problem, Reason, short_list},
    report::ConditionType,
};

struct Agents<'a> {
    context: &'a Context<'a>,
    roster: &'a Roster<'a>,
    /// The one that all agents share.
    revision: String,
    /// The spec can work. Until it can, no agent is made, upgraded or removed.
    valid: bool,
}

pub(super) fn plan(context: &Context, roster: &Roster, valid: bool, plan: &mut Plan) {
    let Context {
        cluster,
        images,
        observed,
    } = context;
    let agents = Agents {
        context,
        roster,
        revision: agent::revision(cluster, images, &secrets::read_at_start(cluster, observed)),
        valid,
    };

    let turn = agents.take_turn(plan);
    let suspect = roster.agents.iter().find(|agent| agents.fails_when_current(agent));
    for agent in &roster.agents {
        if agent.is_retired() && observed.control.is_some() {
            agents.retire(agent, plan);
            continue;
        }
        let down = !agent.pod.is_some_and(is_ready);
        let has_turn = turn == Turn::Domain(&agent.domain);
        // While the catalogue is blank no agent serves, so none shows that the revision is at fault.
        let is_trusted = suspect.is_none() || observed.vacancy.is_some();
        let may_restart = valid && (has_turn || (down && is_trusted));
        agents.update_claims(agent, down, plan);
        agents.update_workload(agent, may_restart, plan);
    }

    for service in agent::services(cluster) {
        let found = observed.services.get(&service.name_any());
        if valid || found.is_none() {
            plan.change(Change::apply(service, found));
        }
    }
    agents.drain(plan);

    plan.set_condition(ConditionType::Drainable, turn.problem());
    plan.set_condition(ConditionType::UpToDate, agents.why_not_up_to_date(suspect));
    plan.set_condition(ConditionType::AgentsReady, agents.why_not_ready());
}

impl<'a> Agents<'a> {
    fn revision_of(&self, agent: &Agent) -> String {
        agent.mounts.revision(&self.revision)
    }

    fn has_current_workload(&self, agent: &Agent) -> bool {
        agent.workload.and_then(workload_revision) == Some(&self.revision_of(agent))
    }

    fn is_stale(&self, agent: &Agent) -> bool {
        let stale_workload = agent.workload.is_some() && !self.has_current_workload(agent);
        let stale_pod = agent
            .pod
            .is_some_and(|pod| pod_revision(pod) != Some(&self.revision_of(agent)));
        !agent.is_retired() && (stale_workload || stale_pod)
    }

    /// It has the wanted revision and a working node, and yet does not serve.
    fn fails_when_current(&self, agent: &Agent) -> bool {
        let placed = agent.pod.is_none_or(is_scheduled) || agent.report.is_some();
        let able = agent.selected && placed && agent.machine.is_some_and(Machine::can_take_pod);
        able && self.has_current_workload(agent) && !agent.is_serving()
    }

    /// The budget goes first in the plan, so that no pod is deleted unless the turn is really ours.
    fn take_turn(&self, plan: &mut Plan) -> Turn<'a> {
        let Context { cluster, observed, .. } = self.context;
        let managed = cluster.spec.manage_disruptions;
        let found = observed.budgets.get(&cluster.child_name(COMPONENT));
        let Some(control) = &observed.control else {
            if !managed {
                plan.budget(None, found);
            }
            let message = "the stripes' redundancy is not known";
            return Turn::Nobody(Problem::new(Reason::CatalogUnavailable, message));
        };

        let upgrading = self.valid && self.roster.agents.iter().any(|agent| self.is_stale(agent));
        let turn = self.decide_turn(control, found, upgrading);
        let budget = managed.then(|| self.budget(&turn, upgrading));
        plan.budget(budget, found);
        turn
    }

    /// Whether it counts as a disruption when this agent is down.
    fn counts(&self, agent: &Agent, upgrading: bool) -> bool {
        agent.is_serving() || agent.has_chunks() || (upgrading && self.fails_when_current(agent))
    }

    fn decide_turn(&self, control: &ControlState, budget: Option<&PodDisruptionBudget>, upgrading: bool) -> Turn<'a> {
        let decide = |is_wanted: &dyn Fn(&Agent) -> bool| {
            let counted = self.roster.agents.iter().filter(|agent| self.counts(agent, upgrading));
            let states = counted.map(|agent| AgentState {
                domain: &agent.domain,
                disrupted: !agent.is_serving() || is_evicted(agent, budget),
                spare: agent.report.is_none() || control.spare.contains(&agent.member.name),
                wanted: is_wanted(agent),
            });
            Turn::decide(&states.collect::<Vec<_>>())
        };
        match decide(&|agent| upgrading && self.is_stale(agent)) {
            // One budget cannot open some domains and hold others, so a cordon shows which to open.
            Turn::Nobody(_) => decide(&|agent| agent.machine.is_some_and(|machine| machine.cordoned)),
            turn => turn,
        }
    }

    /// Allows the evictions that the turn does.
    fn budget(&self, turn: &Turn, upgrading: bool) -> PodDisruptionBudget {
        let mut protected: usize = 0;
        let mut exempt = Vec::new();
        for agent in &self.roster.agents {
            if self.counts(agent, upgrading) && *turn != Turn::Domain(&agent.domain) {
                protected += 1;
            } else {
                exempt.push(agent.workload_name.clone());
            }
        }
        let min_available = match turn {
            Turn::Anyone => protected.saturating_sub(1),
            Turn::Domain(_) | Turn::Nobody(_) => protected,
        };
        objects::budget(self.context.cluster, COMPONENT, &exempt, min_available)
    }

    fn update_claims(&self, agent: &Agent, down: bool, plan: &mut Plan) {
        let Context { cluster, observed, .. } = self.context;
        for name in agent::claim_names(cluster, &agent.workload_name) {
            match observed.claims.get(&name) {
                Some(claim) if is_lost(claim) && down => {
                    plan.change(Change::delete(claim));
                    // A claim goes only once no scheduled pod names it.
                    if let Some(pod) = agent.pod.filter(|pod| is_scheduled(pod)) {
                        plan.change(Change::delete(pod));
                    }
                }
                None if self.may_create(agent) => plan.change([disks::create_own(self.context, &name)]),
                _ => {}
            }
        }
    }

    /// Only the catalogue knows whether a node has joined before, and where. A blank one needs agents to see the disks.
    fn may_create(&self, agent: &Agent) -> bool {
        let wanted = agent.report.is_some() || (self.valid && agent.selected);
        let observed = self.context.observed;
        (observed.control.is_some() || observed.vacancy.is_some()) && agent.machine.is_some() && wanted
    }

    fn update_workload(&self, agent: &Agent, may_restart: bool, plan: &mut Plan) {
        let Context { cluster, images, .. } = self.context;
        let may_write = match agent.workload {
            Some(_) => may_restart || self.has_current_workload(agent),
            None => self.may_create(agent),
        };
        if !may_write {
            return;
        }

        let revision = self.revision_of(agent);
        let workload = agent::workload(
            cluster,
            images,
            &revision,
            &agent.member,
            &agent.machine_name,
            &agent.mounts,
        );
        plan.change(Change::apply(workload, agent.workload));

        if let Some(pod) = agent.pod
            && pod_revision(pod) != Some(&revision)
            && (may_restart || !is_ready(pod))
        {
            plan.change(Change::delete(pod));
        }
    }

    /// Its claims stay, as any other deletion of data is left to people.
    fn retire(&self, agent: &Agent, plan: &mut Plan) {
        if !self.valid {
            return;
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
            if agent.machine.is_none() && report.chunks > 0 {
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

/// The budget has granted its pod's eviction, which the pod may not show yet.
fn is_evicted(agent: &Agent, budget: Option<&PodDisruptionBudget>) -> bool {
    let evicted = budget.and_then(|budget| budget.status.as_ref()?.disrupted_pods.as_ref());
    match (evicted, agent.pod) {
        (Some(evicted), Some(pod)) => evicted.contains_key(&pod.name_any()),
        _ => false,
    }
}

fn describe(agent: &Agent) -> String {
    let pod = format!("pod {}-0 on {}", agent.workload_name, agent.machine_name);
    match agent.pod.and_then(why_not_running) {
        Some(why) => format!("{pod} ({why})"),
        None => pod,
    }
}
