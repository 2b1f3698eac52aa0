//! The authority of a cluster's pods, their certificate, and the replacement of both.
//!
//! A certificate cannot be revoked, so a leaked one takes a new authority. Pods first trust the next one too, then use
//! its certificate, and then stop trusting the previous one. Each step changes every pod's revision, and waits until all
//! have restarted. Pods that are one step apart still trust each other.

use std::time::Duration;

use anyhow::Result;
use k8s_openapi::{api::core::v1::Secret, jiff::Timestamp};
use kube::ResourceExt;
use reweave_datapath::net::Authority;

use super::{
    manifest::{
        catalog,
        metadata::{is_ours, string_map},
    },
    observed::Observed,
    plan::Plan,
    secrets::{certificate, own, peer_secret, peer_suffix, secret, text},
};
use crate::{
    api::StorageCluster,
    change::{Change, digest},
    report::ConditionType,
};

const RENEW_AT: &str = "reweave.io/renew-at";
/// Renewal is early, so that the certificate outlasts a long absence of the operator.
const RENEW_AFTER: Duration = Duration::from_secs(30 * 86_400);
const LIFETIME: Duration = Duration::from_secs(2 * 365 * 86_400);

/// On the authority's Secret: the `spec.authorityGeneration` that it is of, or is on its way to.
const GENERATION: &str = "reweave.io/authority-generation";
// In that Secret during a replacement. An empty one is none.
const NEXT: &str = "next.crt";
const NEXT_KEY: &str = "next.key";
const PREVIOUS: &str = "previous.crt";

/// Makes the authority or the certificate, or renews that.
pub(super) fn change(cluster: &StorageCluster, observed: &Observed) -> Result<Option<Change>> {
    Ok(match (own(cluster, observed, "ca"), peer_secret(cluster, observed)) {
        (None, None) => Some(Change::create(&new_authority(cluster)?)),
        (Some(ca), None) => Some(Change::create(&new_certificate(cluster, observed, ca)?)),
        (Some(ca), Some(tls)) if may_renew(cluster, ca, tls) && (is_due(tls, observed.now) || is_behind(ca, tls)) => {
            let mut renewed = new_certificate(cluster, observed, ca)?;
            // Somebody may have taken it over since.
            renewed.metadata.resource_version = tls.resource_version();
            Some(Change::merge(&renewed))
        }
        // Running pods would not trust a new authority, so a lost one is reported and not replaced.
        (_, Some(_)) => None,
    })
}

/// Takes the next step of a replacement if the plan has found every pod current, and says in the status how far that is.
pub(super) fn replace(cluster: &StorageCluster, observed: &Observed, plan: &mut Plan) -> Result<()> {
    plan.status.authority_generation = cluster.status.as_ref().and_then(|status| status.authority_generation);
    let Some((ca, tls)) = own(cluster, observed, "ca").zip(peer_secret(cluster, observed)) else {
        return Ok(());
    };
    let is_current = plan.holds(ConditionType::UpToDate) && plan.holds(ConditionType::CatalogHealthy);
    if !is_current || !is_ours(cluster, ca) || !is_ours(cluster, tls) || is_behind(ca, tls) {
        return Ok(());
    }

    let mut reached = generation(ca).unwrap_or(0);
    let wanted = cluster.spec.authority_generation.unwrap_or(0);
    let data = if let Ok(next) = text(ca, NEXT) {
        string_map([
            ("tls.crt", &next),
            ("tls.key", &text(ca, NEXT_KEY)?),
            (PREVIOUS, &text(ca, "tls.crt")?),
            (NEXT, ""),
            (NEXT_KEY, ""),
        ])
    } else if text(ca, PREVIOUS).is_ok() {
        string_map([(PREVIOUS, "")])
    } else if reached < wanted {
        reached = wanted;
        let Authority(next) = Authority::generate()?;
        string_map([(NEXT, &next.certificate), (NEXT_KEY, &next.key)])
    } else {
        plan.status.authority_generation = generation(ca);
        return Ok(());
    };

    let mut changed = secret(cluster, "ca", data);
    changed.metadata.resource_version = ca.resource_version();
    changed.annotations_mut().insert(GENERATION.into(), reached.to_string());
    plan.change([Change::merge(&changed)]);
    Ok(())
}

/// What pods trust, unless the cluster has never asked for another authority.
pub(super) fn trust(cluster: &StorageCluster, observed: &Observed) -> Option<String> {
    let ca = own(cluster, observed, "ca")?;
    generation(ca).map(|_| digest(&trusted(ca)))
}

/// Pods would not trust a certificate from an authority that somebody else has put in the place of theirs.
pub(super) fn may_renew(cluster: &StorageCluster, ca: &Secret, tls: &Secret) -> bool {
    let signer = text(ca, "tls.crt").ok().zip(text(tls, "ca.crt").ok());
    let is_trusted = signer.is_some_and(|(signer, trusted)| trusted.contains(&signer));
    is_ours(cluster, tls) && (is_ours(cluster, ca) || is_trusted)
}

fn generation(ca: &Secret) -> Option<u32> {
    ca.annotations().get(GENERATION)?.parse().ok()
}

/// The one that signs comes first, so this changes with each step.
fn trusted(ca: &Secret) -> String {
    ["tls.crt", NEXT, PREVIOUS]
        .map(|key| text(ca, key).unwrap_or_default())
        .concat()
}

fn is_behind(ca: &Secret, tls: &Secret) -> bool {
    generation(ca).is_some() && text(tls, "ca.crt").ok() != Some(trusted(ca))
}

fn is_due(tls: &Secret, now: Timestamp) -> bool {
    let renew_at = tls.annotations().get(RENEW_AT);
    let renew_at = renew_at.and_then(|text| text.parse::<Timestamp>().ok());
    renew_at.is_none_or(|at| at <= now)
}

fn new_authority(cluster: &StorageCluster) -> Result<Secret> {
    let Authority(own) = Authority::generate()?;
    let data = string_map([("tls.crt", &own.certificate), ("tls.key", &own.key)]);
    let mut secret = secret(cluster, "ca", data);
    if let Some(number) = cluster.spec.authority_generation {
        secret.annotations_mut().insert(GENERATION.into(), number.to_string());
    }
    Ok(secret)
}

fn new_certificate(cluster: &StorageCluster, observed: &Observed, ca: &Secret) -> Result<Secret> {
    let issued = Authority(certificate(ca)?).issue(&[catalog::host_pattern(cluster)], LIFETIME)?;
    let data = string_map([
        ("ca.crt", &trusted(ca)),
        ("tls.crt", &issued.certificate),
        ("tls.key", &issued.key),
    ]);

    let mut secret = secret(cluster, peer_suffix(cluster, observed), data);
    let renew_at = observed.now + RENEW_AFTER;
    secret.annotations_mut().insert(RENEW_AT.into(), renew_at.to_string());
    Ok(secret)
}
