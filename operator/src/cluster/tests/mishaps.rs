//! What else may be wrong while the catalogue is blank or lost, and must cost no data.

use k8s_openapi::api::core::v1::PersistentVolumeSpec;
use kube::ResourceExt;

use super::{
    recovery::{NONE, assert_recovered, assert_says, chunks, member_machine, running, set_recover},
    site::{Disk, Fault, Site},
    world::ALL_STEPS,
};
use crate::{
    cluster::{manifest::agent, plan::Step},
    report::ConditionType,
};

/// In ticks: longer than any wait.
pub(super) const LONG: usize = 70;

fn spec<'a>(site: &'a mut Site, volume: &str) -> &'a mut PersistentVolumeSpec {
    site.volumes.get_mut(volume).unwrap().spec.as_mut().unwrap()
}

fn free(site: &Site) -> Vec<String> {
    let mut volumes = site.volumes.clone();
    volumes.retain(|_, volume| volume.spec.as_ref().unwrap().claim_ref.is_none());
    volumes.into_keys().collect()
}

pub(super) fn steps(site: &Site) -> Vec<Step> {
    site.fillings.iter().map(|(step, _)| step.clone()).collect()
}

/// The namespace was deleted, and the new claims are bound. Returns a volume that none of them got.
fn reinstalled() -> (Site, String) {
    let mut site = running(2);
    site.delete_namespace();
    site.offer_disks();
    site.settle();
    let spare = free(&site).remove(0);
    (site, spare)
}

#[test]
fn a_cluster_that_is_made_again_with_the_field_keeps_an_etcd_that_is_slow_to_start() {
    for was_down_before in [false, true] {
        let mut site = running(2);
        let folder = site.folder.clone();
        let slow = [0, 1].map(|slot| member_machine(&site, slot));
        for machine in &slow {
            site.world.machine(machine).ready = false;
        }
        if was_down_before {
            site.settle();
        }

        site.world.cluster.metadata.uid = Some("another".into());
        site.world.observed.workloads.clear();
        site.world.observed.pods.clear();
        site.world.observed.services.clear();
        site.world.observed.config_maps.clear();
        site.world.observed.slices.clear();
        site.world.observed.budgets.clear();
        set_recover(&mut site, true);
        assert_says(&site, ConditionType::CatalogHealthy, "NoQuorum", "recover to false");

        for machine in &slow {
            site.world.machine(machine).ready = true;
        }
        site.settle();
        assert_eq!(site.folder, folder);
        assert_eq!(site.world.problems(), NONE);
    }
}

#[test]
fn an_etcd_that_may_have_no_archive_is_not_given_up() {
    let mut site = Site::new(2);
    site.world.control.archive.age_seconds = None;
    site.settle();
    let folder = site.folder.clone();
    for machine in [0, 1].map(|slot| member_machine(&site, slot)) {
        site.world.machine(&machine).ready = false;
    }
    site.settle();
    set_recover(&mut site, true);
    assert_says(
        &site,
        ConditionType::CatalogHealthy,
        "NoQuorum",
        "never seen to have an archive",
    );
    assert_eq!(site.folder, folder);
}

#[test]
fn etcd_starts_afresh_on_other_disks_if_its_own_are_dead_and_keeps_their_claims() {
    for dead in [2, 1] {
        let mut site = running(3);
        for slot in 0..2 {
            let disk = site.disk_of(&format!("main-catalog-{slot}")).unwrap();
            let disk = site.disks.get_mut(&disk).unwrap();
            disk.etcd_folders.clear();
            disk.fault = (slot < dead).then_some(Fault::Unmountable);
        }
        let claims = site.world.observed.claims.len();
        site.settle();
        set_recover(&mut site, true);
        site.run(LONG);
        site.settle();

        assert_recovered(&site, &chunks(&site));
        assert_eq!(site.world.problems(), NONE);
        assert_eq!(site.world.observed.claims.len(), claims + dead);
    }
}

