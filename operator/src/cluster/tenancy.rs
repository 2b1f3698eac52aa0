//! Gives a cluster's control loop what `spec.s3` says of those who share it: master keys, rules and metrics.

use anyhow::Result;
use k8s_openapi::{ByteString, api::core::v1::Pod};
use reweave_control::Control;
use reweave_encryption::{KeyFiles, MasterKeys, Vault, VaultInput};

use super::{
    manifest::{agent, metadata::is_of},
    observed::Observed,
    plan::Plan,
    pods::{names_secret, node_of, running_since},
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
        let connected = connect(&vault.url, text(secret, "token")?, Some(text(secret, "ca.crt")?))?;
        connected
            .check()
            .map_err(|why| unusable(&vault.secret, why.to_string()))?;
        Ok(connected)
    });
    let files = encryption.master_key_secret.as_ref().map(files);
    Ok(MasterKeys::new(files.transpose()?, vault.transpose()?))
}

fn connect(url: &str, token: String, authority: Option<String>) -> Result<Vault, Problem> {
    let vault = Vault::new(url, VaultInput::Text(token), authority.map(VaultInput::Text));
    vault.map_err(|why| Problem::new(Reason::InvalidSpec, format!("spec.s3.encryption.vault.url: {why}")))
}

/// Whether agents could start with these fields.
pub(super) fn check_spec(cluster: &StorageCluster) -> Result<(), Problem> {
    cluster.spec.default_encryption()?;
    if let Some(encryption) = &cluster.spec.s3.encryption
        && let Some(vault) = &encryption.vault
    {
        connect(&vault.url, String::new(), None)?;
    }
    Ok(())
}

/// Whether the Secrets have usable master keys, and the default among them. Vault is not asked.
pub(super) fn check_keys(cluster: &StorageCluster, observed: &Observed) -> Result<(), Problem> {
    master_keys(cluster, observed)?;
    if let Some(key) = cluster.spec.default_encryption()?
        && let Some(encryption) = &cluster.spec.s3.encryption
        && encryption.vault.is_none()
        && let Some(name) = &encryption.master_key_secret
        && let Some(secret) = observed.secrets.get(name)
    {
        text(secret, key.name())?;
    }
    Ok(())
}

pub(super) async fn apply(cluster: &StorageCluster, observed: &Observed, plan: &Plan, control: &Control) -> Result<()> {
    let s3 = &cluster.spec.s3;
    control.set_master_keys(master_keys(cluster, observed).unwrap_or_default());
    control.show_bucket_metrics(s3.bucket_metrics);

    let forbids_public = s3.public_access == Some(PublicAccess::Forbid);
    control
        .change_rules(|rules| rules.forbids_public = forbids_public)
        .await?;

    // Uploads would fail at an agent that serves and has not been started with the keys yet.
    if let Ok(default) = cluster.spec.default_encryption()
        && (default.is_none() || (plan.holds(ConditionType::Accepted) && serving_agents_have_keys(cluster, observed)))
    {
        control.change_rules(|rules| rules.default_encryption = default).await?;
    }
    Ok(())
}

fn serving_agents_have_keys(cluster: &StorageCluster, observed: &Observed) -> bool {
    let Some(encryption) = &cluster.spec.s3.encryption else {
        return false;
    };
    let of_vault = encryption.vault.iter().map(|vault| &vault.secret);
    let mut wanted = encryption.master_key_secret.iter().chain(of_vault);
    // One that is being deleted serves on for some seconds. One on a dead machine is not waited for.
    let may_serve = |pod: &&Pod| {
        let machine = node_of(pod).and_then(|name| observed.machines.get(name));
        is_of(*pod, agent::COMPONENT) && running_since(pod).is_some() && machine.is_some_and(|machine| machine.ready)
    };
    let serving = Vec::from_iter(observed.pods.values().filter(may_serve));
    wanted.all(|name| serving.iter().all(|pod| names_secret(pod, name)))
}
