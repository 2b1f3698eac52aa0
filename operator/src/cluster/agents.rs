//! Plans the agents: their workloads and claims, their upgrades, and how they leave.

use kube::ResourceExt;

use super::{
    manifest::{
        agent::{self, COMPONENT},
        objects::{self, pod_revision, workload_revision},
    },
    observed::{is_lost, is_ready, node_of, trouble},
    plan::{Context, Plan, Step},
    roster::{Agent, Roster},
    secrets,
    turn::{AgentState, Turn},
};
use crate::{
    change::Change,
    problem::{Problem, Reason, short_list},
    report::ConditionType,
};

struct Agents<'a> {
    context: &'a Context<'a>,
    roster: &'a Roster<'a>,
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
    let revision = agent::revision(cluster, images, &secrets::read_at_start(cluster, observed));
    let agents = Agents {
        context,
        roster,
        revision,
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
        agents.claim(agent, down, plan);
        agents.run(
            agent,
            turn == Turn::Domain(&agent.domain) || (down && suspect.is_none()),
            plan,
        );
    }
    for service in agent::services(cluster) {
        let found = observed.services.get(&service.name_any());
        plan.change(Change::apply(service, found).filter(|_| valid || found.is_none()));
    }
    agents.drain(plan);
    plan.set_condition(ConditionType::Drainable, turn.problem());
    plan.set_condition(ConditionType::UpToDate, agents.rollout(suspect));
    plan.set_condition(ConditionType::AgentsReady, agents.problem());
}

impl<'a> Agents<'a> {
    fn is_stale(&self, agent: &Agent) -> bool {
        let revisions = agent
            .workload
            .map(workload_revision)
            .into_iter()
            .chain(agent.pod.map(pod_revision));
        !agent.is_retired() && revisions.into_iter().any(|revision| revision != Some(&self.revision))
    }

    /// It has the wanted revision and a working node, and yet does not serve.
    fn fails_when_current(&self, agent: &Agent) -> bool {
        let placed = agent.pod.is_none_or(|pod| node_of(pod).is_some()) || agent.report.is_some();
        let able = agent.selected && placed && agent.machine.is_some_and(|machine| machine.ready && !machine.cordoned);
        able && agent.workload.and_then(workload_revision) == Some(&self.revision) && !agent.is_serving()
    }