#[test]
fn a_disk_that_cannot_be_read_or_mounted_is_kept_and_named_and_holds_up_no_other() {
    for fault in [Fault::Unreadable, Fault::Unmountable] {
        let (mut site, spare) = reinstalled();
        site.disks.get_mut(&spare).unwrap().chunks = None;
        let others = chunks(&site);
        let disk = site.disks.get_mut(&spare).unwrap();
        disk.chunks = Some("hidden".into());
        disk.fault = Some(fault);
        set_recover(&mut site, true);
        site.run(if fault == Fault::Unmountable { LONG } else { 0 });
        assert_recovered(&site, &others);

        let claim = spec(&mut site, &spare).claim_ref.clone().unwrap().name.unwrap();
        assert_says(&site, ConditionType::Searched, "DiskUnreadable", &claim);
        site.disks.get_mut(&spare).unwrap().fault = None;
        let claim = site.world.observed.claims.get_mut(&claim).unwrap();
        claim
            .annotations_mut()
            .insert("reweave.io/holds".into(), "chunks".into());
        site.settle();
        assert!(site.served_chunks().contains("hidden"));
        assert_eq!(site.world.problems(), NONE);
    }
}

#[test]
fn an_empty_disk_is_kept_while_chunks_are_missing() {
    let (mut site, spare) = reinstalled();
    site.disks.insert(spare.clone(), Disk::default());
    site.world.control.status.stripes.degraded = 1;
    set_recover(&mut site, true);
    assert_eq!(steps(&site), [Step::Recover]);
    assert!(!free(&site).contains(&spare));

    site.world.control.status.stripes.degraded = 0;
    site.settle();
    assert!(free(&site).contains(&spare));
}

#[test]
fn somebody_elses_volume_cannot_be_wiped_and_is_given_back_as_it_was() {
    for max_steps in [ALL_STEPS, 1] {
        let (mut site, spare) = reinstalled();
        site.max_steps = max_steps;
        site.disks.get_mut(&spare).unwrap().fault = Some(Fault::Foreign);
        spec(&mut site, &spare).persistent_volume_reclaim_policy = Some("Delete".into());
        let before = spec(&mut site, &spare).clone();
        set_recover(&mut site, true);

        assert_eq!(steps(&site), [Step::Recover]);
        assert_eq!(*spec(&mut site, &spare), before);
        assert!(site.volumes[&spare].annotations().is_empty());
    }
}

#[test]
fn asking_for_a_recovery_makes_no_new_cluster_beside_traces_of_an_old_one() {
    let before = running(2);
    for trace in ["unreadable disks", "etcd's data", "claims that have served"] {
        let mut site = before.clone();
        let keeps_claims = trace == "claims that have served";
        for disk in site.disks.values_mut() {
            if disk.chunks.take().is_some() && trace == "unreadable disks" {
                disk.fault = Some(Fault::Unreadable);
            }
            if trace != "etcd's data" {
                disk.etcd_folders.clear();
            }
        }
        if keeps_claims {
            site.world.observed.control = None;
            site.world.observed.pods.retain(|name, _| name.contains("catalog"));
            site.over_quota = site.world.observed.workloads.keys().cloned().collect();
            site.settle();
            site.over_quota.clear();
        } else {
            site.delete_namespace();
            site.offer_disks();
        }
        set_recover(&mut site, true);
        assert_eq!(site.fillings, [], "{trace}");
        assert_says(&site, ConditionType::Ready, "CatalogLost", "no disk of chunks");
    }
}

#[test]
fn the_wait_for_offers_counts_from_the_last_one() {
    let mut site = running(2);
    let chunks = chunks(&site);
    site.delete_namespace();
    // With no spares, each volume goes to a claim that has long waited for it.
    site.disks.retain(|_, disk| *disk != Disk::default());
    site.volumes.retain(|name, _| site.disks.contains_key(name));
    let (released, etcds): (Vec<_>, Vec<_>) = site
        .disks
        .keys()
        .cloned()
        .partition(|name| site.disks[name].chunks.is_some());
    for name in &etcds {
        spec(&mut site, name).claim_ref = None;
    }
    for name in &released {
        spec(&mut site, name).claim_ref.as_mut().unwrap().uid = Some("earlier".into());
    }
    set_recover(&mut site, true);
    site.run(18);

    for name in &released {
        assert_eq!(site.fillings, []);
        spec(&mut site, name).claim_ref = None;
        site.run(10);
    }
    site.settle();
    assert_recovered(&site, &chunks);
}

#[test]
fn an_agent_that_gets_no_pod_is_waited_for_but_not_for_ever() {
    let (mut site, _) = reinstalled();
    let workload = agent::workload_name(&site.world.cluster, "r1n1");
    site.world.observed.pods.remove(&format!("{workload}-0"));
    site.over_quota.insert(workload);
    site.run(LONG);

    set_recover(&mut site, true);
    assert_says(&site, ConditionType::Ready, "Recovering", "r1n1");
    site.run(LONG);
    assert_eq!(steps(&site), [Step::Recover]);
}
