//! How a site's disks are offered as volumes, bound to claims and released.

use k8s_openapi::{api::core::v1::Pod, apimachinery::pkg::apis::meta::v1::Time};
use kube::ResourceExt;
use serde_json::json;

use super::{
    kubernetes::{self, claims_of, is_working, typed},
    site::Site,
};
use crate::{change::digest, cluster::observed::is_bound};

impl Site {
    pub(super) fn offer_disks(&mut self) {
        self.volumes.clear();
        for name in self.disks.keys() {
            let here = json!({ "matchFields": [{ "key": "metadata.name", "operator": "In", "values": [&name[..4]] }] });
            let spec = json!({
                "storageClassName": "local", "accessModes": ["ReadWriteOnce"], "persistentVolumeReclaimPolicy": "Retain",
                "nodeAffinity": { "required": { "nodeSelectorTerms": [here] } },
            });
            let volume = json!({ "metadata": { "name": name }, "spec": spec, "status": { "phase": "Available" } });
            kubernetes::store(&mut self.volumes, typed(volume));
        }
    }

    pub(super) fn disk_of(&self, claim: &str) -> Option<String> {
        let claim = self.world.observed.claims.get(claim).filter(|claim| is_bound(claim))?;
        claim.spec.as_ref()?.volume_name.clone()
    }

    pub(super) fn bind(&mut self, claim: &str, volume: &str) {
        let claim = self.world.observed.claims.get_mut(claim).unwrap();
        claim.spec.as_mut().unwrap().volume_name = Some(volume.into());
        claim.status = typed(json!({ "phase": "Bound" }));
        let claimant = json!({ "namespace": "ns", "name": claim.name_any(), "uid": claim.uid() });
        self.volumes.get_mut(volume).unwrap().spec.as_mut().unwrap().claim_ref = typed(claimant);
    }

    fn is_free(&self, volume: &str) -> bool {
        self.volumes[volume].spec.as_ref().unwrap().claim_ref.is_none()
    }

    pub(super) fn run_volume_controller(&mut self) {
        let now = self.world.observed.now;
        for claim in self.world.observed.claims.values_mut() {
            claim.metadata.creation_timestamp.get_or_insert(Time(now));
        }
        for (name, claim) in self.world.observed.claims.clone() {
            if let Some(volume) = claim.spec.unwrap().volume_name.filter(|volume| self.is_free(volume)) {
                self.bind(&name, &volume);
            }
        }
        let claims = &self.world.observed.claims;
        for volume in self.volumes.values_mut() {
            let phase = match &volume.spec.as_ref().unwrap().claim_ref {
                None => "Available",
                Some(claimant) if claims.values().any(|claim| claim.uid() == claimant.uid) => "Bound",
                Some(_) => "Released",
            };
            let policy = volume
                .spec
                .as_ref()
                .unwrap()
                .persistent_volume_reclaim_policy
                .as_deref();
            assert!(
                phase != "Released" || policy == Some("Retain"),
                "{} is wiped",
                volume.name_any()
            );
            volume.status = typed(json!({ "phase": phase }));
        }
    }

    /// To a working machine that the pod may run on, and that has a disk for each of its claims.
    pub(super) fn schedule(&mut self, pod: &Pod) -> Option<String> {
        let observed = &self.world.observed;
        let affinity = json!(pod.spec.as_ref()?.affinity).to_string();
        let mut machines: Vec<_> = observed.machines.keys().cloned().collect();
        machines.retain(|machine| affinity.contains(machine) && is_working(observed, machine));
        machines.retain(|machine| !self.tainted.contains(machine) || pod.name_any().contains("catalog"));
        machines.sort_by_key(|machine| digest(&(machine, self.ticks)));

        let mut unbound = Vec::new();
        for claim in claims_of(pod) {
            observed
                .claims
                .get(claim)
                .filter(|claim| claim.metadata.deletion_timestamp.is_none())?;
            match self.disk_of(claim) {
                Some(disk) => machines.retain(|machine| disk.starts_with(machine)),
                None => unbound.push(claim),
            }
        }
        for machine in machines {
            let mut free: Vec<_> = self.volumes.keys().cloned().collect();
            free.retain(|volume| volume.starts_with(&machine) && self.is_free(volume));
            free.sort_by_key(|volume| digest(&(volume, self.ticks)));
            if free.len() >= unbound.len() {
                for (claim, volume) in unbound.iter().zip(free) {
                    self.bind(claim, &volume);
                }
                return Some(machine);
            }
        }
        None
    }
}
