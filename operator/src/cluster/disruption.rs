//! Decides whose turn it is among the agents, and has their disruption budget follow.

use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::ResourceExt;

use super::{
    manifest::{
        agent::COMPONENT,
        objects::{self, EvictUnready},
    },
    observed::ControlState,
    plan::{Context, Plan},
    rollout::Rollout,
    roster::Agent,
    turn::{AgentState, Turn},
};
use crate::problem::{Problem, Reason};

struct Disruption<'a, 'b> {
    rollout: &'b Rollout<'a>,
    /// Those for which it counts as a disruption when they are down.
    counted: Vec<&'a Agent<'a>>,
    upgrading: bool,
}

/// The budget goes first in the plan, so that no pod is deleted unless the turn is really ours.
pub(super) fn take_turn<'a>(rollout: &Rollout<'a>, plan: &mut Plan) -> Turn<'a> {
    let Context { cluster, observed, .. } = rollout.context;
    let managed = cluster.spec.manage_disruptions;
    let found = observed.budgets.get(&cluster.child_name(COMPONENT));
    let Some(control) = &observed.control else {
        if !managed {
            plan.budget(None, found);
        }
        let message = "the stripes' redundancy is not known";
        return Turn::Nobody(Problem::new(Reason::CatalogUnavailable, message));
    };

    let all = &rollout.roster.agents;
    let upgrading = rollout.valid && all.iter().any(|agent| rollout.is_stale(agent));
    let counts =
        |agent: &&Agent| agent.is_serving() || agent.has_chunks() || (upgrading && rollout.fails_when_current(agent));
    let disruption = Disruption {
        rollout,
        counted: all.iter().filter(counts).collect(),
        upgrading,
    };
    let turn = disruption.decide_turn(control, found);
    plan.budget(managed.then(|| disruption.budget(&turn)), found);
    turn
}

impl<'a> Disruption<'a, '_> {
    fn decide_turn(&self, control: &ControlState, budget: Option<&PodDisruptionBudget>) -> Turn<'a> {
        let decide = |is_wanted: &dyn Fn(&Agent) -> bool| {
            let states = self.counted.iter().map(|agent| AgentState {
                domain: &agent.domain,
                disrupted: self.rollout.is_disrupted(agent) || is_evicted(agent, budget),
                spare: agent.report.is_none() || control.spare.contains(&agent.member.name),
                wanted: is_wanted(agent),
            });
            Turn::decide(&states.collect::<Vec<_>>())
        };
        // One budget cannot let any one pod go and hold some, so a cordon shows which domain to open.
        let by_cordon = || decide(&|agent| agent.is_cordoned() && !agent.is_ephemeral());
        match decide(&|agent| self.upgrading && self.rollout.is_stale(agent) && !agent.is_doomed()) {
            Turn::Nobody(_) => by_cordon(),
            Turn::Anyone if self.has_ephemeral() => by_cordon(),
            turn => turn,
        }
    }

    fn has_ephemeral(&self) -> bool {
        self.counted.iter().any(|agent| agent.is_ephemeral())
    }

    /// Allows the evictions that the turn does. An agent whose disks would die is never evicted: it is removed once empty.
    fn budget(&self, turn: &Turn) -> PodDisruptionBudget {
        let is_protected = |agent: &&&Agent| agent.is_ephemeral() || *turn != Turn::Domain(&agent.domain);
        let protected = Vec::from_iter(
            self.counted
                .iter()
                .filter(is_protected)
                .map(|agent| &agent.workload_name),
        );
        let all = self.rollout.roster.agents.iter().map(|agent| &agent.workload_name);
        let exempt = Vec::from_iter(all.filter(|name| !protected.contains(name)).cloned());

        let may_anyone_go = *turn == Turn::Anyone && !self.has_ephemeral();
        let min_available = protected.len().saturating_sub(may_anyone_go.into());
        // An agent that is cut off from the catalogue is not ready, and still serves its chunks.
        let unready = EvictUnready::IfHealthyBudget;
        objects::budget(self.rollout.context.cluster, COMPONENT, &exempt, min_available, unready)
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
