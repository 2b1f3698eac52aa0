//! AccessKeys, and their Secrets.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{
    Api, Resource, ResourceExt,
    api::{ListParams, ObjectMeta},
    runtime::controller::Action,
};
use reweave_catalog::records;
use reweave_control::{Control, ControlError, KeyInfo, KeyRequest, ListedKey};
use reweave_types::RootKey;

use crate::{
    api::{AccessKey, AccessKeyStatus, Right, StorageCluster},
    audit,
    change::Change,
    config::parse_period,
    issuer,
    operator::{Operator, RunningCluster},
    problem::{Problem, Reason},
    report::{ConditionType, Finding, report},
};

/// Any region works, but clients need to be given one.
const REGION: &str = "us-east-1";
/// Where a role's pods mount their token.
const TOKEN_FILE: &str = "/var/run/secrets/reweave.io/token";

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

    let secrets = Api::<Secret>::namespaced(operator.client.clone(), &namespace);
    let found = secrets.get_opt(&key.name_any()).await?;
    let own = found.filter(|found| owns(key, found));

    let known = own.as_ref().and_then(delivered_pair);
    let request = request(key, operator, control).await?;
    let (stored, _) = control
        .put_key_in_full(&catalog_name(key), &request, known.as_ref())
        .await?;
    // Only now, so that no old pair runs out while a bad spec keeps the new one from its Secret.
    let stored = rotate(key, control).await?.unwrap_or(stored);
    status.access_key_id = Some(stored.info.access_key.clone());
    status.role_arn = stored.role_arn.clone();

    let accepted_endpoint = cluster.status.as_ref().and_then(|status| status.endpoint.clone());
    let endpoint = accepted_endpoint.unwrap_or_else(|| cluster.endpoint());
    let wanted = secret(key, stored, endpoint);
    if let Some(change) = Change::apply(wanted, own.as_ref()) {
        change.make(&operator.client, &namespace).await?;
    }

    check_buckets(key, &namespace, control).await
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

/// A role's holds nothing secret. It only tells an SDK where to get credentials.
fn secret(key: &AccessKey, stored: ListedKey, endpoint: String) -> Secret {
    let mut data = BTreeMap::new();
    let mut set = |name: &str, value: String| data.insert(name.into(), ByteString(value.into()));
    if let Some(arn) = stored.role_arn {
        set("AWS_ROLE_ARN", arn);
        set("AWS_WEB_IDENTITY_TOKEN_FILE", TOKEN_FILE.into());
        // Go's SDK ignores AWS_ENDPOINT_URL for this call, and would send the token to AWS.
        set("AWS_ENDPOINT_URL_STS", endpoint.clone());
    } else {
        set("AWS_ACCESS_KEY_ID", stored.info.access_key);
    }
    if let Some(secret_key) = stored.info.secret_key {
        set("AWS_SECRET_ACCESS_KEY", secret_key.0);
    }
    set("AWS_ENDPOINT_URL", endpoint);
    set("AWS_REGION", REGION.into());
    set("AWS_DEFAULT_REGION", REGION.into());

    Secret {
        metadata: ObjectMeta {
            name: Some(key.name_any()),
            owner_references: Some(key.owner_ref(&()).into_iter().collect()),
            ..Default::default()
        },
        data: Some(data),
        ..Default::default()
    }
}

/// With it, a key that a lost root secret has locked goes on working, and its pods need no restart.
fn delivered_pair(secret: &Secret) -> Option<RootKey> {
    let text = |name: &str| {
        let ByteString(bytes) = secret.data.as_ref()?.get(name)?;
        String::from_utf8(bytes.clone()).ok().filter(|text| !text.is_empty())
    };
    Some(RootKey {
        access_key: text("AWS_ACCESS_KEY_ID")?,
        secret_key: text("AWS_SECRET_ACCESS_KEY")?,
    })
}

fn owns(key: &AccessKey, secret: &Secret) -> bool {
    let mut owners = secret.owner_references().iter();
    owners.any(|owner| Some(&owner.uid) == key.metadata.uid.as_ref())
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

/// Revokes keys whose resource is gone, or whose namespace is no longer allowed.
pub(crate) async fn sweep(operator: &Operator, cluster: &StorageCluster, control: &Control) -> Result<()> {
    let keys = control.keys().await?;
    let cached = operator.keys.state().iter().map(|key| catalog_name(key)).collect();
    if !keys.iter().any(|key| must_revoke(key, cluster, &cached)) {
        return Ok(());
    }

    // The cache may lag, so the API server has the last word.
    let api = Api::<AccessKey>::all(operator.client.clone());
    let listed = api.list(&ListParams::default()).await?;
    let listed = listed.iter().map(catalog_name).collect();
    for key in &keys {
        if must_revoke(key, cluster, &listed) {
            control.delete_key(&key.name).await?;
            tracing::info!("revoked key {}", key.name);
            audit::record(control, "RevokeAccessKey", key.name.clone(), None);
        }
    }
    Ok(())
}

/// `resources` has the [`catalog_name`] of every AccessKey.
fn must_revoke(key: &KeyInfo, cluster: &StorageCluster, resources: &BTreeSet<String>) -> bool {
    let namespace = &key.spec.namespace;
    let made_by_operator = !namespace.is_empty() && key.name.starts_with(&format!("{namespace}/"));
    made_by_operator && (!resources.contains(&key.name) || !cluster.allows(namespace))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::change::to_json;

    #[test]
    fn the_secret_has_what_an_aws_sdk_looks_for() {
        let key = json!({ "metadata": { "name": "app", "uid": "1" }, "spec": { "cluster": "main" } });
        let key = serde_json::from_value(key).unwrap();
        let owner = json!({ "apiVersion": "reweave.io/v1alpha1", "kind": "AccessKey", "name": "app", "uid": "1" });
        let wanted = json!({
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": { "name": "app", "ownerReferences": [owner] },
            "data": {
                "AWS_ACCESS_KEY_ID": "YQ==",
                "AWS_SECRET_ACCESS_KEY": "Yg==",
                "AWS_ENDPOINT_URL": "Yw==",
                "AWS_REGION": "dXMtZWFzdC0x",
                "AWS_DEFAULT_REGION": "dXMtZWFzdC0x",
            },
        });
        let stored = json!({ "name": "n", "accessKey": "a", "secretKey": "b", "spec": {} });
        let stored = serde_json::from_value(stored).unwrap();
        assert_eq!(to_json(&secret(&key, stored, "c".into())), wanted);
    }
}
