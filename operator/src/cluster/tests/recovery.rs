//! A first install, and each way to lose the catalogue.

use std::collections::BTreeSet;

use kube::ResourceExt;
use serde_json::json;

use reweave_catalog::records::Format;

use super::{
    kubernetes::typed,
    site::{Disk, Site},
    world::ALL_STEPS,
};
use crate::{
    change::digest,
    cluster::{disks, plan::Step, pods::node_of},
    report::{ConditionType, Finding},
};

pub(super) const NONE: [&str; 0] = [];

pub(super) fn running(disks: usize) -> Site {
    let mut site = Site::new(disks);
    site.settle();
    assert_eq!(site.world.problems(), NONE);
    site.fillings.clear();
    site
}

pub(super) fn finding(site: &Site, kind: ConditionType) -> Option<Finding> {
    site.world
        .plan()
        .findings
        .into_iter()
        .find(|finding| finding.kind == kind)
}

pub(super) fn chunks(site: &Site) -> BTreeSet<String> {
    site.disks.values().filter_map(|disk| disk.chunks.clone()).collect()
}

pub(super) fn member_machine(site: &Site, slot: usize) -> String {
    let pod = site.world.observed.pod(&format!("main-catalog-{slot}"));
    pod.and_then(node_of).unwrap().clone()
}

pub(super) fn set_recover(site: &mut Site, recover: bool) {
    site.world.cluster.spec.catalog.recover = recover;
    site.settle();
}

pub(super) fn assert_says(site: &Site, kind: ConditionType, reason: &str, words: &str) {
    let finding = finding(site, kind).unwrap();
    assert!(
        finding.reason == reason && finding.message.contains(words),
        "{finding:?}"
    );
}

/// It has recovered once, with all these volumes in sight, and still serves them.
pub(super) fn assert_recovered(site: &Site, chunks: &BTreeSet<String>) {
    assert_eq!(
        site.fillings,
        [(Step::Recover, chunks.clone())],
        "{:?}",
        site.world.plan().findings
    );
    assert!(site.served_chunks().is_superset(chunks));
    assert!(finding(site, ConditionType::Ready).unwrap().holds);
}

#[test]
fn a_first_install_needs_no_help_and_the_field_does_it_no_harm() {
    for recover in [false, true] {
        let mut site = Site::new(3);
        site.world.cluster.spec.catalog.recover = recover;
        site.settle();

        assert_eq!(site.fillings, [(Step::Establish(Format::NEWEST), BTreeSet::new())]);
        assert_eq!(site.world.problems(), NONE);
        assert_eq!(finding(&site, ConditionType::Recovered), None);
        assert_eq!(site.world.observed.claims.len(), 8 + 3);
        let free = site
            .volumes
            .values()
            .filter(|volume| json!(volume.status)["phase"] == "Available");
        assert_eq!(free.count(), 24 - 8 - 3);
    }
}

#[test]
fn a_first_install_goes_on_without_a_rack_but_not_without_most_nodes() {
    for (away, fillings) in [(&["r4n1", "r4n2"][..], 1), (&["r1n1", "r2n1", "r4n1", "r4n2"], 0)] {
        let mut site = Site::new(2);
        for machine in away {
            site.world.machine(machine).ready = false;
        }
        site.settle();
        assert_eq!(site.fillings.len(), fillings);
    }
}

