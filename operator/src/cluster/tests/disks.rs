//! Pools, and disks that come, grow, fail and go one by one.

use std::time::Duration;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::{
    kubernetes::{flag, typed},
    site::{Disk, Fault, Site},
    stories::{NONE, members_up},
};
use crate::{
    api::{DeletionPolicy, Level},
    cluster::{
        disks,
        manifest::agent,
        observed::{Class, is_lost},
        own_disks,
        plan::Step,
    },
    report::ConditionType,
};

/// Of a class whose volumes are made by hand.
pub(super) fn site(disks: usize, volumes_per_node: u8) -> Site {
    let mut site = Site::new(disks);
    site.world.cluster.spec.storage.volumes_per_node = volumes_per_node;
    site.world.observed.classes.get_mut("local").unwrap().is_static = true;
    site
}

fn workload(site: &Site, machine: &str) -> String {
    agent::workload_name(&site.world.cluster, machine)
}

pub(super) fn claim<'a>(site: &'a mut Site, machine: &str, number: usize) -> &'a mut PersistentVolumeClaim {
    let name = agent::claim_name(&workload(site, machine), number);
    site.world.observed.claims.get_mut(&name).unwrap()
}

pub(super) fn served(site: &Site, machine: &str) -> Vec<String> {
    let workload = workload(site, machine);
    assert!(site.world.serves(&workload), "{machine} does not serve");
    flag(site.world.observed.pod(&workload).unwrap(), "--volume")
        .map(String::from)
        .collect()
}

pub(super) fn message(site: &Site, kind: ConditionType) -> String {
    site.world.plan().finding(kind).unwrap().message.clone()
}

pub(super) fn add_disk(site: &mut Site, name: &str) {
    let before = site.volumes.clone();
    site.disks.insert(name.into(), Disk::default());
    site.offer_disks();
    site.volumes.extend(before);
}

fn with_policy(site: &Site, policy: &str) -> usize {
    let policies = site
        .volumes
        .values()
        .map(|volume| json!(volume.spec)["persistentVolumeReclaimPolicy"].clone());
    policies.filter(|found| found == policy).count()
}

#[test]
fn volumes_with_data_are_retained_until_they_are_emptied_or_to_be_destroyed() {
    let mut site = site(2, 1);
    for volume in site.volumes.values_mut() {
        volume.spec.as_mut().unwrap().persistent_volume_reclaim_policy = Some("Delete".into());
    }
    site.settle();
    assert_eq!(with_policy(&site, "Retain"), 8 + 3);

    site.world.machine("r4n2").labels.remove("storage");
    site.settle();
    assert_eq!(with_policy(&site, "Retain"), 7 + 3);
    site.world.machine("r4n2").labels.insert("storage".into(), "yes".into());
    site.settle();
    assert_eq!(with_policy(&site, "Retain"), 8 + 3);

    site.world.cluster.spec.deletion_policy = DeletionPolicy::Destroy;
    site.settle();
    assert_eq!(with_policy(&site, "Retain"), 0);
}

#[test]
fn a_disk_that_cannot_be_mounted_is_left_out_unless_none_can() {
    let mut site = site(3, 2);
    site.settle();
    let fail = |site: &mut Site, machine: &str, number: usize, fault| {
        let name = claim(site, machine, number).name_any();
        let disk = site.disk_of(&name).unwrap();
        site.disks.get_mut(&disk).unwrap().fault = fault;
    };
    for (machine, number) in [("r1n1", 0), ("r2n1", 0), ("r2n1", 1)] {
        fail(&mut site, machine, number, Some(Fault::Unmountable));
    }
    site.settle();
    assert_eq!(served(&site, "r1n1"), ["/volume-1"]);
    assert!(message(&site, ConditionType::DisksReady).contains("r1n1 cannot be mounted"));
    assert_eq!(
        json!(site.world.observed.claims)
            .to_string()
            .matches(own_disks::UNMOUNTABLE)
            .count(),
        1
    );

    for (machine, number) in [("r1n1", 0), ("r2n1", 0), ("r2n1", 1)] {
        fail(&mut site, machine, number, None);
    }
    claim(&mut site, "r1n1", 0)
        .annotations_mut()
        .remove(own_disks::UNMOUNTABLE);
    site.settle();
    assert_eq!((served(&site, "r1n1").len(), site.world.problems()), (2, vec![]));
}

