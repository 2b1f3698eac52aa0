//! What a StorageCluster's status says about its data.

use reweave_control::{ClusterHealth, Job, StripeCounts};
use reweave_types::Size;

use super::{
    observed::{ControlState, Observed},
    plan::Context,
    roster::Roster,
    serving,
};
use crate::{
    api::{ClusterStatus, StorageCluster},
    problem::{Problem, Reason, short_list},
    report::{ConditionType, Finding},
};

/// A lesser age is not told exactly, so that a busy cluster's status is not written all the time.
const FRESH_ARCHIVE_SECONDS: u64 = 10;

/// All but the conditions and the coordinator. `valid` says that the spec can work.
pub(super) fn describe(context: &Context, roster: &Roster, valid: bool) -> ClusterStatus {
    let Context { cluster, observed, .. } = context;
    let status = observed.control.as_ref().map(|control| &control.status);
    let health = status.map_or(ClusterHealth::Unavailable, |status| status.health);
    let usable_bytes = status.map(|status| status.usable_bytes);
    let serving = roster.agents.iter().filter(|agent| agent.is_serving()).count();
    ClusterStatus {
        health: Some(health.to_string()),
        nodes: Some(format!("{serving}/{}", roster.agents.len())),
        endpoint: Some(endpoint(cluster, valid)),
        bucket_endpoint: serving::bucket_endpoint(context, valid),
        keys_adopted_by: cluster
            .status
            .as_ref()
            .and_then(|status| status.keys_adopted_by.clone()),
        usable_bytes,
        usable: usable_bytes.map(|bytes| Size(bytes).to_string()),
        jobs: status.map(|status| status.jobs.iter().map(describe_job).collect()),
        last_backup: last_backup(cluster, observed),
        ..ClusterStatus::default()
    }
}

fn describe_job(job: &Job) -> String {
    format!("{}: {} left", job.name, Size(job.report.bytes_left))
}

/// A spec that is refused does not move the endpoint.
fn endpoint(cluster: &StorageCluster, valid: bool) -> String {
    let accepted = cluster.status.as_ref().and_then(|status| status.endpoint.clone());
    match accepted {
        Some(accepted) if !valid => accepted,
        _ => cluster.endpoint(),
    }
}

fn last_backup(cluster: &StorageCluster, observed: &Observed) -> Option<String> {
    let folder = cluster.spec.catalog.backup.as_ref()?.url.trim_end_matches('/');
    let last = observed.control.as_ref()?.backups.last.as_ref()?;
    Some(format!("{folder}/{}", last.name))
}

/// `refusal` is why the spec is not accepted or the catalogue is blank, which may be why no control loop runs.
pub(super) fn why_not_ready(observed: &Observed, refusal: Option<&Problem>) -> Option<Problem> {
    let Some(ControlState { status, .. }) = &observed.control else {
        let waiting = Problem::new(Reason::CatalogUnavailable, "waiting for the catalogue");
        return Some(refusal.cloned().unwrap_or(waiting));
    };
    if status.stripes.unreadable > 0 {
        let message = "too many nodes are down to read all objects";
        return Some(Problem::new(Reason::StripesUnreadable, message));
    }
    let why = status.unwritable.as_ref()?;
    Some(Problem::new(Reason::Unwritable, why))
}

pub(super) fn why_not_redundant(control: &ControlState) -> Option<Problem> {
    let stripes = &control.status.stripes;
    let all_healthy = StripeCounts {
        total: stripes.total,
        ..StripeCounts::default()
    };
    if *stripes == all_healthy {
        return None;
    }
    let message = "some stripes lack chunks or are misplaced; see the RepairJobs";
    Some(Problem::new(Reason::StripesDegraded, message))
}

pub(super) fn why_not_responsive(control: &ControlState) -> Option<Problem> {
    (!control.slow.is_empty()).then(|| Problem::new(Reason::NodeSlow, control.slow.join("; ")))
}

/// Whether stripes are placed to survive a zone, if the nodes are in several.
pub(super) fn survives_zone(Context { cluster, .. }: &Context, roster: &Roster) -> Option<Finding> {
    let topology = roster.topology(cluster.spec.level());
    if topology.zones().len() < 2 {
        return None;
    }
    let survival = cluster.spec.settings().ok()?.survival(&topology);
    let problem = survival.shortfall.map(|why| Problem::new(Reason::TooFewZones, why));
    Some(Finding::new(ConditionType::SurvivesZone, problem))
}

/// Only while some maintenance has yet to end.
pub(super) fn in_maintenance(Context { cluster, observed, .. }: &Context, roster: &Roster) -> Option<Finding> {
    let kind = ConditionType::InMaintenance;
    let ends = cluster.spec.maintenance_at(observed.now);
    let is_known = |name: &str| {
        observed.machines.contains_key(name) || roster.agents.iter().any(|agent| agent.machine_name == name)
    };
    if let Some(unknown) = ends.keys().find(|name| !is_known(name)) {
        let message = format!("spec.maintenance: there is no node {unknown:?}; correct the name");
        return Some(Finding::new(kind, Some(Problem::new(Reason::NoNodes, message))));
    }
    let each = Vec::from_iter(ends.iter().map(|(machine, end)| format!("{machine} until {end}")));
    (!each.is_empty()).then(|| Finding::holding(kind, short_list(&each)))
}

pub(super) fn why_not_backed_up(control: &ControlState) -> Option<Problem> {
    if let Some(why) = &control.backups.failure {
        return Some(Problem::new(Reason::BackupFailed, why));
    }
    if control.backups.last.is_none() {
        return Some(Problem::new(Reason::BackupPending, "the first backup is not done yet"));
    }
    None
}

pub(super) fn archived(ControlState { archive, .. }: &ControlState) -> Finding {
    let age = match archive.age_seconds {
        None => "there is no whole archive".into(),
        Some(seconds) if seconds < FRESH_ARCHIVE_SECONDS => {
            format!("the archive is less than {FRESH_ARCHIVE_SECONDS} seconds behind")
        }
        Some(seconds) => format!("the archive is {seconds} seconds behind"),
    };
    let message = match &archive.problem {
        None if archive.age_seconds.is_some() => return Finding::holding(ConditionType::Archived, age),
        None => age,
        Some(why) => format!("{age}: {why}"),
    };
    Finding::new(
        ConditionType::Archived,
        Some(Problem::new(Reason::ArchiveBehind, message)),
    )
}

pub(super) fn why_not_reclaiming(control: &ControlState) -> Option<Problem> {
    let cause = control.hold.as_ref()?;
    let message = format!("{cause}, so no chunk is deleted until you run `kubectl reweave catalog keep`");
    Some(Problem::new(Reason::Held, message))
}
