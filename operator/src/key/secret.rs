//! What an AccessKey's Secret holds.

use std::collections::BTreeMap;

use anyhow::Result;
use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{Api, Client, Resource, ResourceExt, api::ObjectMeta};
use reweave_control::ListedKey;
use reweave_types::RootKey;

use crate::{
    api::{AccessKey, StorageCluster},
    cluster::secret_text,
    problem::{Problem, Reason},
};

/// On a Secret: the access key, a colon, and a signature of that and the resource's name.
pub(super) const PROOF: &str = "reweave.io/issued";
/// Any region works, but clients need to be given one.
const REGION: &str = "us-east-1";
/// Where a role's pods mount their token.
const TOKEN_FILE: &str = "/var/run/secrets/reweave.io/token";
const ID: &str = "AWS_ACCESS_KEY_ID";
const SECRET: &str = "AWS_SECRET_ACCESS_KEY";

type Entries = BTreeMap<String, String>;

/// How clients reach the cluster.
pub(super) struct Store {
    endpoint: String,
    /// For clients that put the bucket in the host name.
    bucket_endpoint: String,
    /// That of S3's certificate.
    authority: Option<String>,
}

impl Store {
    pub(super) async fn read(client: &Client, cluster: &StorageCluster) -> Result<Self> {
        let status = cluster.status.clone().unwrap_or_default();
        let endpoint = status.endpoint.unwrap_or_else(|| cluster.endpoint());
        let secrets = Api::<Secret>::namespaced(client.clone(), cluster.own_namespace());
        let certificate = match &cluster.spec.s3.tls_secret {
            Some(name) => secrets.get_opt(name).await?,
            None => None,
        };
        Ok(Self {
            bucket_endpoint: status.bucket_endpoint.unwrap_or(endpoint.clone()),
            endpoint,
            authority: certificate.and_then(|secret| secret_text(&secret, "ca.crt").ok()),
        })
    }
}

/// A role's hold nothing secret. They only tell an SDK where to get credentials.
fn usual_entries(stored: ListedKey, store: &Store) -> Entries {
    let mut entries = Entries::new();
    let mut set = |name: &str, value: &str| entries.insert(name.into(), value.into());
    if let Some(arn) = &stored.role_arn {
        set("AWS_ROLE_ARN", arn);
        set("AWS_WEB_IDENTITY_TOKEN_FILE", TOKEN_FILE);
        // Go's SDK ignores AWS_ENDPOINT_URL for this call, and would send the token to AWS.
        set("AWS_ENDPOINT_URL_STS", &store.endpoint);
    } else {
        set(ID, &stored.info.access_key);
    }
    if let Some(secret_key) = &stored.info.secret_key {
        set(SECRET, &secret_key.0);
    }
    if let Some(authority) = &store.authority {
        set("ca.crt", authority);
    }
    set("AWS_ENDPOINT_URL", &store.endpoint);
    set("AWS_ENDPOINT_URL_S3", &store.bucket_endpoint);
    set("AWS_REGION", REGION);
    set("AWS_DEFAULT_REGION", REGION);
    entries
}

pub(super) fn build(
    key: &AccessKey,
    stored: ListedKey,
    store: &Store,
    proof: Option<String>,
) -> Result<Secret, Problem> {
    let mut template = key.spec.secret_template.clone().unwrap_or_default();
    template.annotations.extend(proof.map(|proof| (PROOF.into(), proof)));
    let mut entries = usual_entries(stored, store);
    if !template.data.is_empty() {
        let filled = template
            .data
            .iter()
            .map(|(name, text)| Ok((name.clone(), fill(text, &entries)?)));
        entries = filled.collect::<Result<_, Problem>>()?;
    }

    let data = entries.into_iter().map(|(name, text)| (name, ByteString(text.into())));
    Ok(Secret {
        metadata: ObjectMeta {
            name: Some(key.name_any()),
            labels: Some(template.labels),
            annotations: Some(template.annotations),
            owner_references: Some(key.owner_ref(&()).into_iter().collect()),
            ..Default::default()
        },
        data: Some(data.collect()),
        ..Default::default()
    })
}

