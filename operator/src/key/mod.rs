//! AccessKeys, and their Secrets.

mod adoption;
mod secret;
mod sweep;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use k8s_openapi::{api::core::v1::Secret, jiff::Timestamp};
use kube::{
    Api, ResourceExt,
    runtime::{controller::Action, reflector::ObjectRef},
};
use reweave_catalog::records;
use reweave_control::{Control, ControlError, KeyRequest, ListedKey};

use self::{adoption::Issuer, secret::Store};
pub(crate) use self::{adoption::adopt_all, sweep::sweep};
use crate::{
    api::{AccessKey, AccessKeyStatus, Right},
    audit,
    change::Change,
    cluster::can_have_name,
    config::parse_period,
    issuer,
    operator::{Operator, RunningCluster},
    problem::{Problem, Reason},
    report::{ConditionType, Finding, condition, held, report},
};

/// The proxies of other nodes may follow a Service later than that of the operator's.
const PROXY_LAG: Duration = Duration::from_secs(2);

/// With the UID in it, a resource that is deleted and applied again gets a new key.
fn catalog_name(key: &AccessKey) -> String {
    format!("{}/{}", resource_name(key), key.uid().unwrap_or_default())
}

/// `NAMESPACE/NAME`.
fn resource_name(key: &AccessKey) -> String {
    format!("{}/{}", key.namespace().unwrap_or_default(), key.name_any())
}

pub(crate) async fn reconcile(key: Arc<AccessKey>, operator: Arc<Operator>) -> Result<Action> {
    if key.metadata.deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    let mut status = AccessKeyStatus {
        access_key_id: key.status.as_ref().and_then(|status| status.access_key_id.clone()),
        ..Default::default()
    };
    let namespace = key.namespace().unwrap_or_default();
    let cluster_namespace = key.spec.cluster_namespace.as_ref().unwrap_or(&namespace);
    let problem = match operator.running_cluster(cluster_namespace, &key.spec.cluster, &namespace) {
        Ok(running) => {
            let problem = deliver(&key, &operator, &running, &mut status)
                .await
                .err()
                .map(into_problem);
            audit::applied(
                &running.control,
                &*key,
                &Finding::new(ConditionType::Ready, problem.clone()),
            );
            problem
        }
        Err(problem) => Some(problem),
    };
    let pause = Duration::from_secs(if problem.is_some() { 3 } else { 30 });
    report(&operator, &*key, status, &[Finding::new(ConditionType::Ready, problem)]).await?;
    Ok(Action::requeue(pause))
}

fn into_problem(error: anyhow::Error) -> Problem {
    let reason = match error.downcast_ref() {
        Some(ControlError::Invalid(_)) => Reason::InvalidSpec,
        _ => Reason::StepFailed,
    };
    error
        .downcast()
        .unwrap_or_else(|error| Problem::new(reason, format!("{error:#}")))
}

/// Puts the key into the catalogue, and then into its Secret.
async fn deliver(
    key: &AccessKey,
    operator: &Operator,
    running: &RunningCluster,
    status: &mut AccessKeyStatus,
) -> Result<()> {
    let namespace = key.namespace().unwrap_or_default();
    let RunningCluster { cluster, control } = running;

    if !cluster.has_adopted_keys() {
        let message = format!(
            "waiting for StorageCluster {} to take over its keys",
            cluster.name_any()
        );
        return Err(Problem::new(Reason::ClusterUnavailable, message).into());
    }
    let store = Store::read(&operator.client, cluster).await?;
    let issuer = Issuer::read(&operator.client, cluster).await?;
    let request = request(key, operator, control).await?;

    let secrets = Api::<Secret>::namespaced(operator.client.clone(), &namespace);
    let found = secrets.get_opt(&key.name_any()).await?;
    let own = adoption::adopt(key, found, &issuer, &request, control).await?;

    let known = own.as_ref().and_then(|own| secret::delivered_pair(key, own));
    let (stored, _) = control
        .put_key_in_full(&catalog_name(key), &request, known.as_ref())
        .await?;
    let build = |stored: ListedKey| {
        let proof = issuer.proof(key, &stored.info.access_key);
        secret::build(key, stored, &store, proof)
    };
    build(stored.clone())?;
    // Only now, so that no old pair runs out while a bad spec keeps the new one from its Secret.
    let stored = rotate(key, control).await?.unwrap_or(stored);
    status.access_key_id = Some(stored.info.access_key.clone());
    status.role_arn = stored.role_arn.clone();

    if let Some(change) = Change::apply(build(stored)?, own.as_ref()) {
        change.make(&operator.client, &namespace).await?;
    }

    check_buckets(key, &namespace, control).await?;
    Ok(check_reach(key, operator, running)?)
}

