//! The plans, over whole stories.

mod manifests;
mod world;

use std::{collections::BTreeSet, sync::Arc};

use serde_json::{Value, json};
use world::{World, typed};

use super::{
    manifest::agent,
    pods::{is_ready, node_of},
    turn::{AgentState, Turn},
};

const ALL_STEPS: usize = usize::MAX;

fn running() -> World {
    let mut world = World::new();
    world.settle(ALL_STEPS, |_| {});
    world
}

fn reasons(world: &World) -> Vec<&'static str> {
    world
        .plan()
        .findings
        .iter()
        .filter(|finding| !finding.holds)
        .map(|finding| finding.reason)
        .collect()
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
    let serves = |node: &&String| {
        world
            .observed
            .pod(&agent::workload_name(&world.cluster, node))
            .is_some_and(is_ready)
    };
    world
        .observed
        .machines
        .keys()
        .filter(|node| !serves(node))
        .map(|node| node[..2].to_owned())
        .collect()
}

fn members_up(world: &World) -> Vec<String> {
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
            world.settle(max_steps, |world| {
                assert!(racks_down(world).len() <= 1 && members_up(world).len() >= 2)
            });
            assert_eq!((reasons(&world), members_up(&world).len()), (vec![], 3));
            objects(&world)
        });
        assert_eq!(steady, restarted);
    }
}

#[test]
fn a_broken_image_stops_at_one_rack_or_member_and_costs_no_claim() {
    let (mut world, settled) = (running(), objects(&running()));
    for image in [Some("broken".to_owned()), None] {
        (world.cluster.spec.image, world.cluster.spec.catalog.image) = (image.clone(), image.clone());
        world.settle(ALL_STEPS, |world| {
            assert!(racks_down(world).len() <= 1 && members_up(world).len() >= 2)
        });
        assert_eq!(reasons(&world).contains(&"Upgrading"), image.is_some());
    }
    assert_eq!(objects(&world), settled);
}

#[test]
fn an_upgrade_waits_for_a_rack_that_is_down_and_no_member_is_replaced_without_the_other_two() {
    let mut world = running();
    ["r1n1", "r2n1"]
        .iter()
        .for_each(|node| world.machine(node).ready = false);
    world.cluster.spec.image = Some("next".into());
    world.observed.claims.get_mut("main-catalog-0").unwrap().status = typed(json!({ "phase": "Lost" }));
    world.settle(ALL_STEPS, |world| {
        assert!(racks_down(world).len() <= 2 && world.observed.claims.len() == 15)
    });
    assert!(reasons(&world).contains(&"NoQuorum"));
}

#[test]
fn the_objects_of_an_earlier_cluster_with_the_same_name_are_not_adopted_but_its_claims_are() {
    let mut world = running();
    let claims = json!(world.observed.claims);
    world.cluster.metadata.uid = Some("2".into());
    assert!(world.plan().steps.is_empty() && reasons(&world).contains(&"EarlierClusterRemains"));
    let observed = &mut world.observed;
    (
        observed.workloads,
        observed.services,
        observed.config_maps,
        observed.budgets,
    ) = Default::default();
    world.settle(ALL_STEPS, |_| {});
    assert_eq!((reasons(&world), json!(world.observed.claims)), (vec![], claims));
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
            assert!(reasons(&world).contains(&reason), "{reason}: {:?}", reasons(&world));
            assert_eq!(state(&world), before, "{reason}");
        }
    }
}

#[test]
fn a_changed_secret_restarts_the_agents_and_a_lost_one_is_not_made_again() {
    let (mut world, mut restarted) = (running(), BTreeSet::new());
    let root = world.observed.secrets.get_mut("main-root").unwrap();
    root.data
        .as_mut()
        .unwrap()
        .values_mut()
        .for_each(|value| value.0.push(b'y'));
    world.settle(ALL_STEPS, |world| {
        assert!(racks_down(world).len() <= 1);
        restarted.extend(racks_down(world));
    });
    assert_eq!(restarted.len(), 4);
    world.observed.secrets.remove("main-root");
    assert!(reasons(&world).contains(&"SecretMissing"));
    assert!(
        super::secrets::changes(&world.cluster, &world.observed)
            .unwrap()
            .is_empty()
    );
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
    assert!(world.plan().steps.is_empty() && reasons(&world).contains(&"CatalogSuperseded"));
}

#[test]
fn a_member_that_is_replaced_tries_another_domain() {
    let mut world = running();
    world.observed.claims.get_mut("main-catalog-0").unwrap().status = typed(json!({ "phase": "Lost" }));
    world.settle(ALL_STEPS, |_| {});
    assert_eq!(members_up(&world), ["r4n1", "r2n1", "r3n1"]);
}

#[test]
fn a_silent_member_is_replaced_only_after_ten_minutes() {
    let mut world = running();
    world.machine("r1n1").ready = false;
    for (minutes, members) in [(0, 2), (9, 2), (1, 3)] {
        world.observed.now += std::time::Duration::from_secs(60 * minutes);
        world.settle(ALL_STEPS, |_| {});
        assert_eq!(members_up(&world).len(), members);
    }
}

#[test]
fn the_turn_goes_to_a_disrupted_domain_only_while_the_stripes_can_spare_it() {
    let decide = |flags: [&str; 3]| {
        let state = |(domain, flags): (&'static str, &str)| AgentState {
            domain,
            disrupted: flags.contains("down"),
            spare: !flags.contains("needed"),
            wanted: flags.contains("wanted"),
        };
        match Turn::decide(&["a", "b", "c"].into_iter().zip(flags).map(state).collect::<Vec<_>>()) {
            Turn::Anyone => "anyone",
            Turn::Domain(domain) => domain,
            Turn::Nobody(problem) => problem.reason.into(),
        }
    };
    assert_eq!(decide(["", "", ""]), "anyone");
    assert_eq!(decide(["wanted", "down", ""]), "b");
    assert_eq!(decide(["wanted needed", "", "wanted"]), "c");
    assert_eq!(decide(["down needed", "wanted", ""]), "RedundancyLow");
    assert_eq!(decide(["down", "down", ""]), "SeveralDomainsDown");
}
