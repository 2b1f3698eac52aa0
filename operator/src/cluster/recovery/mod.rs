//! Decides what becomes of a blank catalogue: a new cluster if the disks are blank too, or else a recovery once the
//! spec asks for one.

mod blank;
mod search;
mod volumes;

use std::time::Duration;

use blank::agents_with;
use reweave_catalog::records::{DiskContent, Format};

use super::{
    disks::{self, Holds},
    manifest::objects::{pod_revision, workload_revision},
    observed::{Observed, is_bound},
    plan::{Context, Plan, Step},
    pods::is_scheduled,
    roster::{Agent, Roster},
};
use crate::{
    api::StorageCluster,
    change::digest,
    host::Vacancy,
    problem::{Problem, Reason, short_list},
    report::{ConditionType, Finding, held},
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
    if let Some(control) = &observed.control {
        plan.change(search::finish(context, roster, &control.status.stripes));
    }
    for agent in &roster.agents {
        plan.change(search::drop_unmountable(context, agent));
    }
    if let Some(problem) = unreadable(context) {
        plan.set_condition(ConditionType::Searched, Some(problem));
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
    let are_agents_old = blank::are_agents_old(context, roster, vacancy);
    let awaited = roster.names(|agent| is_awaited(context, roster, vacancy, agent));
    if !awaited.is_empty() && !are_agents_old {
        return waiting(format!("waiting for the agents of {}", short_list(&awaited)));
    }

    if !agents_with(vacancy, &[DiskContent::Volume]).is_empty() {
        let released = volumes::released(cluster, observed);
        let are_claims_new = observed.claims.values().any(disks::is_untried);
        if !released.is_empty() && are_claims_new && observed.now < vacancy.since + WAIT_FOR_OFFERS {
            return waiting(format!(
                "waiting for volumes {} to be offered again",
                short_list(&released)
            ));
        }
        plan.steps.push(Step::Recover);
        return failure(vacancy).or(waiting("reading the archive".into()));
    }
    if let Some(trace) = blank::trace_of_cluster(context, roster, vacancy) {
        return Some(Problem::new(Reason::CatalogLost, trace));
    }
    let format = if are_agents_old {
        Format::V1
    } else if blank::are_most_blank(context, roster, vacancy) {
        Format::NEWEST
    } else {
        return waiting("waiting for most agents, to see that their disks can be read and are blank".into());
    };
    plan.steps.push(Step::Establish(format));
    Some(Problem::new(Reason::CatalogUnavailable, "making a new cluster"))
}

/// A digest of which disks there are to look into. While it changes, no wait runs out.
pub(super) fn disks_at_hand(cluster: &StorageCluster, observed: &Observed) -> String {
    let claims = observed.claims.iter();
    let claims: Vec<_> = claims
        .map(|(name, claim)| {
            (
                name,
                is_bound(claim),
                disks::holds(claim).map(|holds| holds.to_string()),
            )
        })
        .collect();
    digest(&(
        cluster.spec.catalog.recover,
        claims,
        volumes::released(cluster, observed),
    ))
}

fn unreadable(context: &Context) -> Option<Problem> {
    let claims = disks::holding(context, Holds::Unreadable);
    let message = format!(
        "claims {} could not be mounted or read, and may hold chunks; set a claim's annotation {} to chunks to try \
         it again, or to other to give it up",
        short_list(&claims),
        disks::HOLDS
    );
    (!claims.is_empty()).then(|| Problem::new(Reason::DiskUnreadable, message))
}

fn failure(vacancy: &Vacancy) -> Option<Problem> {
    Some(Problem::new(Reason::RecoveryFailed, vacancy.failure.as_ref()?))
}

/// Whether it has yet to report from the pod that it is to keep, and may still do so.
fn is_awaited(context: &Context, roster: &Roster, vacancy: &Vacancy, agent: &Agent) -> bool {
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
    let pod = pod.filter(|pod| disks::are_mounted(&agent.mounts, pod));
    let Some(pod) = pod.filter(|_| !search::is_unfinished(context, roster, agent)) else {
        return now < vacancy.since + WAIT_FOR_STARTING;
    };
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
    let told = held(*cluster, kind);
    let message = observed.recovered.as_ref().or(told.map(|told| &told.message))?;
    Some(Finding::holding(kind, message.clone()))
}
