//! The plans, over whole stories.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use serde_json::{Value, json};

use super::{
    kubernetes::typed,
    world::{ALL_STEPS, World},
};
use crate::cluster::{
    manifest::agent,
    pods::{is_ready, node_of},
    secrets,
};

pub(super) const NONE: [&str; 0] = [];

pub(super) fn running() -> World {
    let mut world = World::new();
    world.settle(ALL_STEPS, |_| {});
    world
}

fn objects(World { observed, .. }: &World) -> Value {
    json!([
        observed.workloads,
        observed.claims,
        observed.services,
        observed.config_maps,
        observed.budgets
    ])
}

fn racks_down(world: &World) -> BTreeSet<String> {
    let serves = |node: &str| world.serves(&agent::workload_name(&world.cluster, node));
    let down = world.observed.machines.keys().filter(|node| !serves(node));
    down.map(|node| node[..2].to_owned()).collect()
}

pub(super) fn assert_at_most_one_rack_and_member_down(world: &World) {
    assert!(racks_down(world).len() <= 1);
    assert!(members_up(world).len() >= 2);
}

pub(super) fn members_up(world: &World) -> Vec<String> {
    let pods = (0..3).filter_map(|slot| world.observed.pod(&format!("main-catalog-{slot}")));
    pods.filter(|pod| is_ready(pod)).filter_map(node_of).cloned().collect()
}

#[test]
fn an_operator_that_restarts_after_each_write_ends_in_the_same_state() {
    let stories: [fn(&mut World); 5] = [
        |_| {},
        |world| world.cluster.spec.image = Some("next".into()),
        |world| world.cluster.spec.catalog.image = Some("next".into()),
        |world| drop(world.machine("r4n3").labels.remove("storage")),
        |world| drop(Arc::make_mut(&mut world.observed.machines).remove("r1n1")),
    ];
    let founded = [ALL_STEPS, 1].map(|max_steps| {
        let mut world = World::new();
        world.settle(max_steps, |_| {});
        (max_steps, world)
    });
    for story in stories {
        let [steady, restarted] = founded.clone().map(|(max_steps, mut world)| {
            story(&mut world);
            world.settle(max_steps, assert_at_most_one_rack_and_member_down);
            assert_eq!(world.problems(), NONE);
            assert_eq!(members_up(&world).len(), 3);
            objects(&world)
        });
        assert_eq!(steady, restarted);
    }
}

#[test]
fn a_drained_node_stays_while_a_backup_needs_it() {
    let mut world = running();
    let workload = agent::workload_name(&world.cluster, "r4n3");
    world.machine("r4n3").labels.remove("storage");
    world.control.needed.insert("r4n3".into(), "a backup needs it".into());
    world.settle(ALL_STEPS, |world| assert!(world.serves(&workload)));
    let findings = world.plan().findings;
    assert!(findings.iter().any(|finding| finding.message == "a backup needs it"));

    world.control.needed.clear();
    world.settle(ALL_STEPS, |_| {});
    assert!(!world.serves(&workload));
    assert_eq!(world.problems(), NONE);
}

#[test]
fn a_broken_image_stops_at_one_rack_or_member_and_costs_no_claim() {
    let mut world = running();
    let settled = objects(&world);
    for image in [Some("broken".to_owned()), None] {
        world.cluster.spec.image = image.clone();
        world.cluster.spec.catalog.image = image.clone();
        world.settle(ALL_STEPS, assert_at_most_one_rack_and_member_down);
        assert_eq!(world.problems().contains(&"Upgrading"), image.is_some());
    }
    assert_eq!(objects(&world), settled);
}

#[test]
fn an_upgrade_waits_for_a_rack_that_is_down_and_no_member_is_replaced_without_the_other_two() {
    let mut world = running();
    world.machine("r1n1").ready = false;
    world.machine("r2n1").ready = false;
    world.cluster.spec.image = Some("next".into());
    world.observed.claims.get_mut("main-catalog-0").unwrap().status = typed(json!({ "phase": "Lost" }));
    world.settle(ALL_STEPS, |world| {
        assert!(racks_down(world).len() <= 2);
        assert_eq!(world.observed.claims.len(), 15);
    });
    assert!(world.problems().contains(&"NoQuorum"));
}

#[test]
fn the_objects_of_an_earlier_cluster_with_the_same_name_are_not_adopted_but_its_claims_are() {
    let mut world = running();
    let claims = json!(world.observed.claims);
    world.cluster.metadata.uid = Some("2".into());
    assert!(world.plan().steps.is_empty());
    assert!(world.problems().contains(&"EarlierClusterRemains"));

    world.observed.workloads.clear();
    world.observed.services.clear();
    world.observed.config_maps.clear();
    world.observed.slices.clear();
    world.observed.budgets.clear();
    world.settle(ALL_STEPS, |_| {});
    assert_eq!(world.problems(), NONE);
    assert_eq!(json!(world.observed.claims), claims);
}

#[test]
fn a_spec_that_cannot_work_makes_and_deletes_nothing() {
    type Mistake = fn(&mut World);
    let mistakes: [(Mistake, &str); 6] = [
        (
            |world| {
                world.machine("r4n1").labels.insert("storage".into(), "one".into());
                world.cluster.spec.node_selector = typed(json!({ "storage": "one" }));
            },
            "TooFewFailureDomains",
        ),
        (
            |world| world.cluster.spec.code = "rs-12-2".into(),
            "TooFewFailureDomains",
        ),
        (|world| world.cluster.spec.chunk_size = "1".into(), "InvalidSpec"),
        (|world| world.observed.classes.clear(), "StorageClassMissing"),
        (
            |world| world.cluster.spec.node_selector = typed(json!({ "storage": "typo" })),
            "NoNodes",
        ),
        (
            |world| world.cluster.spec.s3.tls_secret = Some("absent".into()),
            "SecretMissing",
        ),
    ];
    for (mistake, reason) in mistakes {
        for mut world in [World::new(), running()] {
            let state = |World { observed, .. }: &World| {
                json!([
                    observed.pods,
                    observed.services,
                    observed.claims.keys().collect::<Vec<_>>()
                ])
            };
            let before = state(&world);
            mistake(&mut world);
            world.settle(ALL_STEPS, |_| {});
            assert!(world.problems().contains(&reason), "{reason}: {:?}", world.problems());
            assert_eq!(state(&world), before, "{reason}");
        }
    }
}

