//! Gives a cluster's control loop what `spec.s3` says of those who share it: master keys, rules and metrics.

use anyhow::Result;
use k8s_openapi::ByteString;
use reweave_catalog::records::MasterKey;
use reweave_control::Control;
use reweave_encryption::{KeyFiles, MasterKeys, Vault, VaultToken};

use super::{
    observed::Observed,
    plan::Plan,
    secrets::{named, text},
};
use crate::{
    api::{PublicAccess, StorageCluster},
    problem::{Problem, Reason},
    report::ConditionType,
};

fn master_keys(cluster: &StorageCluster, observed: &Observed) -> Result<MasterKeys, Problem> {
    let Some(encryption) = &cluster.spec.s3.encryption else {
        return Ok(MasterKeys::default());
    };
    let unusable = |name: &str, why: String| Problem::new(Reason::InvalidSecret, format!("Secret {name}: {why}"));
    let files = |name: &String| {
        let entries = named(observed, "s3.encryption.masterKeySecret", name)?
            .data
            .iter()
            .flatten();
        let files = KeyFiles::from_contents(entries.map(|(name, ByteString(bytes))| (name.as_str(), &bytes[..])));
        files.map_err(|why| unusable(name, why.to_string()))
    };
    let vault = encryption.vault.as_ref().map(|vault| {
        let secret = named(observed, "s3.encryption.vault.secret", &vault.secret)?;
        let token = VaultToken::Text(text(secret, "token")?);
        let connected = Vault::new(&vault.url, token, Some(text(secret, "ca.crt")?.as_bytes()));
        connected.map_err(|why| unusable(&vault.secret, why.to_string()))
    });
    let files = encryption.master_key_secret.as_ref().map(files);
    Ok(MasterKeys::new(files.transpose()?, vault.transpose()?))
}

/// Whether agents could start with the master keys, and find the default among them. Vault is not asked.
pub(super) fn check(cluster: &StorageCluster, observed: &Observed) -> Result<(), Problem> {
    master_keys(cluster, observed)?;
    let default = cluster.spec.default_encryption()?;
    let without_vault = cluster
        .spec
        .s3
        .encryption
        .iter()
        .filter(|encryption| encryption.vault.is_none());
    let secret = without_vault
        .flat_map(|encryption| &encryption.master_key_secret)
        .next();
    if let Some((secret, key)) = secret.and_then(|name| observed.secrets.get(name)).zip(default) {
        text(secret, key.name())?;
    }
    Ok(())
}

pub(super) async fn apply(cluster: &StorageCluster, observed: &Observed, plan: &Plan, control: &Control) -> Result<()> {
    let s3 = &cluster.spec.s3;
    control.set_master_keys(master_keys(cluster, observed).unwrap_or_default());
    control.show_bucket_metrics(s3.bucket_metrics);

    // A new default waits until every agent has been started with the keys. Uploads would fail at the others.
    let agents_have_keys = plan.holds(ConditionType::Accepted) && plan.holds(ConditionType::UpToDate);
    let is_due = |default: &Option<MasterKey>| default.is_none() || agents_have_keys;
    let default = cluster.spec.default_encryption().ok().filter(is_due);
    let change = control.change_rules(|rules| {
        rules.forbids_public = s3.public_access == Some(PublicAccess::Forbid);
        if let Some(default) = default {
            rules.default_encryption = default;
        }
    });
    Ok(change.await?)
}
