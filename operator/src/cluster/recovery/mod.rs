//! Decides what becomes of a blank catalogue: a new cluster if the disks are blank too, or else a recovery once the
//! spec asks for one.

mod search;
mod volumes;

use std::time::Duration;

use reweave_catalog::records::DiskContent;

use super::{
    disks,
    manifest::objects::{pod_revision, workload_revision},
    plan::{Context, Plan, Step},
    pods::is_scheduled,
    roster::{Agent, Roster},
};
use crate::{
    api::DeletionPolicy,
    host::Vacancy,
    problem::{Problem, Reason, short_list},
    report::{ConditionType, Finding},
};

/// For an agent whose machine is away, or whose pod has no volume or no room. A rack may be gone for good.
const WAIT_FOR_ABSENT: Duration = Duration::from_secs(30);
/// For one whose pod is on a working machine, where its image may take long to pull.
const WAIT_FOR_STARTING: Duration = Duration::from_secs(600);
/// For retained volumes, which may be offered one at a time. Some may be of disks that are gone.
const WAIT_FOR_OFFERS: Duration = Duration::from_secs(120);

/// Returns why the catalogue is still blank, if it is.
pub(super) fn plan(context: &Context, roster: &Roster, valid: bool, plan: &mut Plan) -> Option<Problem> {
    let Context { cluster, observed, .. } = context;
    if observed.control.is_some() {
        plan.change(search::finish(context, roster));
    }
    let vacancy = observed.vacancy.as_ref().filter(|_| valid)?;
    let is_asked = cluster.spec.catalog.recover;
    if vacancy.is_recovering {
        let reading = Problem::new(Reason::Recovering, "reading the archive");
        return Some(failure(vacancy).unwrap_or(reading));
    }

    let used = agents_with(vacancy, &[DiskContent::Volume, DiskContent::Etcd]);
    if !is_asked && !used.is_empty() {
        let message = format!(
            "the catalogue is blank, but the disks of {} hold an earlier cluster; set spec.catalog.recover to true to \
             bring it back, or empty those disks to start a new one",
            short_list(&used)
        );
        return Some(Problem::new(Reason::CatalogLost, message));
    }

    let waiting = |message: String| {
        let reason = if is_asked {
            Reason::Recovering
        } else {
            Reason::CatalogUnavailable
        };
        Some(Problem::new(reason, message))
    };
    if is_asked {
        let changes = search::changes(context, roster, vacancy);
        if !changes.is_empty() {
            plan.change(changes);
            return waiting("looking for disks with chunks".into());
        }
    }
    let awaited = roster.names(|agent| is_awaited(context, vacancy, agent));
    if !awaited.is_empty() {
        return waiting(format!("waiting for the agents of {}", short_list(&awaited)));
    }

    let released = volumes::released(context);
    if !agents_with(vacancy, &[DiskContent::Volume]).is_empty() {
        if !released.is_empty() && may_be_offering(context) {
            return waiting(format!(
                "waiting for volumes {} to be offered again",
                short_list(&released)
            ));
        }
        plan.steps.push(Step::Recover);
        return failure(vacancy).or(waiting("reading the archive".into()));
    }
    let were_given_up = !is_asked && cluster.spec.deletion_policy == DeletionPolicy::Destroy;
    if !released.is_empty() && !were_given_up {
        let message = format!(
            "the catalogue is blank, but this cluster's earlier volumes {} are retained; remove their spec.claimRef and \
             set spec.catalog.recover to true, or delete those PersistentVolumes to start a new cluster",
            short_list(&released)
        );
        return Some(Problem::new(Reason::CatalogLost, message));
    }
    if vacancy.agents.len() * 2 <= roster.names(|agent| agent.selected).len() {
        return waiting("waiting for most agents, to see that their disks are blank".into());
    }
    plan.steps.push(Step::Establish);
    Some(Problem::new(Reason::CatalogUnavailable, "making a new cluster"))
}

/// Whether the agents have been given a disk lately.
fn may_be_offering(Context { observed, .. }: &Context) -> bool {
    let claims = observed.claims.values();
    let of_agents = claims.filter(|claim| disks::is_untried(claim) || disks::holds(claim).is_some());
    let mut made = of_agents.filter_map(|claim| claim.metadata.creation_timestamp.as_ref());
    made.any(|made| observed.now < made.0 + WAIT_FOR_OFFERS)
}

fn failure(vacancy: &Vacancy) -> Option<Problem> {
    Some(Problem::new(Reason::RecoveryFailed, vacancy.failure.as_ref()?))
}

fn agents_with(vacancy: &Vacancy, wanted: &[DiskContent]) -> Vec<String> {
    let mut agents = vacancy.agents.clone();
    agents.retain(|_, agent| agent.disks.values().any(|content| wanted.contains(content)));
    agents.into_keys().collect()
}

/// Whether it has yet to report from the pod that it is to keep, and may still do so.
fn is_awaited(context: &Context, vacancy: &Vacancy, agent: &Agent) -> bool {
    let now = context.observed.now;
    let Some(machine) = agent.machine.filter(|_| agent.selected || agent.workload.is_some()) else {
        return false;
    };
    let report = vacancy.agents.get(&agent.member.name);
    let has_reported = report.is_some_and(|report| disks::covers(report, &agent.mounts));
    if !machine.ready {
        return !has_reported && now < vacancy.since + WAIT_FOR_ABSENT;
    }

    let revision = agent.workload.and_then(workload_revision);
    let pod = agent
        .pod
        .filter(|pod| pod.metadata.deletion_timestamp.is_none() && pod_revision(pod) == revision);
    let Some(pod) = pod.filter(|pod| disks::are_mounted(&agent.mounts, pod)) else {
        return true;
    };
    if search::is_unfinished(context, agent) {
        return true;
    }
    let created = pod.metadata.creation_timestamp.as_ref().map(|time| time.0);
    let since = created.unwrap_or_default().max(vacancy.since);
    let wait = if is_scheduled(pod) {
        WAIT_FOR_STARTING
    } else {
        WAIT_FOR_ABSENT
    };
    !has_reported && now < since + wait
}

/// Only a cluster that has lost its catalogue has this condition. What a recovery reached outlasts the operator's pod.
pub(super) fn finding(Context { cluster, observed, .. }: &Context, loss: Option<Problem>) -> Option<Finding> {
    let kind = ConditionType::Recovered;
    if let Some(problem) = loss {
        return (problem.reason != Reason::CatalogUnavailable).then(|| Finding::new(kind, Some(problem)));
    }
    let mut conditions = cluster.status.iter().flat_map(|status| &status.reported.conditions);
    let told = conditions.find(|condition| condition.type_ == kind.name() && condition.status == "True");
    let message = observed.recovered.as_ref().or(told.map(|told| &told.message))?;
    Some(Finding::holding(kind, message.clone()))
}