#[test]
fn etcd_takes_volumes_that_no_agent_needs_or_a_condition_names_those_that_are_missing() {
    let mut spare = site(1, 1);
    for name in ["r2n2-1", "r3n1-1", "r4n2-1"] {
        add_disk(&mut spare, name);
    }
    spare.settle();
    assert_eq!(members_up(&spare.world), ["r2n2", "r3n1", "r4n2"]);
    assert_eq!(spare.world.problems(), NONE);

    let mut short = site(1, 1);
    short.run(4);
    for machine in members_up(&short.world) {
        assert!(message(&short, ConditionType::DisksReady).contains(&format!("1 of class local and 1Gi on {machine}")));
        add_disk(&mut short, &format!("{machine}-1"));
    }
    short.settle();
    assert_eq!(short.world.problems(), NONE);

    let mut none = site(0, 1);
    none.run(2);
    assert!(message(&none, ConditionType::CatalogHealthy).contains("lacks a PersistentVolume"));
}

#[test]
fn a_silent_member_is_not_given_up_for_one_that_would_have_no_volume() {
    let mut site = site(1, 1);
    for name in ["r1n1-1", "r2n1-1", "r3n1-1"] {
        add_disk(&mut site, name);
    }
    site.settle();
    let members = site.world.members.clone();
    site.world.machine("r1n1").ready = false;
    site.settle();
    site.world.observed.now += Duration::from_secs(900);
    site.settle();
    assert_eq!(site.world.members[0].id, members[0].id);

    site.world.machine("r1n1").ready = true;
    site.settle();
    assert_eq!(site.world.problems(), NONE);
}

#[test]
fn with_no_volume_for_the_next_a_removed_members_claim_stays_unless_it_crashed() {
    for (restarts, stays) in [(0, true), (3, false)] {
        let mut site = site(1, 1);
        for name in ["r1n1-1", "r2n1-1", "r3n1-1"] {
            add_disk(&mut site, name);
        }
        site.settle();
        site.take(Step::RemoveMember(site.world.members[0].id));
        site.world.run_servers();
        let pod = site.world.observed.pods.get_mut("main-catalog-0-0").unwrap();
        pod.status.as_mut().unwrap().container_statuses = typed(json!([{ "restartCount": restarts }]));

        for step in site.world.plan().steps {
            site.take(step);
        }
        let claim = site.world.observed.claims.get("main-catalog-0");
        assert_eq!(claim.is_some_and(|claim| !is_lost(claim)), stays);
    }
}

#[test]
fn a_disk_that_is_a_failure_domain_retires_with_its_agent() {
    let mut site = site(3, 2);
    site.world.cluster.spec.failure_domain = Level::Volume;
    site.settle();
    let has_joined = |site: &Site| ["r1n1-v0", "r1n1-v1"].map(|node| site.world.control.locations.contains_key(node));

    let marks = claim(&mut site, "r1n1-v0", 0).annotations_mut();
    marks.insert(own_disks::RETIRE.into(), "true".into());
    assert!(message(&site, ConditionType::DisksReady).contains("r1n1-v0 retires"));
    site.settle();
    assert_eq!((has_joined(&site), site.world.problems()), ([false, true], vec![]));
    assert!(own_disks::is_emptied(claim(&mut site, "r1n1-v0", 0)));

    claim(&mut site, "r1n1-v0", 0)
        .annotations_mut()
        .remove(own_disks::RETIRE);
    site.settle();
    assert_eq!((has_joined(&site), site.world.problems()), ([true, true], vec![]));
}