/// As Kubernetes fills in a container's variables, except that an unknown name is refused.
fn fill(mut text: &str, entries: &Entries) -> Result<String, Problem> {
    let mut filled = String::new();
    while let Some((before, after)) = text.split_once('$') {
        filled += before;
        let Some((name, rest)) = after.strip_prefix('(').and_then(|rest| rest.split_once(')')) else {
            filled.push('$');
            text = after.strip_prefix('$').unwrap_or(after);
            continue;
        };
        filled += entries.get(name).ok_or_else(|| {
            let known = Vec::from_iter(entries.keys().map(String::as_str)).join(", ");
            let message = format!("spec.secretTemplate.data: there is no {name:?}; this key has {known}");
            Problem::new(Reason::InvalidSpec, message)
        })?;
        text = rest;
    }
    Ok(filled + text)
}

/// With it, a key that a lost root secret has locked goes on working, and its pods need no restart.
pub(super) fn delivered_pair(key: &AccessKey, secret: &Secret) -> Option<RootKey> {
    let delivered = |usual: &str| {
        let mut templated = key.spec.secret_template.iter().flat_map(|template| &template.data);
        let renamed = templated.find(|(_, text)| **text == format!("$({usual})"));
        secret_text(secret, renamed.map_or(usual, |(name, _)| name)).ok()
    };
    Some(RootKey {
        access_key: delivered(ID)?,
        secret_key: delivered(SECRET)?,
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn built(template: Value) -> Result<(AccessKey, Secret), Problem> {
        let spec = json!({ "cluster": "main", "secretTemplate": template });
        let key = serde_json::from_value(json!({ "metadata": { "name": "app", "uid": "1" }, "spec": spec })).unwrap();
        let stored = json!({ "name": "n", "accessKey": "a", "secretKey": "b", "spec": {} });
        let store = Store {
            endpoint: "c".into(),
            bucket_endpoint: "d".into(),
            authority: Some("e".into()),
        };
        build(&key, serde_json::from_value(stored).unwrap(), &store, None).map(|secret| (key, secret))
    }

    fn entries(secret: &Secret) -> Value {
        let names = secret.data.iter().flat_map(BTreeMap::keys);
        names
            .map(|name| (name.clone(), secret_text(secret, name).ok()))
            .collect()
    }

    #[test]
    fn the_secret_has_what_an_aws_sdk_looks_for() {
        let (_, secret) = built(Value::Null).unwrap();
        let wanted = json!({
            "AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b", "AWS_ENDPOINT_URL": "c", "AWS_ENDPOINT_URL_S3": "d",
            "AWS_REGION": "us-east-1", "AWS_DEFAULT_REGION": "us-east-1", "ca.crt": "e",
        });
        assert_eq!(entries(&secret), wanted);
        assert_eq!(
            (secret.name_any().as_str(), secret.owner_references()[0].uid.as_str()),
            ("app", "1")
        );
    }

    #[test]
    fn a_template_replaces_the_entries_and_the_pair_is_still_found() {
        let data = json!({ "user": "$(AWS_ACCESS_KEY_ID)", "word": "$(AWS_SECRET_ACCESS_KEY)", "text": "é$(ca.crt)$$(x) $ $(" });
        let (key, secret) = built(json!({ "data": data, "labels": { "team": "a" } })).unwrap();
        assert_eq!(
            entries(&secret),
            json!({ "user": "a", "word": "b", "text": "ée$(x) $ $(" })
        );
        assert_eq!(secret.labels()["team"], "a");
        assert_eq!(delivered_pair(&key, &secret).unwrap().secret_key, "b");

        let refusal = built(json!({ "data": { "a": "$(TYPO)" } })).unwrap_err();
        assert!(refusal.message.contains("TYPO") && refusal.message.contains("AWS_REGION"));
    }
}