#[test]
fn a_lost_quorum_is_recovered_from_only_when_the_field_is_set_afterwards() {
    for max_steps in [ALL_STEPS, 1] {
        let mut site = running(2);
        site.max_steps = max_steps;
        set_recover(&mut site, true);
        let claims = site.world.observed.claims.len();
        let first_folder = site.folder.clone();
        let lost = [0, 1].map(|slot| member_machine(&site, slot));
        for machine in &lost {
            site.world.machine(machine).ready = false;
        }

        site.settle();
        assert_says(&site, ConditionType::CatalogHealthy, "NoQuorum", "recover to false");
        set_recover(&mut site, false);
        assert_says(&site, ConditionType::CatalogHealthy, "NoQuorum", "recover to true");
        assert_eq!(site.folder, first_folder);

        let left = site.served_chunks();
        set_recover(&mut site, true);
        assert_recovered(&site, &left);
        assert_eq!(site.world.observed.claims.len(), claims + 2, "no claim is deleted");

        for machine in &lost {
            site.world.machine(machine).ready = true;
        }
        site.settle();
        assert_eq!(site.world.problems(), NONE);
    }
}

#[test]
fn etcd_starts_afresh_on_its_wiped_disks_and_no_agent_restarts() {
    for (wiped, max_steps) in [(2, 1), (3, ALL_STEPS)] {
        let mut site = running(2);
        site.max_steps = max_steps;
        for slot in 0..wiped {
            let disk = site.disk_of(&format!("main-catalog-{slot}")).unwrap();
            site.disks.insert(disk, Disk::default());
        }
        let agents = |site: &Site| {
            let pods = site.world.observed.pods.values();
            let agents = pods.filter(|pod| !pod.name_any().contains("catalog"));
            agents.map(ResourceExt::creation_timestamp).collect::<Vec<_>>()
        };
        let before = agents(&site);
        site.settle();
        assert_says(&site, ConditionType::CatalogHealthy, "NoQuorum", "recover to true");

        set_recover(&mut site, true);
        assert_recovered(&site, &chunks(&site));
        assert_eq!(site.world.problems(), NONE);
        assert_eq!(agents(&site), before);
    }
}

#[test]
fn etcds_deleted_claims_give_no_new_cluster_even_if_its_old_disks_come_back() {
    let mut site = running(2);
    for slot in 0..3 {
        let name = format!("main-catalog-{slot}");
        let disk = site.disk_of(&name).unwrap();
        site.volumes.get_mut(&disk).unwrap().spec.as_mut().unwrap().claim_ref = None;
        site.world.observed.claims.remove(&name);
        site.world.observed.pods.remove(&format!("{name}-0"));
    }
    site.settle();
    assert_says(&site, ConditionType::Ready, "CatalogLost", "spec.catalog.recover");

    set_recover(&mut site, true);
    assert_recovered(&site, &chunks(&site));
    assert_eq!(site.world.problems(), NONE);
}

/// The namespace is deleted, a rack is destroyed, and the other disks come back in another order.
fn lose_namespace(site: &mut Site, seed: usize, has_spares: bool) {
    site.delete_namespace();
    site.disks
        .retain(|name, disk| !name.starts_with("r4") && (has_spares || *disk != Disk::default()));
    let mut contents: Vec<_> = site.disks.values().cloned().enumerate().collect();
    contents.sort_by_key(|(place, _)| digest(&(place, seed)));
    for (disk, (_, content)) in site.disks.values_mut().zip(contents) {
        *disk = content;
    }
    site.offer_disks();
    site.world.machine("r4n1").ready = seed.is_multiple_of(3);
    site.world.machine("r4n2").ready = false;
}

#[test]
fn after_a_deleted_namespace_every_disk_of_chunks_is_served_wherever_it_went() {
    let before = running(2);
    let mut shared_with_etcd = 0;
    let mut left_out = 0;
    let mut claimed = 0;
    for seed in 0..8 {
        let mut site = before.clone();
        site.max_steps = if seed < 2 { 1 } else { ALL_STEPS };
        lose_namespace(&mut site, seed, seed % 2 == 0);
        let chunks = chunks(&site);
        site.settle();
        assert_says(&site, ConditionType::Recovered, "CatalogLost", "spec.catalog.recover");
        assert_eq!(site.fillings, []);

        set_recover(&mut site, true);
        assert_recovered(&site, &chunks);
        assert!(finding(&site, ConditionType::UpToDate).unwrap().holds);
        set_recover(&mut site, false);
        assert_recovered(&site, &chunks);

        for (name, claim) in &site.world.observed.claims {
            shared_with_etcd += usize::from(name.contains("catalog") && disks::may_hold_chunks(claim));
            claimed += usize::from(name.contains("found"));
            left_out += usize::from(name.starts_with("main-r") && !name.contains("r4") && disks::is_untried(claim));
        }
    }
    assert!(
        shared_with_etcd > 0 && left_out > 0 && claimed > 0,
        "{shared_with_etcd} {left_out} {claimed}"
    );
}

