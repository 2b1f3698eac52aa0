//! The volumes that a search looks into: which are free on a machine, and how one is given back.

use k8s_openapi::api::core::v1::{ObjectReference, PersistentVolume, PersistentVolumeClaim};
use kube::ResourceExt;
use serde_json::json;

use crate::{
    api::StorageCluster,
    change::{Annotations, Change},
    cluster::{
        disks::{self, Holds},
        observed::Observed,
        plan::Context,
        retention::{self, is_retained},
        roster::Agent,
        volumes::{claimant, fits, name_of, phase},
    },
};

/// On a volume: the UID of the claim with which it was found to hold no chunks.
const GIVEN_BACK: &str = "reweave.io/given-back";

/// Those of the agent's class on its machine that no claim has asked for.
pub(super) fn free_beside<'a>(context: &Context<'a>, agent: &Agent) -> Vec<&'a PersistentVolume> {
    let observed = context.observed;
    let Some(machine) = agent.machine else {
        return Vec::new();
    };
    let asked_for: Vec<_> = observed.claims.values().filter_map(name_of).collect();
    let class = &agent.pool.storage.storage_class_name;
    let is_free = |volume: &&PersistentVolume| {
        phase(volume) == Some("Available")
            && claimant(volume).is_none()
            && fits(volume, class, &agent.machine_name, machine)
    };
    let unclaimed = observed.volumes.iter().filter(|(name, _)| !asked_for.contains(name));
    unclaimed.map(|(_, volume)| volume).filter(is_free).collect()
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
    let Some(volume) = name_of(claim).and_then(|name| context.observed.volumes.get(name)) else {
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

/// Undoes [`retention::retain`], but never while the volume is released: its provisioner would wipe it.
pub(super) fn restore_policies(Context { cluster, observed, .. }: &Context) -> Vec<Change> {
    let is_ours = |claim: &ObjectReference| observed.claims.values().any(|ours| ours.uid() == claim.uid);
    let is_done_with = |volume: &&PersistentVolume| match claimant(volume) {
        None => phase(volume) == Some("Available"),
        Some(claim) => phase(volume) == Some("Bound") && !is_ours(claim),
    };
    let done_with = observed.volumes.values().filter(is_done_with);
    done_with
        .filter_map(|volume| retention::release(cluster, volume))
        .collect()
}
