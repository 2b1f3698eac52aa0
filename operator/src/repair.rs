//! RepairJobs, and the control loop's jobs that they stand for.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::Result;
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Resource, ResourceExt, api::ListParams, runtime::controller::Action};
use reweave_control::{Control, ControlError, Job, JobKind, JobSpec, Phase};
use reweave_types::{Rate, Size};

use crate::{
    Operator,
    api::{RepairJob, RepairJobSpec, RepairJobStatus, StorageCluster},
    change::{Change, is_conflict},
    cluster::parse,
    problem::{Problem, Reason},
    report::{ConditionType, Finding, report},
};

/// On a RepairJob that was made for a job that already existed: that job's name.
const JOB: &str = "reweave.io/job";
const MIRROR_TTL_SECONDS: u32 = 7 * 86_400;
const FOLLOW: Duration = Duration::from_secs(2);

pub(crate) async fn reconcile(resource: Arc<RepairJob>, operator: Arc<Operator>) -> Result<Action> {
    let (namespace, mut status) = (
        resource.namespace().unwrap_or_default(),
        resource.status.clone().unwrap_or_default(),
    );
    let end = status.reported.conditions.iter().find(|condition| {
        [ConditionType::Complete.name(), ConditionType::Failed.name()].contains(&condition.type_.as_str())
    });
    if let Some(end) = end {
        let Some(ttl) = resource.spec.ttl_seconds_after_finished else {
            return Ok(Action::await_change());
        };
        let left = i64::from(ttl) - Timestamp::now().duration_since(end.last_transition_time.0).as_secs();
        if let Some(delete) = Change::delete(&*resource).filter(|_| left <= 0) {
            delete.make(&operator.client, &namespace).await?;
        }
        return Ok(Action::requeue(Duration::from_secs(left.clamp(1, 3600).unsigned_abs())));
    }
    let outcome = match operator.control(&namespace, &resource.spec.cluster, &namespace) {
        Ok((_, control)) => submit(&resource, &control).await,
        Err(problem) => Err(problem),
    };
    let mut findings = vec![Finding::new(ConditionType::Accepted, outcome.as_ref().err().cloned())];
    match outcome {
        Ok(job) => {
            status = describe(&job);
            match job.report.phase {
                Phase::Succeeded => findings.push(Finding::new(ConditionType::Complete, None)),
                Phase::Failed => findings.push(Finding::failed(Problem::new(Reason::ChunksLeft, job.report.message))),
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

async fn submit(resource: &RepairJob, control: &Control) -> Result<Job, Problem> {
    let (wanted, owner) = (&resource.spec, resource.uid().unwrap_or_default());
    let mirrored = resource.annotations().get(JOB);
    let name = mirrored
        .cloned()
        .unwrap_or_else(|| format!("{}-{owner:.8}", resource.name_any()));
    let started = mirrored.is_some() || resource.status.as_ref().is_some_and(|status| !status.job.is_empty());
    let spec = match control.job(&name) {
        Ok(job) if job.spec.kind == JobKind::Repair && [&owner, ""].contains(&job.spec.owner.as_str()) => job.spec,
        Ok(_) => {
            return Err(Problem::new(
                Reason::Refused,
                format!("job {name} is not this RepairJob's; remove its annotation {JOB}"),
            ));
        }
        Err(_) if started => {
            return Err(Problem::new(
                Reason::Cancelled,
                "the job was cancelled; apply another RepairJob",
            ));
        }
        Err(_) => JobSpec {
            nodes: wanted.nodes.clone(),
            method: wanted
                .method
                .as_ref()
                .map(|method| parse("method", method))
                .transpose()?,
            to: wanted.to.clone(),
            dry_run: wanted.dry_run,
            ..JobSpec::default()
        },
    };
    let limit = wanted.limit.as_ref().map(|limit| parse("limit", limit)).transpose()?;
    control
        .submit(
            &name,
            JobSpec {
                limit,
                suspend: wanted.suspend,
                owner,
                ..spec
            },
        )
        .await
        .map_err(|error| match error {
            ControlError::Invalid(why) => Problem::new(Reason::Refused, why),
            error => Problem::new(Reason::ClusterUnavailable, error),
        })
}

fn describe(Job { name, report, .. }: &Job) -> RepairJobStatus {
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
        bytes_per_second: report.bytes_per_second,
        balance: (report.balance * 1000.0).round() / 1000.0,
        seconds_left: report.seconds_left,
        ..RepairJobStatus::default()
    }
}

/// A RepairJob for a repair that the cluster or the CLI started.
fn mirror(cluster: &StorageCluster, Job { name, spec, .. }: &Job) -> Change {
    let readable: String = name
        .chars()
        .take(200)
        .map(|c| {
            if c.is_ascii_alphanumeric() {
                c.to_ascii_lowercase()
            } else {
                '-'
            }
        })
        .collect();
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
    let mut resource = RepairJob::new(cluster.child_name(&readable).trim_end_matches('-'), spec);
    resource.annotations_mut().insert(JOB.into(), name.clone());
    resource.owner_references_mut().extend(cluster.owner_ref(&()));
    Change::create(&resource)
}

/// Gives every repair a RepairJob, and cancels those whose RepairJob was deleted. With no finalizer, a RepairJob can
/// be deleted even while the operator is away.
pub(crate) async fn sweep(operator: &Operator, cluster: &StorageCluster, control: &Control) -> Result<()> {
    let (jobs, cached) = (control.jobs(), operator.repairs.state());
    for job in jobs
        .iter()
        .filter(|job| job.spec.kind == JobKind::Repair && job.spec.owner.is_empty() && !job.spec.dry_run)
    {
        if !cached
            .iter()
            .any(|resource| resource.annotations().get(JOB) == Some(&job.name))
        {
            match mirror(cluster, job)
                .make(&operator.client, cluster.own_namespace())
                .await
            {
                Err(error) if !error.downcast_ref().is_some_and(is_conflict) => tracing::warn!("{error:#}"),
                _ => {}
            }
        }
    }
    let orphans = |owners: BTreeSet<String>| {
        jobs.iter()
            .filter(move |job| !job.spec.owner.is_empty() && !owners.contains(&job.spec.owner))
    };
    if orphans(cached.iter().filter_map(|resource| resource.uid()).collect()).count() > 0 {
        let listed = Api::<RepairJob>::namespaced(operator.client.clone(), cluster.own_namespace())
            .list(&ListParams::default())
            .await?;
        for job in orphans(listed.iter().filter_map(ResourceExt::uid).collect()) {
            control.cancel(&job.name).await?;
        }
    }
    Ok(())
}