    /// The budget goes first in the plan, so that no pod is deleted unless the turn is really ours.
    fn take_turn(&self, plan: &mut Plan) -> Turn<'a> {
        let Context { cluster, observed, .. } = self.context;
        let found = observed.budgets.get(&cluster.child_name(COMPONENT));
        let Some(control) = &observed.control else {
            plan.change(
                found
                    .filter(|_| !cluster.spec.manage_disruptions)
                    .and_then(Change::delete),
            );
            return Turn::Nobody(Problem::new(
                Reason::CatalogUnavailable,
                "the stripes' redundancy is not known",
            ));
        };
        let evicted = |agent: &Agent| {
            let pods = found.and_then(|budget| budget.status.as_ref()?.disrupted_pods.as_ref());
            pods.zip(agent.pod)
                .is_some_and(|(pods, pod)| pods.contains_key(&pod.name_any()))
        };
        let upgrading = self.valid && self.roster.agents.iter().any(|agent| self.is_stale(agent));
        let counts =
            |agent: &&Agent| agent.is_serving() || agent.has_chunks() || (upgrading && self.fails_when_current(agent));
        let state = |agent: &'a Agent| AgentState {
            domain: &agent.domain,
            disrupted: !agent.is_serving() || evicted(agent),
            spare: agent.report.is_none() || control.spare.contains(&agent.member.name),
            wanted: upgrading && self.is_stale(agent),
        };
        let mut states: Vec<_> = self.roster.agents.iter().filter(counts).map(state).collect();
        let mut turn = Turn::decide(&states);
        if matches!(turn, Turn::Nobody(_)) {
            // One budget cannot open some domains and hold others, so a cordon shows which to open.
            for (state, agent) in states.iter_mut().zip(self.roster.agents.iter().filter(counts)) {
                state.wanted = agent.machine.is_some_and(|machine| machine.cordoned);
            }
            turn = Turn::decide(&states);
        }
        let (held, free): (Vec<_>, Vec<_>) = self
            .roster
            .agents
            .iter()
            .partition(|agent| counts(agent) && turn != Turn::Domain(&agent.domain));
        let free: Vec<_> = free.iter().map(|agent| agent.workload_name.clone()).collect();
        let budget = objects::budget(
            cluster,
            COMPONENT,
            &free,
            held.len().saturating_sub((turn == Turn::Anyone).into()),
        );
        plan.budget(cluster.spec.manage_disruptions.then_some(budget), found);
        turn
    }

    fn claim(&self, agent: &Agent, down: bool, plan: &mut Plan) {
        let Context { cluster, observed, .. } = self.context;
        for name in agent::claim_names(cluster, &agent.workload_name) {
            match observed.claims.get(&name) {
                Some(claim) if is_lost(claim) && down => {
                    // A claim goes only once no scheduled pod names it.
                    plan.change(Change::delete(claim));
                    plan.change(agent.pod.filter(|pod| node_of(pod).is_some()).and_then(Change::delete));
                }
                None if self.may_create(agent) => plan.change([Change::create(&agent::claim(cluster, &name))]),
                _ => {}
            }
        }
    }

    /// Only the catalogue knows whether a node has joined before, and where.
    fn may_create(&self, agent: &Agent) -> bool {
        let wanted = agent.report.is_some() || (self.valid && agent.selected);
        self.context.observed.control.is_some() && agent.machine.is_some() && wanted
    }

    fn run(&self, agent: &Agent, may_restart: bool, plan: &mut Plan) {
        let Context { cluster, images, .. } = self.context;
        let (current, may_restart) = (
            agent.workload.and_then(workload_revision) == Some(&self.revision),
            may_restart && self.valid,
        );
        if agent
            .workload
            .map_or(self.may_create(agent), |_| current || may_restart)
        {
            plan.change(Change::apply(
                agent::workload(cluster, images, &self.revision, &agent.member, &agent.machine_name),
                agent.workload,
            ));
            let stale = agent
                .pod
                .filter(|pod| pod_revision(pod) != Some(&self.revision) && (may_restart || !is_ready(pod)));
            plan.change(stale.and_then(Change::delete));
        }
    }

    /// Its claims stay, as any other deletion of data is left to people.
    fn retire(&self, agent: &Agent, plan: &mut Plan) {
        match (agent.workload, agent.pod, agent.report) {
            _ if !self.valid => {}
            (Some(workload), ..) => plan.change(Change::delete(workload)),
            (None, None, Some(_)) => plan.steps.push(Step::Forget(agent.member.name.clone())),
            _ => {}
        }
    }

    fn drain(&self, plan: &mut Plan) {
        let is = |agent: &Agent, draining| agent.report.is_some_and(|report| report.draining == draining);
        let deleted = self
            .roster
            .names(|agent| agent.machine.is_none() && agent.report.is_some_and(|report| report.chunks > 0));
        plan.steps.extend(deleted.into_iter().map(Step::GiveUp));
        for (nodes, draining) in [
            (self.roster.names(|agent| agent.selected && is(agent, true)), false),
            (
                self.roster
                    .names(|agent| self.valid && !agent.selected && is(agent, false)),
                true,
            ),
        ] {
            plan.steps
                .extend((!nodes.is_empty()).then_some(Step::Drain { nodes, draining }));
        }
    }

    fn rollout(&self, suspect: Option<&Agent>) -> Option<Problem> {
        let stale = self.roster.names(|agent| self.is_stale(agent));
        let waiting = suspect.map_or_else(String::new, |agent| format!("; waiting for {}", describe(agent)));
        (!stale.is_empty()).then(|| {
            Problem::new(
                Reason::Upgrading,
                format!("{} agents have yet to restart{waiting}", stale.len()),
            )
        })
    }

    fn problem(&self) -> Option<Problem> {
        if self.context.observed.control.is_none() {
            return Some(Problem::new(
                Reason::CatalogUnavailable,
                "agents wait for the catalogue",
            ));
        }
        let down: Vec<_> = self
            .roster
            .agents
            .iter()
            .filter(|agent| agent.selected && !agent.is_serving())
            .collect();
        let leaving = self.roster.names(|agent| !agent.selected);
        match down.first() {
            Some(first) => Some(Problem::new(
                Reason::AgentsDown,
                format!("{} not serving, such as {}", down.len(), describe(first)),
            )),
            None if leaving.is_empty() => None,
            None => Some(Problem::new(
                Reason::Draining,
                format!("chunks are moving off {}", short_list(&leaving)),
            )),
        }
    }
}

fn describe(agent: &Agent) -> String {
    let why = agent
        .pod
        .and_then(trouble)
        .map_or_else(String::new, |why| format!(" ({why})"));
    format!("pod {}-0 on {}{why}", agent.workload_name, agent.machine_name)
}
