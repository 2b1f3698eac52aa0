//! Buckets.

mod settings;
mod usage;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use kube::{ResourceExt, runtime::controller::Action};
use reweave_control::ControlError;

pub(crate) use self::usage::show_usage;
use crate::{
    api::{Bucket, BucketStatus, DeletionPolicy},
    audit,
    change::Change,
    operator::{Operator, RunningCluster},
    problem::{Problem, Reason},
    report::{ConditionType, Finding, report},
};

pub(crate) const FINALIZER: &str = "reweave.io/destroy-bucket";
/// For settings that were changed through S3, and locks that have ended.
const LOOK_EVERY: Duration = Duration::from_secs(30);

struct Outcome {
    /// The resource must not go before its objects have.
    needs_finalizer: bool,
    problem: Option<Problem>,
}

pub(crate) async fn reconcile(bucket: Arc<Bucket>, operator: Arc<Operator>) -> Result<Action> {
    let namespace = bucket.namespace().unwrap_or_default();
    let cluster_namespace = bucket.spec.cluster_namespace.as_ref().unwrap_or(&namespace);
    let cluster = operator.running_cluster(cluster_namespace, &bucket.spec.cluster, &namespace);

    let deleted = bucket.metadata.deletion_timestamp.is_some();
    let Outcome {
        needs_finalizer,
        problem,
    } = if deleted {
        finalize(&bucket, &namespace, cluster).await?
    } else {
        Outcome {
            needs_finalizer: bucket.spec.deletion_policy == DeletionPolicy::Destroy,
            problem: claim(&bucket, &namespace, cluster).await.err(),
        }
    };

    let pause = match &problem {
        Some(problem) if problem.reason == Reason::Destroying => Duration::ZERO,
        Some(problem) if problem.reason != Reason::Locked => Duration::from_secs(3),
        _ => LOOK_EVERY,
    };
    if let Some(change) = Change::finalizer(&*bucket, FINALIZER, needs_finalizer) {
        change.make(&operator.client, &namespace).await?;
    } else if needs_finalizer || !deleted {
        let ready = Finding::new(ConditionType::Ready, problem);
        let status = BucketStatus {
            usage: usage::shown(&bucket),
            ..BucketStatus::default()
        };
        report(&operator, &*bucket, status, &[ready]).await?;
    }
    Ok(Action::requeue(pause))
}

async fn claim(bucket: &Bucket, namespace: &str, cluster: Result<RunningCluster, Problem>) -> Result<(), Problem> {
    let running = cluster?;
    let outcome = configure(bucket, namespace, &running).await;
    let ready = Finding::new(ConditionType::Ready, outcome.clone().err());
    audit::applied(&running.control, bucket, &ready);
    outcome
}

async fn configure(bucket: &Bucket, namespace: &str, running: &RunningCluster) -> Result<(), Problem> {
    let RunningCluster { cluster, control } = running;
    let beside_cluster = cluster.own_namespace() == namespace;
    let name = bucket.name_any();
    let claimed = control.claim_bucket(&name, namespace, beside_cluster).await;
    claimed.map_err(|error| problem(error, Reason::NameTaken))?;

    // These hold even if the rest is refused. With a key that is missing, uploads then fail and are not stored in the clear.
    let (mut guards, refusal) = settings::quota(&bucket.spec, cluster.spec.bucket_quota()?);
    let encryption = settings::encryption(&bucket.spec);
    guards.default_encryption = encryption.clone().unwrap_or_default();
    let configured = control.configure_bucket(&name, namespace, &guards).await;
    configured.map_err(|error| problem(error, Reason::InvalidSpec))?;

    // Nor may a problem with those two keep a right from being taken away.
    let settings = settings::of(&bucket.spec)?;
    let configured = control.configure_bucket(&name, namespace, &settings).await;
    configured.map_err(|error| problem(error, Reason::InvalidSpec))?;

    refusal?;
    if let Some(Some(key)) = encryption? {
        let usable = control.check_master_key(&key).await;
        usable.map_err(|error| problem(error, Reason::InvalidSpec))?;
    }
    Ok(())
}

fn problem(error: ControlError, if_refused: Reason) -> Problem {
    match error {
        ControlError::Invalid(why) => Problem::new(if_refused, why),
        error => Problem::new(Reason::ClusterUnavailable, error),
    }
}

/// Deletes some of a deleted Bucket's objects, if its policy says so.
async fn finalize(bucket: &Bucket, namespace: &str, cluster: Result<RunningCluster, Problem>) -> Result<Outcome> {
    let has_finalizer = bucket.finalizers().iter().any(|finalizer| finalizer == FINALIZER);
    if !has_finalizer || bucket.spec.deletion_policy != DeletionPolicy::Destroy {
        return Ok(Outcome {
            needs_finalizer: false,
            problem: None,
        });
    }

    match cluster {
        Ok(RunningCluster { control, .. }) => {
            let (gone, problem) = match control.destroy_bucket(&bucket.name_any(), namespace).await {
                Err(ControlError::Invalid(why)) => {
                    let remedy = "wait, or set deletionPolicy to Retain to let this resource go without its bucket";
                    (false, Problem::new(Reason::Locked, format!("{why}; {remedy}")))
                }
                gone => (gone?, Problem::new(Reason::Destroying, "its objects are being deleted")),
            };
            if gone {
                audit::record(
                    &control,
                    "DestroyBucket",
                    format!("{namespace}/{}", bucket.name_any()),
                    None,
                );
            }
            Ok(Outcome {
                needs_finalizer: !gone,
                problem: Some(problem),
            })
        }
        // Without a cluster to ask, the objects stay, and the resource must not keep its namespace from going.
        Err(problem) => Ok(Outcome {
            needs_finalizer: problem.reason == Reason::ClusterUnavailable,
            problem: Some(problem),
        }),
    }
}