#[test]
fn a_pool_has_its_own_disks_and_an_agent_serves_while_it_lacks_an_added_one() {
    let mut site = site(2, 1);
    site.settle();
    let untouched = json!(site.world.observed.workloads[&workload(&site, "r3n1")]);
    let storage = json!({ "storageClassName": "local", "size": "2Gi", "volumesPerNode": 3 });
    site.world.cluster.spec.pools =
        typed(json!([{ "name": "big", "nodeSelector": { "big": "yes" }, "storage": storage }]));
    site.world.machine("r4n1").labels.insert("big".into(), "yes".into());
    site.settle();
    assert_eq!(
        (served(&site, "r4n1").len(), site.world.problems()),
        (2, vec!["VolumeMissing"])
    );

    add_disk(&mut site, "r4n1-2");
    site.settle();
    assert_eq!((served(&site, "r4n1").len(), site.world.problems()), (3, vec![]));
    assert_eq!(
        json!(claim(&mut site, "r4n1", 2).spec)["resources"]["requests"]["storage"],
        "2Gi"
    );
    assert_eq!(
        json!(site.world.observed.workloads[&workload(&site, "r3n1")]),
        untouched
    );

    // A pool that is deleted from the spec takes no disk from its nodes before they are empty.
    site.world.cluster.spec.pools.clear();
    site.settle();
    assert_eq!(
        (served(&site, "r4n1").len(), site.world.problems()),
        (3, vec!["Retiring"])
    );
}

#[test]
fn a_disk_is_unmounted_only_once_it_is_empty_and_the_last_one_never() {
    let mut site = site(3, 2);
    site.settle();
    let ask = |site: &mut Site, number, value: &str| {
        claim(site, "r1n1", number)
            .annotations_mut()
            .insert(own_disks::RETIRE.into(), value.into());
        site.settle();
    };
    let retiring = |site: &Site| {
        site.world
            .control
            .disks
            .values()
            .flatten()
            .filter(|disk| disk.is_retiring)
            .count()
    };
    ask(&mut site, 0, "true");
    assert_eq!((served(&site, "r1n1").len(), retiring(&site)), (2, 1));
    ask(&mut site, 0, "false");
    assert_eq!((retiring(&site), site.world.problems()), (0, vec![]));

    ask(&mut site, 0, "true");
    site.world.control.disks.get_mut("r1n1").unwrap()[0].need = None;
    site.settle();
    assert_eq!(
        (served(&site, "r1n1"), site.world.problems()),
        (vec!["/volume-1".into()], vec![])
    );

    ask(&mut site, 1, "true");
    assert_eq!(retiring(&site), 0);
    assert!(message(&site, ConditionType::DisksReady).contains("no other disk"));
}

#[test]
fn claims_grow_with_the_size_where_the_class_allows_and_never_shrink() {
    for (can_grow, size, wanted) in [(true, "30Gi", "30Gi"), (false, "30Gi", "1Gi"), (true, "5Mi", "1Gi")] {
        let mut site = site(2, 1);
        site.world.cluster.spec.catalog.size = "1Gi".into();
        site.settle();
        let class = Class {
            is_static: true,
            can_grow,
        };
        site.world.observed.classes.insert("local".into(), class);
        site.world.cluster.spec.storage.size = size.into();
        site.world.cluster.spec.catalog.size = size.into();
        site.settle();

        let asked =
            |claim: &PersistentVolumeClaim| -> Value { json!(claim.spec)["resources"]["requests"]["storage"].clone() };
        assert!(site.world.observed.claims.values().all(|claim| asked(claim) == wanted));
        assert_eq!(
            agents_with_limit(&site, if size == "30Gi" { 30 << 30 } else { 1 << 30 }),
            8
        );
    }
}

fn agents_with_limit(site: &Site, bytes: u64) -> usize {
    let limit = json!({ "name": "REWEAVE_VOLUME_LIMIT", "value": bytes.to_string() }).to_string();
    json!(site.world.observed.pods).to_string().matches(&limit).count()
}

#[test]
fn a_claim_from_before_there_was_a_limit_may_be_filled_to_its_capacity() {
    let mut site = site(2, 1);
    site.settle();
    for machine in ["r1n1", "r1n2"] {
        claim(&mut site, machine, 0).status = typed(json!({ "phase": "Bound", "capacity": { "storage": "4Ti" } }));
    }
    claim(&mut site, "r1n1", 0).annotations_mut().remove(disks::LIMITED);
    site.settle();
    assert_eq!([4 << 40, 1 << 30].map(|bytes| agents_with_limit(&site, bytes)), [1, 7]);
}
