//! Where each agent stands against the revision that it is to have.

use std::collections::BTreeMap;

use super::{
    manifest::{
        agent,
        objects::{pod_revision, workload_revision},
    },
    plan::Context,
    pods::{is_ready, is_scheduled, running_since},
    roster::{Agent, Roster},
    secrets,
};
use crate::machines::Machine;

pub(super) struct Rollout<'a> {
    pub(super) context: &'a Context<'a>,
    pub(super) roster: &'a Roster<'a>,
    /// The one that each pool's agents share, by its name.
    revisions: BTreeMap<&'a str, String>,
    /// The spec can work. Until it can, no agent is made, upgraded or removed.
    pub(super) valid: bool,
}

impl<'a> Rollout<'a> {
    pub(super) fn new(context: &'a Context, roster: &'a Roster, valid: bool) -> Self {
        let read_at_start = secrets::read_at_start(context.cluster, context.observed);
        let pools = context.cluster.spec.all_pools();
        let revisions = pools.map(|pool| (pool.name, agent::revision(context, pool, &read_at_start)));
        Self {
            context,
            roster,
            revisions: revisions.collect(),
            valid,
        }
    }

    pub(super) fn revision_of(&self, agent: &Agent) -> String {
        agent.mounts.revision(&self.revisions[agent.pool.name])
    }

    pub(super) fn has_current_workload(&self, agent: &Agent) -> bool {
        agent.workload.and_then(workload_revision) == Some(&self.revision_of(agent))
    }

    pub(super) fn differs_only_in_mounts(&self, agent: &Agent) -> bool {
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
    pub(super) fn is_down(&self, agent: &Agent) -> bool {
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
}
