//! Which claims an agent mounts besides its own.
//!
//! Retained volumes that are offered again are bound in any order, so a disk of chunks may go to etcd or to nobody.
//! A recovery has each agent look into the other disks of its machine, and from then on it serves those with chunks
//! as well. What is known of a disk is kept on its claim.

use std::{collections::BTreeMap, time::Duration};

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::ResourceExt;
use reweave_catalog::records::{DiskContent, Waiting};

use super::{
    manifest::agent::Mounts,
    observed::{is_bound, is_lost},
    plan::Context,
    pods,
};
use crate::change::digest;

/// On an agent's own claim: it was made beside a blank catalogue, and so may have been given any disk.
pub(super) const UNTRIED: &str = "reweave.io/untried";
/// On an agent's own claim: the size has been its limit from the start. An older one may be full to its capacity.
pub(super) const LIMITED: &str = "reweave.io/limited";
/// On any other claim: the workload of the agent that looks into it.
pub(super) const AGENT: &str = "reweave.io/agent";
pub(super) const HOLDS: &str = "reweave.io/holds";
/// The start of such a claim's directory.
const FOUND: &str = "found-";
/// After this, somebody else has taken the volume.
const WAIT_FOR_BINDING: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub(super) enum Holds {
    Unknown,
    Chunks,
    Nothing,
    /// The data of an earlier etcd, and no chunks.
    Etcd,
    Other,
    /// It could not be mounted or read. It is kept, and left to people.
    Unreadable,
}

pub(super) fn holds(claim: &PersistentVolumeClaim) -> Option<Holds> {
    claim.annotations().get(HOLDS)?.parse().ok()
}

pub(super) fn may_hold_chunks(claim: &PersistentVolumeClaim) -> bool {
    let is_possible = matches!(holds(claim), Some(Holds::Unknown | Holds::Chunks | Holds::Unreadable));
    is_bound(claim) && !is_lost(claim) && is_possible
}

pub(super) fn is_binding(context: &Context, claim: &PersistentVolumeClaim) -> bool {
    let created = claim.metadata.creation_timestamp.as_ref();
    !is_bound(claim) && created.is_none_or(|created| context.observed.now < created.0 + WAIT_FOR_BINDING)
}

pub(super) fn is_untried(claim: &PersistentVolumeClaim) -> bool {
    claim.annotations().contains_key(UNTRIED)
}

/// Those that exist, by their numbers.
pub(super) fn numbered<'a>(context: &Context<'a>, workload: &str) -> BTreeMap<usize, &'a PersistentVolumeClaim> {
    let prefix = format!("{workload}-");
    let from_prefix = context.observed.claims.range(prefix.clone()..);
    let ends = from_prefix.map_while(|(name, claim)| Some((name.strip_prefix(&prefix)?, claim)));
    ends.filter_map(|(end, claim)| Some((end.parse().ok()?, claim)))
        .collect()
}

pub(super) fn own<'a>(context: &Context<'a>, workload: &str) -> Vec<&'a PersistentVolumeClaim> {
    numbered(context, workload).into_values().collect()
}

/// The claims that the agent has been given to look into.
pub(super) fn found<'a>(context: &Context<'a>, workload: &str) -> Vec<&'a PersistentVolumeClaim> {
    let is_given = |claim: &&PersistentVolumeClaim| claim.annotations().get(AGENT).is_some_and(|name| name == workload);
    context.observed.claims.values().filter(is_given).collect()
}

/// The names of the claims that a search has marked so.
pub(super) fn holding(context: &Context, wanted: Holds) -> Vec<String> {
    let claims = context.observed.claims.values();
    claims
        .filter(|claim| holds(claim) == Some(wanted))
        .map(ResourceExt::name_any)
        .collect()
}

/// It differs for a later claim with the same name, so that an agent's old report cannot be taken for that one's.
pub(super) fn directory(claim: &PersistentVolumeClaim) -> String {
    format!("{FOUND}{}", digest(&claim.uid()))
}

pub(super) fn content(report: &Waiting, claim: &PersistentVolumeClaim) -> Option<DiskContent> {
    report.disks.get(&format!("/{}", directory(claim))).copied()
}

/// Whether an agent's report speaks of all the claims that it is to look into.
pub(super) fn covers(report: &Waiting, mounts: &Mounts) -> bool {
    mounts
        .found
        .keys()
        .all(|name| report.disks.contains_key(&format!("/{name}")))
}

/// Whether the pod has these claims to look into, and no others.
pub(super) fn are_mounted(mounts: &Mounts, pod: &Pod) -> bool {
    let names = pods::volumes(pod).map(|volume| &volume.name);
    names.filter(|name| name.starts_with(FOUND)).eq(mounts.found.keys())
}
