//! Kubernetes' PersistentVolumes and their classes: which volumes a machine has to give.

use std::collections::BTreeMap;

use k8s_openapi::{
    api::core::v1::{
        NodeSelectorRequirement, NodeSelectorTerm, ObjectReference, PersistentVolume, PersistentVolumeClaim,
        PersistentVolumeSpec,
    },
    apimachinery::pkg::api::resource::Quantity,
};
use kube::ResourceExt;
use reweave_types::Size;

use super::{observed::Observed, plan::Context};
use crate::machines::Machine;

pub(super) fn phase(volume: &PersistentVolume) -> Option<&str> {
    volume.status.as_ref()?.phase.as_deref()
}

pub(super) fn claimant(volume: &PersistentVolume) -> Option<&ObjectReference> {
    volume.spec.as_ref()?.claim_ref.as_ref()
}

pub(super) fn name_of(claim: &PersistentVolumeClaim) -> Option<&String> {
    claim.spec.as_ref()?.volume_name.as_ref()
}

pub(super) fn class_and_size(claim: &PersistentVolumeClaim) -> Option<(&str, &str)> {
    let spec = claim.spec.as_ref()?;
    let Quantity(size) = spec.resources.as_ref()?.requests.as_ref()?.get("storage")?;
    Some((spec.storage_class_name.as_ref()?, size))
}

pub(super) fn requested_bytes(claim: &PersistentVolumeClaim) -> Option<u64> {
    bytes(claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref())
}

pub(super) fn granted_bytes(claim: &PersistentVolumeClaim) -> Option<u64> {
    bytes(claim.status.as_ref()?.capacity.as_ref())
}

fn bytes(amounts: Option<&BTreeMap<String, Quantity>>) -> Option<u64> {
    let Size(bytes) = amounts?.get("storage")?.0.parse().ok()?;
    Some(bytes)
}

/// The volume that is bound to this very claim.
pub(super) fn bound_to<'a>(observed: &'a Observed, claim: &PersistentVolumeClaim) -> Option<&'a PersistentVolume> {
    let volume = observed.cached_volumes.get(name_of(claim)?)?;
    (claimant(volume)?.uid == claim.uid()).then_some(volume)
}

/// Whether a claim of this size could be bound to it. In doubt it could.
pub(super) fn is_large_enough(volume: &PersistentVolume, size: &str) -> bool {
    let capacity = volume.spec.as_ref().and_then(|spec| bytes(spec.capacity.as_ref()));
    let wanted = size.parse::<Size>().ok();
    capacity
        .zip(wanted)
        .is_none_or(|(capacity, Size(wanted))| capacity >= wanted)
}

/// Whether a pod on the machine could use it for a claim of the class.
pub(super) fn fits(volume: &PersistentVolume, class: &str, name: &str, machine: &Machine) -> bool {
    volume.spec.as_ref().is_some_and(|spec| {
        spec.storage_class_name.as_deref() == Some(class)
            && spec.volume_mode.as_deref() != Some("Block")
            && spec.access_modes.iter().flatten().any(|mode| mode == "ReadWriteOnce")
            && can_reach(spec, name, machine)
    })
}

/// What some claims ask for.
pub(super) struct Wanted<'a> {
    pub(super) class: &'a str,
    pub(super) size: &'a str,
    /// Those that have no volume yet. One may be about to get the volume that names it.
    pub(super) claims: &'a [String],
}

pub(super) fn is_static(context: &Context, class: &str) -> bool {
    let class = context.observed.classes.get(class);
    class.is_some_and(|class| class.is_static)
}

/// How many volumes the machine can have for those claims. `None` if the class makes them on demand.
pub(super) fn count_for(context: &Context, machine: &str, wanted: &Wanted) -> Option<usize> {
    if !is_static(context, wanted.class) {
        return None;
    }
    count_existing(context, machine, wanted)
}

/// How many it has now. `None` if it has been deleted.
pub(super) fn count_existing(
    Context { cluster, observed, .. }: &Context,
    machine: &str,
    wanted: &Wanted,
) -> Option<usize> {
    let labelled = observed.machines.get(machine)?;
    let is_for_them = |claim: &ObjectReference| {
        claim.namespace == cluster.metadata.namespace
            && claim.name.as_ref().is_some_and(|name| wanted.claims.contains(name))
    };
    let is_to_be_had = |volume: &PersistentVolume| {
        let is_used_up =
            volume.metadata.deletion_timestamp.is_some() || matches!(phase(volume), Some("Released" | "Failed"));
        !is_used_up && claimant(volume).is_none_or(is_for_them)
    };
    let usable = observed.cached_volumes.values().filter(|volume| {
        is_to_be_had(volume) && fits(volume, wanted.class, machine, labelled) && is_large_enough(volume, wanted.size)
    });
    Some(usable.count())
}

/// Volumes name their machines with `In`. One that does it another way is left alone.
fn can_reach(spec: &PersistentVolumeSpec, name: &str, machine: &Machine) -> bool {
    let Some(required) = spec
        .node_affinity
        .as_ref()
        .and_then(|affinity| affinity.required.as_ref())
    else {
        return true;
    };
    let allows = |rule: &NodeSelectorRequirement, value: Option<&str>| {
        rule.operator == "In"
            && rule
                .values
                .iter()
                .flatten()
                .any(|allowed| Some(allowed.as_str()) == value)
    };
    let matches = |term: &NodeSelectorTerm| {
        let mut labels = term.match_expressions.iter().flatten();
        let mut fields = term.match_fields.iter().flatten();
        labels.all(|rule| allows(rule, machine.labels.get(&rule.key).map(String::as_str)))
            && fields.all(|rule| allows(rule, Some(name)))
    };
    required.node_selector_terms.iter().any(matches)
}
