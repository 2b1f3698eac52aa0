//! Kubernetes' PersistentVolumes: which are free on a machine, and how one that was looked into is given back.

use k8s_openapi::api::core::v1::{
    NodeSelectorRequirement, NodeSelectorTerm, ObjectReference, PersistentVolume, PersistentVolumeClaim,
    PersistentVolumeSpec,
};
use kube::ResourceExt;
use reweave_types::Size;
use serde_json::json;

use crate::{
    api::StorageCluster,
    change::{Annotations, Change},
    cluster::{
        disks::{self, Holds},
        observed::Observed,
        plan::Context,
    },
    machines::Machine,
};

/// On a volume: the UID of the claim with which it was found to hold no chunks.
const GIVEN_BACK: &str = "reweave.io/given-back";
/// On a volume whose reclaim policy was Delete: the cluster that changed it for a search.
const RETAINED_BY: &str = "reweave.io/retained-by";

fn phase(volume: &PersistentVolume) -> Option<&str> {
    volume.status.as_ref()?.phase.as_deref()
}

fn claimant(volume: &PersistentVolume) -> Option<&ObjectReference> {
    volume.spec.as_ref()?.claim_ref.as_ref()
}

fn reclaim_policy(volume: &PersistentVolume) -> Option<&str> {
    volume.spec.as_ref()?.persistent_volume_reclaim_policy.as_deref()
}

fn is_retained(volume: &PersistentVolume) -> bool {
    reclaim_policy(volume) == Some("Retain")
}

/// Comes before a search claims the volume, which may be somebody else's. Then no deletion of that claim wipes it.
pub(super) fn retain(cluster: &StorageCluster, volume: &PersistentVolume) -> Option<Change> {
    let by = (reclaim_policy(volume) == Some("Delete")).then(|| cluster.full_name());
    let spec = json!({ "persistentVolumeReclaimPolicy": "Retain" });
    (!is_retained(volume)).then(|| Change::patch(volume, &Annotations::from([(RETAINED_BY, by)]), Some(spec)))
}

/// Whether an agent's own claim could be bound to it. In doubt it could.
pub(super) fn is_large_enough(cluster: &StorageCluster, volume: &PersistentVolume) -> bool {
    let capacity = volume
        .spec
        .as_ref()
        .and_then(|spec| spec.capacity.as_ref()?.get("storage"));
    let capacity = capacity.and_then(|capacity| capacity.0.parse::<Size>().ok());
    let wanted = cluster.spec.storage.size.parse::<Size>().ok();
    capacity
        .zip(wanted)
        .is_none_or(|(capacity, wanted)| capacity.0 >= wanted.0)
}

/// Those of the chunks' class that no claim has asked for.
pub(super) fn free_on<'a>(context: &Context<'a>, name: &str, machine: &Machine) -> Vec<&'a PersistentVolume> {
    let Context { cluster, observed, .. } = *context;
    let specs = observed.claims.values().filter_map(|claim| claim.spec.as_ref());
    let asked_for: Vec<_> = specs.filter_map(|spec| spec.volume_name.as_ref()).collect();
    let fits = |spec: &PersistentVolumeSpec| {
        spec.storage_class_name.as_ref() == Some(&cluster.spec.storage.storage_class_name)
            && spec.claim_ref.is_none()
            && spec.volume_mode.as_deref() != Some("Block")
            && spec.access_modes.iter().flatten().any(|mode| mode == "ReadWriteOnce")
            && can_reach(spec, name, machine)
    };

    let unclaimed = observed.volumes.iter().filter(|(name, _)| !asked_for.contains(name));
    let volumes = unclaimed.map(|(_, volume)| volume);
    volumes
        .filter(|volume| phase(volume) == Some("Available") && volume.spec.as_ref().is_some_and(fits))
        .collect()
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

/// The retained volumes that this cluster's earlier claims had.
pub(super) fn released(cluster: &StorageCluster, observed: &Observed) -> Vec<String> {
    let is_ours = |name: &String| observed.workloads.keys().any(|workload| name.starts_with(workload));
    let was_ours = |claim: &ObjectReference| {
        claim.namespace == cluster.metadata.namespace && claim.name.as_ref().is_some_and(is_ours)
    };
    let released = observed
        .volumes
        .values()
        .filter(|volume| phase(volume) == Some("Released") && is_retained(volume));
    let ours = released.filter(|volume| claimant(volume).is_some_and(was_ours));
    ours.map(ResourceExt::name_any).collect()
}

/// Deletes a claim that a search made, unless that could lose anything.
pub(super) fn give_back(context: &Context, claim: &PersistentVolumeClaim) -> Vec<Change> {
    let name = claim.spec.as_ref().and_then(|spec| spec.volume_name.as_ref());
    let Some(volume) = name.and_then(|name| context.observed.volumes.get(name)) else {
        return Vec::new();
    };
    let is_its_volume = claimant(volume).is_some_and(|claimant| claimant.uid == claim.uid());
    let is_needless = match disks::holds(claim) {
        Some(Holds::Nothing | Holds::Etcd | Holds::Other) => is_retained(volume),
        _ => claimant(volume).is_some() && !is_its_volume,
    };
    if !is_needless {
        return Vec::new();
    }

    // The mark comes first, as afterwards nothing else says why the volume was released.
    let mut changes = Vec::new();
    if is_its_volume && is_retained(volume) && volume.annotations().get(GIVEN_BACK) != claim.metadata.uid.as_ref() {
        changes.push(Change::patch(
            volume,
            &Annotations::from([(GIVEN_BACK, claim.uid())]),
            None,
        ));
    }
    changes.extend(Change::delete(claim));
    changes
}

/// Kubernetes does not offer a retained volume again by itself.
pub(super) fn offer_again(Context { cluster, observed, .. }: &Context) -> Vec<Change> {
    let is_given_back = |volume: &&PersistentVolume| {
        let mark = volume.annotations().get(GIVEN_BACK);
        let was_ours =
            |claim: &ObjectReference| claim.namespace == cluster.metadata.namespace && claim.uid.as_ref() == mark;
        mark.is_some() && phase(volume) == Some("Released") && claimant(volume).is_some_and(was_ours)
    };
    let unmarked = Annotations::from([(GIVEN_BACK, None)]);
    let offer = |volume| Change::patch(volume, &unmarked, Some(json!({ "claimRef": null })));
    observed.volumes.values().filter(is_given_back).map(offer).collect()
}

/// Undoes [`retain`], but never while the volume is released: its provisioner would wipe it.
pub(super) fn restore_policies(Context { cluster, observed, .. }: &Context) -> Vec<Change> {
    let is_ours = |claim: &ObjectReference| observed.claims.values().any(|ours| ours.uid() == claim.uid);
    let is_done_with = |volume: &&PersistentVolume| {
        let has_moved_on = match claimant(volume) {
            None => phase(volume) == Some("Available"),
            Some(claim) => phase(volume) == Some("Bound") && !is_ours(claim),
        };
        has_moved_on && volume.annotations().get(RETAINED_BY) == Some(&cluster.full_name())
    };
    let unmarked = Annotations::from([(RETAINED_BY, None)]);
    let spec = json!({ "persistentVolumeReclaimPolicy": "Delete" });
    let restore = |volume| Change::patch(volume, &unmarked, Some(spec.clone()));
    observed.volumes.values().filter(is_done_with).map(restore).collect()
}
