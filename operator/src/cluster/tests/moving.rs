//! A running cluster whose spec gains a PostgreSQL Secret.

use k8s_openapi::api::core::v1::Pod;
use serde_json::{Value, json};

use super::{
    kubernetes::typed,
    world::{ALL_STEPS, World},
};
use crate::{
    change::to_json,
    cluster::manifest::{agent, catalog, metadata::is_of},
};

fn pods<'a>(world: &'a World, component: &'a str) -> impl Iterator<Item = &'a Pod> {
    world.observed.pods.values().filter(move |pod| is_of(*pod, component))
}

fn agents_with(world: &World, text: &str) -> usize {
    let agents = pods(world, agent::COMPONENT);
    agents.filter(|pod| to_json(pod).to_string().contains(text)).count()
}

fn asked_to_move(secrets: Value) -> World {
    let mut world = World::new();
    world.settle(ALL_STEPS, |_| {});
    world.observed.secrets.append(&mut typed(secrets));
    world.cluster.spec.catalog.postgres_secret = Some("database".into());
    world
}

#[test]
fn no_pod_changes_before_the_switch_and_etcd_outlives_each_agent_that_names_it() {
    for max_steps in [1, ALL_STEPS] {
        let mut world = asked_to_move(json!({ "database": { "data": { "uri": "eA==", "ca.crt": "eA==" } } }));
        world.may_move = false;
        let before = to_json(&world.observed.pods);
        world.settle(max_steps, |_| {});
        assert_eq!(to_json(&world.observed.pods), before);
        assert_eq!(world.problems(), ["MovingCatalog"]);

        world.may_move = true;
        world.settle(max_steps, |world| {
            let members = pods(world, catalog::COMPONENT).count();
            assert!(members == 3 || agents_with(world, "etcd://") == 0);
        });
        assert_eq!(agents_with(&world, "REWEAVE_CATALOG"), 12);
        assert_eq!(pods(&world, catalog::COMPONENT).count(), 0);
        assert!(world.observed.claims.contains_key("main-catalog-0"));
        assert!(world.problems().is_empty());
    }
}

#[test]
fn etcd_stays_in_charge_if_its_workloads_are_deleted_before_the_switch() {
    let mut world = asked_to_move(json!({ "database": { "data": { "uri": "eA==", "ca.crt": "eA==" } } }));
    world.may_move = false;
    world.settle(ALL_STEPS, |_| {});

    world.observed.workloads.clear();
    world.observed.pods.clear();
    world.settle(ALL_STEPS, |world| assert_eq!(agents_with(world, "REWEAVE_CATALOG"), 0));
    assert_eq!(pods(&world, catalog::COMPONENT).count(), 3);
    assert_eq!(world.problems(), ["MovingCatalog"]);
}

#[test]
fn the_authority_of_a_cloudnativepg_secret_is_found_or_named() {
    let metadata = json!({ "name": "database", "labels": { "cnpg.io/cluster": "pg" } });
    let mut world = asked_to_move(json!({ "database": { "metadata": metadata, "data": { "uri": "eA==" } } }));
    world.may_move = false;
    assert!(world.problems().contains(&"SecretMissing"));

    world.may_move = true;
    for name in ["pg-ca", "own-ca"] {
        let authority = typed(json!({ "data": { "ca.crt": "eA==" } }));
        world.observed.secrets.insert(name.into(), authority);
        world.settle(ALL_STEPS, |_| {});
        assert_eq!(agents_with(&world, name), 12);
        assert!(world.problems().is_empty());
        world.cluster.spec.catalog.postgres_ca_secret = Some("own-ca".into());
    }
}
