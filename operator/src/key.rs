//! AccessKeys, and their Secrets.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::Result;
use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{Api, Resource, ResourceExt, api::ListParams, runtime::controller::Action};
use reweave_catalog::records;
use reweave_control::{Control, KeyInfo, KeySpec};
use serde_json::json;

use crate::{
    Operator,
    api::{AccessKey, AccessKeyStatus, Right, StorageCluster},
    change::Change,
    problem::{Problem, Reason},
    report::{ConditionType, Finding, report},
};

/// Any region works, but clients need to be given one.
const REGION: &str = "us-east-1";

/// With the UID in it, a resource that is deleted and applied again gets a new key.
fn catalog_name(key: &AccessKey) -> String {
    format!(
        "{}/{}/{}",
        key.namespace().unwrap_or_default(),
        key.name_any(),
        key.uid().unwrap_or_default()
    )
}

pub(crate) async fn reconcile(key: Arc<AccessKey>, operator: Arc<Operator>) -> Result<Action> {
    if key.metadata.deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    let mut status = AccessKeyStatus {
        access_key_id: key.status.as_ref().and_then(|status| status.access_key_id.clone()),
        ..Default::default()
    };
    let problem = deliver(&key, &operator, &mut status).await.err();
    let problem = problem.map(|error| {
        error
            .downcast()
            .unwrap_or_else(|error| Problem::new(Reason::StepFailed, format!("{error:#}")))
    });
    let pause = Duration::from_secs(if problem.is_some() { 3 } else { 30 });
    report(&operator, &*key, status, &[Finding::new(ConditionType::Ready, problem)]).await?;
    Ok(Action::requeue(pause))
}

async fn deliver(key: &AccessKey, operator: &Operator, status: &mut AccessKeyStatus) -> Result<()> {
    let (name, namespace, spec) = (key.name_any(), key.namespace().unwrap_or_default(), &key.spec);
    let (cluster, control) = operator.control(
        spec.cluster_namespace.as_ref().unwrap_or(&namespace),
        &spec.cluster,
        &namespace,
    )?;
    let right = |right| match right {
        Right::Read => records::Right::Read,
        Right::Write => records::Right::Write,
        Right::Owner => records::Right::Owner,
    };
    let grants = spec
        .buckets
        .iter()
        .map(|grant| (grant.name.clone(), right(grant.rights)))
        .collect();
    // Gateways compare this namespace with the bucket's on every request, so a grant alone opens nothing.
    let rights = KeySpec {
        grants,
        create_buckets: false,
        namespace: namespace.clone(),
    };
    let (
        KeyInfo {
            access_key, secret_key, ..
        },
        _,
    ) = control.put_key(&catalog_name(key), rights).await?;
    status.access_key_id = Some(access_key.clone());

    let bytes = |text: String| ByteString(text.into());
    let secret = json!({
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": { "name": name, "ownerReferences": [key.owner_ref(&())] },
        "data": {
            "AWS_ACCESS_KEY_ID": bytes(access_key),
            "AWS_SECRET_ACCESS_KEY": secret_key.map(|secret| bytes(secret.0)),
            "AWS_ENDPOINT_URL": bytes(cluster.status.as_ref().and_then(|status| status.endpoint.clone()).unwrap_or_else(|| cluster.endpoint())),
            "AWS_REGION": bytes(REGION.into()),
            "AWS_DEFAULT_REGION": bytes(REGION.into()),
        },
    });
    let found = Api::<Secret>::namespaced(operator.client.clone(), &namespace)
        .get_opt(&name)
        .await?;
    let own = found.filter(|found| {
        found
            .owner_references()
            .iter()
            .any(|owner| Some(&owner.uid) == key.metadata.uid.as_ref())
    });
    if let Some(change) = Change::apply(secret, own.as_ref()) {
        change.make(&operator.client, &namespace).await?;
    }
    for grant in &spec.buckets {
        if control
            .catalog()
            .get::<records::Bucket>(&grant.name)
            .await?
            .is_none_or(|bucket| bucket.namespace != namespace)
        {
            let message = format!(
                "this namespace has no bucket {}; apply a Bucket with that name here",
                grant.name
            );
            return Err(Problem::new(Reason::BucketMissing, message).into());
        }
    }
    Ok(())
}

/// Revokes keys whose resource is gone, or whose namespace is no longer allowed.
pub(crate) async fn sweep(operator: &Operator, cluster: &StorageCluster, control: &Control) -> Result<()> {
    let keys = control.keys().await?;
    let orphans = |living: BTreeSet<String>| {
        let ours = keys
            .iter()
            .filter(|key| !key.spec.namespace.is_empty() && key.name.starts_with(&format!("{}/", key.spec.namespace)));
        ours.filter(move |key| !living.contains(&key.name) || !cluster.allows(&key.spec.namespace))
    };
    if orphans(operator.keys.state().iter().map(|key| catalog_name(key)).collect()).count() > 0 {
        let listed = Api::<AccessKey>::all(operator.client.clone())
            .list(&ListParams::default())
            .await?;
        for key in orphans(listed.iter().map(catalog_name).collect()) {
            control.delete_key(&key.name).await?;
            tracing::info!("revoked key {}", key.name);
        }
    }
    Ok(())
}
