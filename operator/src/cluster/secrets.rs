//! The cluster's Secrets: what they hold, and its root credentials.

use std::collections::BTreeMap;

use anyhow::Result;
use k8s_openapi::{
    ByteString,
    api::core::v1::{Pod, Secret},
};
use kube::ResourceExt;
use reweave_catalog::{Address, Keyring};
use reweave_datapath::net::{Certificate, PEER_NAME};
use reweave_types::RootKey;

use super::{
    authority,
    manifest::metadata::{self, is_ours, string_map},
    observed::Observed,
    plan::Context,
    pods::names_secret,
};
use crate::{
    api::StorageCluster,
    change::Change,
    host::Keys,
    problem::{Problem, Reason},
    report::{ConditionType, Finding},
};

/// On the Secrets that CloudNativePG makes, with the name of their cluster.
const CNPG_CLUSTER: &str = "cnpg.io/cluster";

pub(crate) fn text(secret: &Secret, key: &str) -> Result<String, Problem> {
    let bytes = secret.data.as_ref().and_then(|data| data.get(key));
    match bytes.map(|ByteString(bytes)| str::from_utf8(bytes)) {
        Some(Ok(text)) if !text.is_empty() => Ok(text.into()),
        _ => {
            let message = format!("Secret {} has no {key}; restore it", secret.name_any());
            Err(Problem::new(Reason::InvalidSecret, message))
        }
    }
}

pub(super) fn certificate(secret: &Secret) -> Result<Certificate, Problem> {
    Ok(Certificate {
        certificate: text(secret, "tls.crt")?,
        key: text(secret, "tls.key")?,
    })
}

/// One of the Secrets that the operator makes.
pub(super) fn own<'a>(cluster: &StorageCluster, observed: &'a Observed, suffix: &str) -> Option<&'a Secret> {
    observed.secrets.get(&cluster.child_name(suffix))
}

/// The end of the name of the Secret with the pods' certificate. `NAME-tls` is also what people call their own.
pub(super) fn peer_suffix(cluster: &StorageCluster, observed: &Observed) -> &'static str {
    let is_usable = |secret: &Secret| {
        let is_for_peers = certificate(secret).is_ok_and(|certificate| certificate.names(PEER_NAME));
        is_ours(cluster, secret) || (is_for_peers && text(secret, "ca.crt").is_ok())
    };
    let is_taken = match own(cluster, observed, "tls") {
        Some(secret) => !is_usable(secret),
        None => cluster.spec.s3.tls_secret == Some(cluster.child_name("tls")),
    };
    let has_moved = own(cluster, observed, "peers").is_some_and(|secret| is_ours(cluster, secret));
    if is_taken || has_moved { "peers" } else { "tls" }
}

pub(super) fn peer_secret_name(cluster: &StorageCluster, observed: &Observed) -> String {
    cluster.child_name(peer_suffix(cluster, observed))
}

pub(super) fn peer_secret<'a>(cluster: &StorageCluster, observed: &'a Observed) -> Option<&'a Secret> {
    observed.secrets.get(&peer_secret_name(cluster, observed))
}

/// Somebody has overwritten the Secret that the pod has its certificate from. It cannot wait for its turn to restart.
pub(super) fn has_lost_certificate(Context { cluster, observed, .. }: &Context, pod: &Pod) -> bool {
    !names_secret(pod, &peer_secret_name(cluster, observed))
}

/// Only a cluster that has met somebody else's Secret under one of its names has this condition.
pub(super) fn foreign(cluster: &StorageCluster, observed: &Observed) -> Option<Finding> {
    let is_foreign = |suffix: &&str| own(cluster, observed, suffix).is_some_and(|secret| !is_ours(cluster, secret));
    let suffix = ["peers", "ca", "tls"].into_iter().find(is_foreign)?;
    let pair = own(cluster, observed, "ca").zip(peer_secret(cluster, observed));
    let is_stranded = pair.is_some_and(|(ca, tls)| !authority::may_renew(cluster, ca, tls));
    let consequence = match suffix {
        "ca" if is_stranded => "the pods do not trust it, so restore theirs before their certificate runs out".into(),
        "ca" => "it signs the pods' certificate, and spec.authorityGeneration cannot replace it".into(),
        _ if suffix == peer_suffix(cluster, observed) => "the pods use it as it is, and nobody here renews it".into(),
        _ => format!("the pods' certificate is in {}", peer_secret_name(cluster, observed)),
    };
    let name = cluster.child_name(suffix);
    let message = format!("Secret {name} is not Reweave's, and is never written; {consequence}");
    let problem = Problem::new(Reason::NameTaken, message);
    Some(Finding::new(ConditionType::SecretsOwned, Some(problem)))
}

/// The Secret that a field of the spec names.
pub(super) fn named<'a>(observed: &'a Observed, field: &str, name: &str) -> Result<&'a Secret, Problem> {
    observed.secrets.get(name).ok_or_else(|| {
        let message = format!("spec.{field}: there is no Secret {name}; create it");
        Problem::new(Reason::SecretMissing, message)
    })
}

/// `None` until the Secrets have been made.
pub(super) fn keys(cluster: &StorageCluster, observed: &Observed) -> Result<Option<Keys>, Problem> {
    let Some(tls) = peer_secret(cluster, observed) else {
        return Ok(None);
    };
    let Some(root) = observed.secrets.get(&cluster.root_secret_name()) else {
        return Ok(None);
    };
    Ok(Some(Keys {
        keyring: keyring(root)?,
        authority: text(tls, "ca.crt")?,
        own: certificate(tls)?,
        postgres: postgres_keys(cluster, observed)?,
        backup_variables: backup_variables(cluster, observed).unwrap_or_default(),
        restore_from: cluster.spec.catalog.restore_from.clone(),
    }))
}

