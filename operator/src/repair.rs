//! RepairJobs, and the control loop's jobs that they stand for.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::Result;
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Condition, jiff::Timestamp};
use kube::{Api, Resource, ResourceExt, api::ListParams, runtime::controller::Action};
use reweave_control::{Control, ControlError, DetailedJob, Job, JobKind, JobSpec, Phase};
use reweave_types::{Rate, Size};

use crate::{
    api::{RepairJob, RepairJobSpec, RepairJobStatus, StorageCluster},
    audit,
    change::{Change, is_conflict},
    config::parse_optional,
    operator::Operator,
    problem::{Problem, Reason},
    report::{ConditionType, Finding, report},
};

/// On a RepairJob that was made for a job that already existed: that job's name.
const JOB: &str = "reweave.io/job";
const MIRROR_TTL_SECONDS: u32 = 7 * 86_400;
const FOLLOW: Duration = Duration::from_secs(2);

pub(crate) async fn reconcile(resource: Arc<RepairJob>, operator: Arc<Operator>) -> Result<Action> {
    let namespace = resource.namespace().unwrap_or_default();
    let mut status = resource.status.clone().unwrap_or_default();
    if let Some(end) = status.reported.conditions.iter().find(|condition| is_end(condition)) {
        return expire(&resource, &operator, end.last_transition_time.0).await;
    }

    let outcome = match operator.running_cluster(&namespace, &resource.spec.cluster, &namespace) {
        Ok(running) => {
            let outcome = submit(&resource, &running.control).await;
            audit::applied(&running.control, &*resource, &accepted(&outcome));
            outcome
        }
        Err(problem) => Err(problem),
    };
    let mut findings = vec![accepted(&outcome)];
    match outcome {
        Ok(job) => {
            status = describe(&job);
            let report = job.job.report;
            match report.phase {
                Phase::Succeeded => findings.push(Finding::holding(ConditionType::Complete, report.message)),
                Phase::Failed => findings.push(Finding::failed(Problem::new(Reason::ChunksLeft, report.message))),
                _ => {}
            }
        }
        Err(problem) if matches!(problem.reason, Reason::Refused | Reason::Cancelled) => {
            status.phase = Phase::Failed.to_string();
            findings.push(Finding::failed(problem));
        }
        Err(_) if status.phase.is_empty() => status.phase = Phase::Pending.to_string(),
        Err(_) => {}
    }
    report(&operator, &*resource, status, &findings).await?;
    Ok(Action::requeue(FOLLOW))
}

fn accepted(outcome: &Result<DetailedJob, Problem>) -> Finding {
    Finding::new(ConditionType::Accepted, outcome.as_ref().err().cloned())
}

fn is_end(condition: &Condition) -> bool {
    condition.type_ == ConditionType::Complete.name() || condition.type_ == ConditionType::Failed.name()
}

/// Deletes a RepairJob that has ended, once its time to live is over.
async fn expire(resource: &RepairJob, operator: &Operator, ended_at: Timestamp) -> Result<Action> {
    let Some(ttl) = resource.spec.ttl_seconds_after_finished else {
        return Ok(Action::await_change());
    };
    let seconds_left = i64::from(ttl) - Timestamp::now().duration_since(ended_at).as_secs();
    if seconds_left <= 0
        && let Some(delete) = Change::delete(resource)
    {
        let namespace = resource.namespace().unwrap_or_default();
        delete.make(&operator.client, &namespace).await?;
    }
    let pause = Duration::from_secs(seconds_left.clamp(1, 3600).unsigned_abs());
    Ok(Action::requeue(pause))
}

/// Starts the resource's job, or gives it the resource's limit and suspension.
async fn submit(resource: &RepairJob, control: &Control) -> Result<DetailedJob, Problem> {
    let owner = resource.uid().unwrap_or_default();
    let mirrored = resource.annotations().get(JOB);
    let name = match mirrored {
        Some(name) => name.clone(),
        None => format!("{}-{owner:.8}", resource.name_any()),
    };
    let started = mirrored.is_some() || resource.status.as_ref().is_some_and(|status| !status.job.is_empty());
    let may_own = |job: &JobSpec| job.kind == JobKind::Repair && (job.owner == owner || job.owner.is_empty());

    let spec = match control.job(&name) {
        Ok(job) if may_own(&job.spec) => job.spec,
        Ok(_) => {
            let message = format!("job {name} is not this RepairJob's; remove its annotation {JOB}");
            return Err(Problem::new(Reason::Refused, message));
        }
        Err(_) if started => {
            let message = "the job was cancelled; apply another RepairJob";
            return Err(Problem::new(Reason::Cancelled, message));
        }
        Err(_) => new_job(&resource.spec)?,
    };
    let spec = JobSpec {
        limit: parse_optional("limit", &resource.spec.limit)?,
        suspend: resource.spec.suspend,
        owner,
        ..spec
    };

    control
        .submit_in_detail(&name, spec)
        .await
        .map_err(|error| match error {
            ControlError::Invalid(why) => Problem::new(Reason::Refused, why),
            error => Problem::new(Reason::ClusterUnavailable, error),
        })
}