#[test]
fn a_member_that_is_replaced_leaves_its_claim_to_the_agent_that_shares_it() {
    let mut site = running(2);
    site.delete_namespace();
    for (name, disk) in &mut site.disks {
        disk.chunks.get_or_insert(name.clone());
    }
    site.offer_disks();
    let chunks = chunks(&site);
    set_recover(&mut site, true);
    assert_recovered(&site, &chunks);

    let machine = member_machine(&site, 0);
    for name in site
        .world
        .observed
        .machines
        .clone()
        .keys()
        .filter(|name| **name != machine)
    {
        site.world.machine(name).labels.insert("etcd".into(), "yes".into());
    }
    site.world.cluster.spec.catalog.node_selector = typed(json!({ "etcd": "yes" }));
    for name in site.disks.clone().keys() {
        site.disks.insert(format!("{name}-new"), Disk::default());
    }
    let bound = site.volumes.clone();
    site.offer_disks();
    site.volumes.extend(bound);
    site.settle();

    assert_ne!(member_machine(&site, 0), machine);
    assert_eq!(site.world.problems(), NONE);
    assert_recovered(&site, &chunks);
}

#[test]
fn no_new_cluster_is_made_on_spare_disks_while_the_old_volumes_are_still_released() {
    let mut site = running(4);
    let chunks = chunks(&site);
    site.delete_namespace();
    let mut released = Vec::new();
    for (name, volume) in &mut site.volumes {
        if let Some(claim) = &mut volume.spec.as_mut().unwrap().claim_ref {
            claim.uid = Some("earlier".into());
            released.push(name.clone());
        }
    }
    for recover in [false, true] {
        set_recover(&mut site, recover);
        assert_says(&site, ConditionType::Recovered, "CatalogLost", "claimRef");
        assert_eq!(site.fillings, []);
    }

    // One at a time, as a user would.
    for name in released {
        site.volumes.get_mut(&name).unwrap().spec.as_mut().unwrap().claim_ref = None;
        site.run(2);
    }
    site.settle();
    assert_recovered(&site, &chunks);
}

#[test]
fn conditions_tell_of_the_archive_a_hold_and_what_a_recovery_reached() {
    let mut site = running(2);
    assert_says(&site, ConditionType::Archived, "Archived", "less than 10 seconds");

    let control = site.world.observed.control.as_mut().unwrap();
    control.archive = typed(json!({ "ageSeconds": 75, "problem": "it is late" }));
    control.hold = Some("it was restored".into());
    site.world.observed.recovered = Some("recovered 7 records".into());
    assert_says(
        &site,
        ConditionType::Archived,
        "ArchiveBehind",
        "75 seconds behind: it is late",
    );
    assert_says(&site, ConditionType::Reclaiming, "Held", "catalog keep");
    assert_says(&site, ConditionType::Recovered, "Recovered", "7 records");

    // Another pod of the operator has only the status to go by.
    site.world.observed.recovered = None;
    let told = json!({
        "type": "Recovered", "status": "True", "reason": "Recovered", "message": "recovered 7 records",
        "lastTransitionTime": "2000-01-01T00:00:00Z",
    });
    site.world.cluster.status = typed(json!({ "conditions": [told] }));
    assert_says(&site, ConditionType::Recovered, "Recovered", "7 records");
}