/// Agents get the whole Secret as their variables, and so have the same.
fn keyring(secret: &Secret) -> Result<Keyring, Problem> {
    let root = RootKey {
        access_key: text(secret, RootKey::ACCESS_VARIABLE)?,
        secret_key: text(secret, RootKey::SECRET_VARIABLE)?,
    };
    let keyring = Keyring::new(root).with_previous(|name| text(secret, name).ok());
    keyring.map_err(|why| Problem::new(Reason::InvalidSecret, format!("Secret {}: {why}", secret.name_any())))
}

pub(super) fn postgres_keys(cluster: &StorageCluster, observed: &Observed) -> Result<Option<Address>, Problem> {
    let Some(name) = &cluster.spec.catalog.postgres_secret else {
        return Ok(None);
    };
    let secret = named(observed, "catalog.postgresSecret", name)?;
    let with_authority = match postgres_ca_secret(cluster, &observed.secrets) {
        Some(name) => named(observed, "catalog.postgresCaSecret", &name)?,
        None => secret,
    };
    let authority = text(with_authority, "ca.crt").map_err(|_| {
        let name = with_authority.name_any();
        let message = format!("Secret {name} has no ca.crt; add it, or set spec.catalog.postgresCaSecret");
        Problem::new(Reason::InvalidSecret, message)
    })?;
    Ok(Some(Address::new(&text(secret, "uri")?, Some(&authority))))
}

/// The Secret with PostgreSQL's authority, if that is not the one with its URL.
pub(super) fn postgres_ca_secret(cluster: &StorageCluster, secrets: &BTreeMap<String, Secret>) -> Option<String> {
    let catalog = &cluster.spec.catalog;
    let of_cnpg = || {
        let secret = secrets.get(catalog.postgres_secret.as_ref()?)?;
        let database = secret.labels().get(CNPG_CLUSTER)?;
        text(secret, "ca.crt").is_err().then(|| format!("{database}-ca"))
    };
    catalog.postgres_ca_secret.clone().or_else(of_cnpg)
}

fn backup_variables(cluster: &StorageCluster, observed: &Observed) -> Option<BTreeMap<String, String>> {
    let backup = cluster.spec.catalog.backup.as_ref()?;
    let data = observed.secrets.get(&backup.secret)?.data.as_ref()?;
    let mut variables = BTreeMap::new();
    for (name, ByteString(value)) in data {
        variables.insert(name.clone(), String::from_utf8_lossy(value).into());
    }
    Some(variables)
}

/// What agents read only as they start. The authority's key is among it, so that a digest gives no password away.
pub(super) fn read_at_start<'a>(
    cluster: &StorageCluster,
    observed: &'a Observed,
) -> Vec<Option<&'a BTreeMap<String, ByteString>>> {
    let mut names = vec![cluster.child_name("ca"), cluster.root_secret_name()];
    if let Some(name) = &cluster.spec.catalog.postgres_secret {
        names.push(name.clone());
        names.extend(cluster.spec.catalog.postgres_ca_secret.clone());
    }
    let data = |name| observed.secrets.get(name)?.data.as_ref();
    names.iter().map(data).collect()
}

/// Makes the Secrets that are missing, and renews the certificate. It is apart from the plan because it is random.
pub(super) fn changes(cluster: &StorageCluster, observed: &Observed) -> Result<Vec<Change>> {
    let root = own(cluster, observed, "root");
    let mut changes = Vec::new();
    if root.is_none() && cluster.spec.root_secret.is_none() && observed.claims.is_empty() {
        changes.push(Change::create(&new_root_key(cluster)));
    }
    changes.extend(authority::change(cluster, observed)?);
    Ok(changes)
}

pub(super) fn secret(cluster: &StorageCluster, suffix: &str, data: BTreeMap<String, String>) -> Secret {
    Secret {
        metadata: metadata::kept(cluster, &cluster.child_name(suffix), "credentials"),
        string_data: Some(data),
        ..Default::default()
    }
}

fn new_root_key(cluster: &StorageCluster) -> Secret {
    let root = RootKey::random();
    let data = string_map([
        (RootKey::ACCESS_VARIABLE, &root.access_key),
        (RootKey::SECRET_VARIABLE, &root.secret_key),
    ]);
    secret(cluster, "root", data)
}

/// Whether the Secrets that the operator cannot make again are there.
pub(super) fn check(cluster: &StorageCluster, observed: &Observed) -> Result<(), Problem> {
    let ca = cluster.child_name("ca");
    let tls = peer_secret_name(cluster, observed);
    let issued = observed.secrets.get(&tls).is_some_and(|tls| is_ours(cluster, tls));
    if issued && !observed.secrets.contains_key(&ca) {
        let remedy = format!("restore it, or delete Secret {tls} and then all the cluster's pods");
        let message = format!("without Secret {ca} no certificate can be renewed; {remedy}");
        return Err(Problem::new(Reason::AuthorityMissing, message));
    }

    if let Some(name) = &cluster.spec.root_secret {
        keyring(named(observed, "rootSecret", name)?)?;
    }
    let root = cluster.root_secret_name();
    if !observed.secrets.contains_key(&root) && !observed.claims.is_empty() {
        let access = RootKey::ACCESS_VARIABLE;
        let secret = RootKey::SECRET_VARIABLE;
        let remedy = format!("restore it, or make it with a new {access} and {secret}");
        let message = format!("Secret {root}, which opens the backups, is gone; {remedy}");
        return Err(Problem::new(Reason::SecretMissing, message));
    }

    if let Some(name) = &cluster.spec.s3.tls_secret {
        certificate(named(observed, "s3.tlsSecret", name)?)?;
    }
    Ok(())
}