fn new_job(wanted: &RepairJobSpec) -> Result<JobSpec, Problem> {
    Ok(JobSpec {
        nodes: wanted.nodes.clone(),
        method: parse_optional("method", &wanted.method)?,
        to: wanted.to.clone(),
        dry_run: wanted.dry_run,
        ..JobSpec::default()
    })
}

fn describe(job: &DetailedJob) -> RepairJobStatus {
    let Job { name, report, .. } = &job.job;
    RepairJobStatus {
        phase: report.phase.to_string(),
        job: name.clone(),
        progress: format!("{} of {}", Size(report.bytes), Size(report.bytes + report.bytes_left)),
        speed: Rate(report.bytes_per_second).to_string(),
        chunks: report.chunks,
        chunks_left: report.chunks_left,
        bytes: report.bytes,
        bytes_left: report.bytes_left,
        read_bytes: report.read_bytes,
        cross_rack_bytes: report.cross_rack_bytes,
        cross_zone_bytes: job.cross_zone_bytes,
        bytes_per_second: report.bytes_per_second,
        balance: (report.balance * 1000.0).round() / 1000.0,
        seconds_left: report.seconds_left,
        ..RepairJobStatus::default()
    }
}

/// A RepairJob for a repair that the cluster or the CLI started.
fn mirror(cluster: &StorageCluster, Job { name, spec, .. }: &Job) -> Change {
    let spec = RepairJobSpec {
        cluster: cluster.name_any(),
        nodes: spec.nodes.clone(),
        method: spec.method.map(|method| method.to_string()),
        to: spec.to.clone(),
        limit: spec.limit.map(|Rate(bytes)| format!("{bytes}B/s")),
        dry_run: spec.dry_run,
        suspend: spec.suspend,
        ttl_seconds_after_finished: Some(MIRROR_TTL_SECONDS),
    };
    let mut resource = RepairJob::new(&mirror_name(cluster, name), spec);
    resource.annotations_mut().insert(JOB.into(), name.clone());
    resource.owner_references_mut().extend(cluster.owner_ref(&()));
    Change::create(&resource)
}

fn mirror_name(cluster: &StorageCluster, job: &str) -> String {
    let allowed = |c: char| if c.is_ascii_alphanumeric() { c } else { '-' };
    let readable: String = job.chars().take(200).map(allowed).collect();
    let name = cluster.child_name(&readable.to_ascii_lowercase());
    name.trim_end_matches('-').into()
}

/// Gives every repair a RepairJob, and cancels those whose RepairJob was deleted. With no finalizer, a RepairJob can
/// be deleted even while the operator is away.
pub(crate) async fn sweep(operator: &Operator, cluster: &StorageCluster, control: &Control) -> Result<()> {
    let jobs = control.jobs();
    let cached = operator.repairs.state();
    for job in jobs.iter().filter(|job| needs_mirror(job, &cached)) {
        let created = mirror(cluster, job)
            .make(&operator.client, cluster.own_namespace())
            .await;
        if let Err(error) = created
            && !error.downcast_ref().is_some_and(is_conflict)
        {
            tracing::warn!("{error:#}");
        }
    }

    let owners = cached.iter().filter_map(|resource| resource.uid()).collect();
    if !jobs.iter().any(|job| is_orphan(job, &owners)) {
        return Ok(());
    }

    // The cache may lag, so the API server has the last word.
    let api = Api::<RepairJob>::namespaced(operator.client.clone(), cluster.own_namespace());
    let listed = api.list(&ListParams::default()).await?;
    let owners = listed.iter().filter_map(ResourceExt::uid).collect();
    for job in &jobs {
        if is_orphan(job, &owners) {
            control.cancel(&job.name).await?;
            audit::record(control, "CancelJob", job.name.clone(), None);
        }
    }
    Ok(())
}

fn needs_mirror(Job { name, spec, .. }: &Job, resources: &[Arc<RepairJob>]) -> bool {
    let is_mirror = |resource: &Arc<RepairJob>| resource.annotations().get(JOB) == Some(name);
    spec.kind == JobKind::Repair && spec.owner.is_empty() && !spec.dry_run && !resources.iter().any(is_mirror)
}

/// `owners` has the UID of every RepairJob.
fn is_orphan(job: &Job, owners: &BTreeSet<String>) -> bool {
    !job.spec.owner.is_empty() && !owners.contains(&job.spec.owner)
}
