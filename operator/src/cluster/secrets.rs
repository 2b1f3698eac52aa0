//! The cluster's authority, its certificate and its root credentials.

use std::time::Duration;

use anyhow::Result;
use k8s_openapi::{api::core::v1::Secret, jiff::Timestamp};
use kube::ResourceExt;
use reweave_datapath::net::{Authority, Certificate};
use reweave_types::RootKey;
use serde_json::{Value, json};

use super::{manifest, observed::Observed};
use crate::{
    api::StorageCluster,
    change::Change,
    host::Keys,
    problem::{Problem, Reason},
};

const RENEW_AT: &str = "reweave.io/renew-at";
/// Renewal is early, so that the certificate outlasts a long absence of the operator.
const RENEW_AFTER: Duration = Duration::from_secs(30 * 86_400);
const LIFETIME: Duration = Duration::from_secs(2 * 365 * 86_400);

fn text(secret: &Secret, key: &str) -> Result<String, Problem> {
    let value = secret
        .data
        .as_ref()
        .and_then(|data| String::from_utf8(data.get(key)?.0.clone()).ok());
    let missing = || {
        Problem::new(
            Reason::InvalidSecret,
            format!("Secret {} has no {key}; restore it", secret.name_any()),
        )
    };
    value.filter(|value| !value.is_empty()).ok_or_else(missing)
}

fn certificate(secret: &Secret) -> Result<Certificate, Problem> {
    Ok(Certificate {
        certificate: text(secret, "tls.crt")?,
        key: text(secret, "tls.key")?,
    })
}

fn named<'a>(observed: &'a Observed, field: &str, name: &str) -> Result<&'a Secret, Problem> {
    let missing = || {
        Problem::new(
            Reason::SecretMissing,
            format!("spec.{field}: there is no Secret {name}; create it"),
        )
    };
    observed.secrets.get(name).ok_or_else(missing)
}

/// `None` until the Secrets have been made.
pub(super) fn keys(cluster: &StorageCluster, observed: &Observed) -> Result<Option<Keys>, Problem> {
    let [Some(tls), Some(root)] = ["tls", "root"].map(|part| observed.secrets.get(&cluster.child_name(part))) else {
        return Ok(None);
    };
    let root = RootKey {
        access_key: text(root, RootKey::ACCESS_VARIABLE)?,
        secret_key: text(root, RootKey::SECRET_VARIABLE)?,
    };
    let catalog = &cluster.spec.catalog;
    let postgres = catalog.postgres_secret.as_ref().map(|name| {
        let secret = named(observed, "catalog.postgresSecret", name)?;
        Ok((text(secret, "uri")?, text(secret, "ca.crt")?))
    });
    let variables = catalog
        .backup
        .iter()
        .filter_map(|backup| observed.secrets.get(&backup.secret)?.data.as_ref());
    let variables = variables
        .flatten()
        .map(|(key, value)| (key.clone(), String::from_utf8_lossy(&value.0).into()));
    Ok(Some(Keys {
        authority: text(tls, "ca.crt")?,
        own: certificate(tls)?,
        root,
        postgres: postgres.transpose()?,
        backup_variables: variables.collect(),
        restore_from: catalog.restore_from.clone(),
    }))
}

/// What agents read only as they start. The authority's key is among it, so that a digest gives no password away.
pub(super) fn read_once(cluster: &StorageCluster, observed: &Observed) -> Value {
    let names = ["ca", "root"]
        .map(|part| cluster.child_name(part))
        .into_iter()
        .chain(cluster.spec.catalog.postgres_secret.clone());
    names
        .map(|name| json!(observed.secrets.get(&name).map(|secret| &secret.data)))
        .collect()
}

/// Makes the Secrets that are missing, and renews the certificate. It is apart from the plan because it is random.
pub(super) fn changes(cluster: &StorageCluster, observed: &Observed) -> Result<Vec<Change>> {
    let [ca, root, tls] = ["ca", "root", "tls"].map(|part| observed.secrets.get(&cluster.child_name(part)));
    let secret = |part: &str, data: Value| {
        let metadata = manifest::kept_metadata(cluster, &cluster.child_name(part), "credentials");
        json!({ "apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": data })
    };
    let mut changes = Vec::new();
    if root.is_none() && observed.claims.is_empty() {
        let RootKey { access_key, secret_key } = RootKey::random();
        let data = json!({ RootKey::ACCESS_VARIABLE: access_key, RootKey::SECRET_VARIABLE: secret_key });
        changes.push(Change::Create(secret("root", data)));
    }
    let renew_at = tls.and_then(|tls| tls.annotations().get(RENEW_AT)?.parse::<Timestamp>().ok());
    match (ca, tls) {
        (None, None) => {
            let Authority(Certificate { certificate, key }) = Authority::generate()?;
            changes.push(Change::Create(secret(
                "ca",
                json!({ "tls.crt": certificate, "tls.key": key }),
            )));
        }
        (Some(_), Some(tls)) if !manifest::is_ours(cluster, tls) => {}
        (Some(ca), _) if renew_at.is_none_or(|at| at <= observed.now) => {
            let authority = Authority(certificate(ca)?);
            let Certificate { certificate, key } =
                authority.issue(&[manifest::catalog::host(cluster, None)], LIFETIME)?;
            let mut issued = secret(
                "tls",
                json!({ "ca.crt": authority.0.certificate, "tls.crt": certificate, "tls.key": key }),
            );
            issued["metadata"]["annotations"][RENEW_AT] = json!((observed.now + RENEW_AFTER).to_string());
            changes.push(if tls.is_some() {
                Change::Merge(issued)
            } else {
                Change::Create(issued)
            });
        }
        // Running pods would not trust a new authority, so a lost one is reported and not replaced.
        _ => {}
    }
    Ok(changes)
}

pub(super) fn problem(cluster: &StorageCluster, observed: &Observed) -> Option<Problem> {
    let (ca, tls) = (cluster.child_name("ca"), cluster.child_name("tls"));
    if !observed.secrets.contains_key(&ca)
        && observed
            .secrets
            .get(&tls)
            .is_some_and(|tls| manifest::is_ours(cluster, tls))
    {
        let remedy = format!("restore it, or delete Secret {tls} and then all the cluster's pods");
        return Some(Problem::new(
            Reason::AuthorityMissing,
            format!("without Secret {ca} no certificate can be renewed; {remedy}"),
        ));
    }
    let root = cluster.child_name("root");
    if !observed.secrets.contains_key(&root) && !observed.claims.is_empty() {
        let (access, secret) = (RootKey::ACCESS_VARIABLE, RootKey::SECRET_VARIABLE);
        let remedy = format!("restore it, or make it with a new {access} and {secret}");
        return Some(Problem::new(
            Reason::SecretMissing,
            format!("Secret {root}, which opens the backups, is gone; {remedy}"),
        ));
    }
    named(observed, "s3.tlsSecret", cluster.spec.s3.tls_secret.as_ref()?)
        .and_then(certificate)
        .err()
}