#[test]
fn a_changed_secret_restarts_the_agents_and_a_lost_one_is_not_made_again() {
    let mut world = running();
    let mut restarted = BTreeSet::new();
    let root = world.observed.secrets.get_mut("main-root").unwrap();
    for value in root.data.as_mut().unwrap().values_mut() {
        value.0.push(b'y');
    }
    world.settle(ALL_STEPS, |world| {
        assert!(racks_down(world).len() <= 1);
        restarted.extend(racks_down(world));
    });
    assert_eq!(restarted.len(), 4);
    world.observed.secrets.remove("main-root");
    assert!(world.problems().contains(&"SecretMissing"));
    assert!(secrets::changes(&world.cluster, &world.observed).unwrap().is_empty());
}

#[test]
fn the_previous_root_key_comes_from_the_root_secret_and_half_of_one_is_refused() {
    let mut world = running();
    let set = |world: &mut World, name: &str| {
        let root = world.observed.secrets.get_mut("main-root").unwrap();
        root.data.as_mut().unwrap().insert(name.into(), typed(json!("b2xk")));
    };
    set(&mut world, "REWEAVE_PREVIOUS_ACCESS_KEY");
    assert!(world.problems().contains(&"InvalidSecret"));

    set(&mut world, "REWEAVE_PREVIOUS_SECRET_KEY");
    let keys = secrets::keys(&world.cluster, &world.observed).unwrap().unwrap();
    assert_eq!(keys.keyring.previous().unwrap().secret_key, "old");
}

#[test]
fn holding_the_format_restarts_nothing() {
    let mut world = running();
    world.cluster.spec.hold_format = Some(true);
    assert_eq!(world.plan().steps, []);
}

#[test]
fn an_etcd_that_postgres_has_replaced_is_not_started_again() {
    let mut world = running();
    world.observed.secrets.insert(
        "database".into(),
        typed(json!({ "data": { "uri": "eA==", "ca.crt": "eA==" } })),
    );
    world.cluster.spec.catalog.postgres_secret = Some("database".into());
    world.settle(ALL_STEPS, |_| {});
    world.cluster.spec.catalog.postgres_secret = None;
    assert!(world.plan().steps.is_empty());
    assert!(world.problems().contains(&"CatalogSuperseded"));
}

#[test]
fn a_member_that_is_replaced_tries_another_domain() {
    let mut world = running();
    world.observed.claims.get_mut("main-catalog-0").unwrap().status = typed(json!({ "phase": "Lost" }));
    world.settle(ALL_STEPS, |_| {});
    assert_eq!(members_up(&world), ["r4n1", "r2n1", "r3n1"]);
}

#[test]
fn missing_master_keys_keep_a_new_cluster_waiting_and_hold_up_nothing_in_one_that_runs() {
    let cases = [
        (json!({ "masterKeySecret": "absent" }), "SecretMissing"),
        (json!({ "masterKeySecret": "main-root" }), "InvalidSecret"),
        (
            json!({ "vault": { "url": "https://vault", "secret": "absent" } }),
            "SecretMissing",
        ),
        (
            json!({ "vault": { "url": "https://vault", "secret": "main-tls" } }),
            "InvalidSecret",
        ),
    ];
    for (encryption, reason) in cases {
        let mut new = World::new();
        new.cluster.spec.s3.encryption = typed(encryption.clone());
        assert_eq!(new.plan().steps, []);

        let mut world = running();
        world.cluster.spec.s3.encryption = typed(encryption);
        world.observed.claims.get_mut("main-catalog-0").unwrap().status = typed(json!({ "phase": "Lost" }));
        world.settle(ALL_STEPS, |_| {});
        assert_eq!(members_up(&world).len(), 3);
        assert_eq!(world.problems(), [reason]);
    }
}

#[test]
fn a_silent_member_is_replaced_only_after_ten_minutes() {
    let mut world = running();
    world.machine("r1n1").ready = false;
    for (minutes, members) in [(0, 2), (9, 2), (1, 3)] {
        world.observed.now += Duration::from_secs(60 * minutes);
        world.settle(ALL_STEPS, |_| {});
        assert_eq!(members_up(&world).len(), members);
    }
}

#[test]
fn members_go_to_different_zones_and_a_condition_says_whether_stripes_survive_one() {
    for (zones, problems) in [
        (["a", "a", "b", "c"], &[][..]),
        (["a", "a", "b", "b"], &["TooFewZones"]),
    ] {
        let mut world = World::new();
        let names = Vec::from_iter(world.observed.machines.keys().cloned());
        let zone_of = |node: &str| zones[usize::from(node.as_bytes()[1] - b'1')];
        for name in names {
            let labels = &mut world.machine(&name).labels;
            labels.insert(reweave_placement::ZONE_LABEL.into(), zone_of(&name).into());
        }
        world.settle(ALL_STEPS, |_| {});
        assert_eq!(world.problems(), problems);

        let with_member: BTreeSet<_> = members_up(&world).iter().map(|node| zone_of(node)).collect();
        assert_eq!(with_member, BTreeSet::from(zones));
    }
}
