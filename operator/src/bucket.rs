//! Buckets.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use kube::{ResourceExt, runtime::controller::Action};
use reweave_control::ControlError;

use crate::{
    api::{Bucket, BucketStatus, DeletionPolicy},
    change::Change,
    operator::{Operator, RunningCluster},
    problem::{Problem, Reason},
    report::{ConditionType, Finding, report},
};

const FINALIZER: &str = "reweave.io/destroy-bucket";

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
        Some(_) => Duration::from_secs(3),
        None => Duration::from_secs(60),
    };
    if let Some(change) = Change::finalizer(&*bucket, FINALIZER, needs_finalizer) {
        change.make(&operator.client, &namespace).await?;
    } else if needs_finalizer || !deleted {
        let ready = Finding::new(ConditionType::Ready, problem);
        report(&operator, &*bucket, BucketStatus::default(), &[ready]).await?;
    }
    Ok(Action::requeue(pause))
}

async fn claim(bucket: &Bucket, namespace: &str, cluster: Result<RunningCluster, Problem>) -> Result<(), Problem> {
    let RunningCluster { cluster, control } = cluster?;
    let beside_cluster = cluster.own_namespace() == namespace;
    match control
        .claim_bucket(&bucket.name_any(), namespace, beside_cluster)
        .await
    {
        Ok(()) => Ok(()),
        Err(ControlError::Invalid(why)) => Err(Problem::new(Reason::NameTaken, why)),
        Err(error) => Err(Problem::new(Reason::ClusterUnavailable, error)),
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
            let gone = control.destroy_bucket(&bucket.name_any(), namespace).await?;
            Ok(Outcome {
                needs_finalizer: !gone,
                problem: Some(Problem::new(Reason::Destroying, "its objects are being deleted")),
            })
        }
        // Without a cluster to ask, the objects stay, and the resource must not keep its namespace from going.
        Err(problem) => Ok(Outcome {
            needs_finalizer: problem.reason == Reason::ClusterUnavailable,
            problem: Some(problem),
        }),
    }
}
