//! Buckets.

use std::{sync::Arc, time::Duration};

use crate::{
    Operator,
    api::{Bucket, BucketStatus, DeletionPolicy},
    change::Change,
    problem::{Problem, Reason},
    report::{ConditionType, Finding, report},
};
use anyhow::Result;
use kube::{ResourceExt, runtime::controller::Action};
use reweave_control::ControlError;

const FINALIZER: &str = "reweave.io/destroy-bucket";

pub(crate) async fn reconcile(bucket: Arc<Bucket>, operator: Arc<Operator>) -> Result<Action> {
    let (name, namespace, spec) = (bucket.name_any(), bucket.namespace().unwrap_or_default(), &bucket.spec);
    let found = operator.control(
        spec.cluster_namespace.as_ref().unwrap_or(&namespace),
        &spec.cluster,
        &namespace,
    );
    let (deleted, mut hold) = (
        bucket.metadata.deletion_timestamp.is_some(),
        spec.deletion_policy == DeletionPolicy::Destroy,
    );
    let held = bucket.finalizers().iter().any(|finalizer| finalizer == FINALIZER);
    let outcome = match found {
        _ if deleted && !(hold && held) => {
            hold = false;
            Ok(())
        }
        // Without a cluster to ask, the objects stay, and the resource must not keep its namespace from going.
        Err(problem) => {
            hold &= !deleted || problem.reason == Reason::ClusterUnavailable;
            Err(problem)
        }
        Ok((_, control)) if deleted => {
            hold = !control.destroy_bucket(&name, &namespace).await?;
            Err(Problem::new(Reason::Destroying, "its objects are being deleted"))
        }
        Ok((cluster, control)) => control
            .claim_bucket(&name, &namespace, cluster.own_namespace() == namespace)
            .await
            .map_err(|error| match error {
                ControlError::Invalid(why) => Problem::new(Reason::NameTaken, why),
                error => Problem::new(Reason::ClusterUnavailable, error),
            }),
    };
    if let Some(change) = Change::finalizer(&*bucket, FINALIZER, hold) {
        change.make(&operator.client, &namespace).await?;
    } else if hold || !deleted {
        report(
            &operator,
            &*bucket,
            BucketStatus::default(),
            &[Finding::new(ConditionType::Ready, outcome.clone().err())],
        )
        .await?;
    }
    Ok(Action::requeue(match outcome {
        Err(Problem {
            reason: Reason::Destroying,
            ..
        }) => Duration::ZERO,
        Err(_) => Duration::from_secs(3),
        Ok(()) => Duration::from_secs(60),
    }))
}