/// Whether a client that starts now gets an answer.
fn check_reach(
    key: &AccessKey,
    operator: &Operator,
    RunningCluster { cluster, control }: &RunningCluster,
) -> Result<(), Problem> {
    let waiting = |what: String| Err(Problem::new(Reason::ClusterUnavailable, format!("waiting for {what}")));
    let name = cluster.name_any();
    let was_ready = held(key, ConditionType::Ready).is_some();
    let serving_since = held(&**cluster, ConditionType::Serving).map(|serving| serving.last_transition_time.0);
    if serving_since.is_none_or(|since| !was_ready && Timestamp::now() < since + PROXY_LAG) {
        return waiting(format!("the Service of StorageCluster {name} to answer"));
    }
    // A cluster that is full or degraded still has objects to read or delete. A new one waits for its nodes.
    let is_new = control.last_status().stripes.total == 0;
    if let Some(ready) = condition(&**cluster, ConditionType::Ready).filter(|ready| is_new && ready.status != "True") {
        return waiting(format!("StorageCluster {name}: {}", ready.message));
    }

    let has_names = cluster
        .status
        .as_ref()
        .is_some_and(|status| status.bucket_endpoint.is_some());
    let Some(host) = operator.hosts.get(cluster).filter(|_| has_names) else {
        return Ok(());
    };
    let named = host.named_buckets.lock().clone();
    let has_resource = |bucket: &String| {
        let resource = ObjectRef::new(bucket).within(&key.namespace().unwrap_or_default());
        operator
            .buckets
            .get(&resource)
            .is_some_and(|found| found.spec.cluster == name)
    };
    let mut buckets = key.spec.buckets.iter().map(|grant| &grant.name);
    match buckets.find(|bucket| can_have_name(bucket) && !named.contains(*bucket) && has_resource(bucket)) {
        Some(bucket) => {
            operator.nudges.send_replace(());
            waiting(format!("bucket {bucket} to get its name in DNS"))
        }
        None => Ok(()),
    }
}

async fn rotate(key: &AccessKey, control: &Control) -> Result<Option<ListedKey>> {
    let Some(rotation) = &key.spec.rotation else {
        return Ok(None);
    };
    let overlap = parse_period("rotation.overlap", &rotation.overlap)?;
    let generation = Some(rotation.generation.into());
    Ok(control.rotate_key(&catalog_name(key), overlap, generation).await?)
}

async fn request(key: &AccessKey, operator: &Operator, control: &Control) -> Result<KeyRequest> {
    let right = |right| match right {
        Right::Read => records::Right::Read,
        Right::Write => records::Right::Write,
        Right::Owner => records::Right::Owner,
    };
    let grants = key.spec.buckets.iter();
    let mut request = KeyRequest::default();
    request.grants = grants.map(|grant| (grant.name.clone(), right(grant.rights))).collect();
    // Gateways compare this namespace with the bucket's on every request, so a grant alone opens nothing.
    request.namespace = key.namespace().unwrap_or_default();
    request.policy = key.spec.policy.clone().filter(|text| !text.trim().is_empty());
    request.generation = key
        .spec
        .rotation
        .as_ref()
        .map_or(0, |rotation| rotation.generation.into());

    if !key.spec.service_accounts.is_empty() {
        let issuer = issuer::register(&operator.client, control).await?;
        let trust = |account: &String| records::Trust {
            issuer: issuer.clone(),
            subject: issuer::subject(&request.namespace, account),
        };
        request.trusts = key.spec.service_accounts.iter().map(trust).collect();
    }
    Ok(request)
}

async fn check_buckets(key: &AccessKey, namespace: &str, control: &Control) -> Result<()> {
    for grant in &key.spec.buckets {
        let bucket = control.catalog().get::<records::StoredBucket>(&grant.name).await?;
        if bucket.is_none_or(|bucket| bucket.namespace != namespace) {
            let message = format!(
                "this namespace has no bucket {}; apply a Bucket with that name here",
                grant.name
            );
            return Err(Problem::new(Reason::BucketMissing, message).into());
        }
    }
    Ok(())
}
