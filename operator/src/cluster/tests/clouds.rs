//! Machines that are replaced with their disks, or are away for a while.

use std::{sync::Arc, time::Duration};

use kube::ResourceExt;
use serde_json::json;

use super::{
    kubernetes::typed,
    stories::{NONE, members_up, running},
    world::{ALL_STEPS, World},
};
use crate::cluster::{manifest::agent, plan::Step};

fn ephemeral() -> World {
    let mut world = running();
    world.cluster.spec.storage.ephemeral = true;
    world.settle(ALL_STEPS, |_| {});
    world
}

/// As the API server would judge it from the budget.
fn may_evict(world: &World, machine: &str) -> bool {
    let budget = json!(world.observed.budgets["main-agent"].spec);
    let exempt = budget["selector"]["matchExpressions"][0]["values"].as_array();
    let is_exempt = |name: &String| exempt.is_some_and(|names| names.contains(&json!(name)));
    let workloads = world.observed.workloads.keys().filter(|name| !name.contains("catalog"));
    let healthy = workloads.filter(|name| !is_exempt(name) && world.serves(name)).count();
    is_exempt(&agent::workload_name(&world.cluster, machine))
        || healthy as u64 > budget["minAvailable"].as_u64().unwrap()
}

fn assert_no_chunks_are_at_risk(world: &World) {
    let mut nodes = world.control.status.nodes.clone();
    nodes.retain(|node| node.chunks > 0);
    assert!(nodes.iter().filter(|node| node.draining).count() <= 1);
    for node in nodes {
        assert!(!may_evict(world, &node.name), "{} could be evicted", node.name);
        assert!(world.serves(&agent::workload_name(&world.cluster, &node.name)));
    }
}

#[test]
fn a_cordoned_rack_whose_disks_die_is_emptied_one_node_at_a_time_and_leaves_no_claims() {
    let mut world = running();
    world.machine("r4n1").cordoned = true;
    world.settle(ALL_STEPS, |_| {});
    assert!(may_evict(&world, "r4n1"), "with disks that stay, it is a reboot");

    for max_steps in [ALL_STEPS, 1] {
        let mut world = ephemeral();
        let rack = ["r4n1", "r4n2", "r4n3"];
        for machine in rack {
            world.machine(machine).cordoned = true;
        }
        world.settle(max_steps, assert_no_chunks_are_at_risk);
        assert_eq!((world.control.status.nodes.len(), world.observed.claims.len()), (9, 15));

        Arc::make_mut(&mut world.observed.machines).retain(|name, _| !rack.contains(&name.as_str()));
        world.settle(max_steps, assert_no_chunks_are_at_risk);
        assert_eq!((world.problems(), world.observed.claims.len()), (vec![], 12));
    }
}

#[test]
fn a_node_that_the_code_needs_waits_for_its_successor_and_an_uncordon_calls_it_off() {
    let mut world = World::new();
    world.cluster.spec.storage.ephemeral = true;
    Arc::make_mut(&mut world.observed.machines).retain(|name, _| !name.starts_with("r4"));
    world.settle(ALL_STEPS, |_| {});
    let successor = world.machine("r1n2").clone();
    world.machine("r1n2").cordoned = true;
    assert_eq!(world.settle(ALL_STEPS, assert_no_chunks_are_at_risk), []);
    assert_eq!(world.problems(), ["TooFewFailureDomains"]);

    Arc::make_mut(&mut world.observed.machines).insert("r1n4".into(), successor);
    world.settle(ALL_STEPS, |_| {});
    assert!(!world.control.locations.contains_key("r1n2"));

    world.machine("r1n2").cordoned = false;
    world.settle(ALL_STEPS, |_| {});
    assert_eq!((world.problems(), world.control.status.nodes.len()), (vec![], 10));
    assert!(!json!(world.observed.claims).to_string().contains("dies-with"));
}

#[test]
fn of_nodes_that_are_all_cordoned_the_one_with_a_successor_goes_first() {
    let mut world = World::new();
    world.cluster.spec.storage.ephemeral = true;
    Arc::make_mut(&mut world.observed.machines).retain(|name, _| !name.starts_with("r4"));
    world.settle(ALL_STEPS, |_| {});
    let successor = world.machine("r3n1").clone();
    let machines = Arc::make_mut(&mut world.observed.machines);
    machines.values_mut().for_each(|machine| machine.cordoned = true);
    machines.insert("r3n4".into(), successor);
    world.settle(ALL_STEPS, |_| {});
    assert!(!world.control.locations.contains_key("r3n1"));
    assert_eq!(world.control.locations.len(), 9);
}

#[test]
fn the_nodes_of_a_pool_that_is_taken_from_the_spec_drain_as_they_are() {
    let mut world = World::new();
    let storage = json!({ "storageClassName": "local", "size": "1Gi", "ephemeral": true });
    let pool =
        json!({ "name": "a", "nodeSelector": { "a": "yes" }, "storage": storage, "tolerations": [{ "key": "a" }] });
    world.cluster.spec.pools = typed(json!([pool]));
    world.machine("r4n3").labels.remove("storage");
    world.machine("r4n3").labels.insert("a".into(), "yes".into());
    world.settle(ALL_STEPS, |_| {});

    let workload = agent::workload_name(&world.cluster, "r4n3");
    world.cluster.spec.pools.clear();
    world.settle(ALL_STEPS, |world| {
        if world
            .control
            .status
            .nodes
            .iter()
            .any(|node| node.name == "r4n3" && node.chunks > 0)
        {
            assert!(world.serves(&workload) && !may_evict(world, "r4n3"));
        }
    });
    assert_eq!((world.problems(), world.control.locations.len()), (vec![], 11));
}

#[test]
fn maintenance_keeps_a_member_and_a_deleted_node_until_it_ends() {
    for is_deleted in [false, true] {
        let mut world = running();
        world.cluster.spec.maintenance = typed(json!([{ "nodes": ["r1n1"], "until": "1970-01-01T01:00:00Z" }]));
        world.machine("r1n1").ready = false;
        Arc::make_mut(&mut world.observed.machines).retain(|name, _| !is_deleted || name != "r1n1");
        world.settle(ALL_STEPS, |_| {});

        world.observed.now += Duration::from_secs(3599);
        assert_eq!(world.settle(ALL_STEPS, |_| {}), []);
        let left = world.cluster.spec.nodes_in_maintenance(world.observed.now);
        assert_eq!(left, [("r1n1".into(), Duration::from_secs(1))].into());

        world.observed.now += Duration::from_secs(1);
        let steps = world.settle(ALL_STEPS, |_| {});
        assert_eq!(steps.contains(&Step::GiveUp("r1n1".into())), is_deleted);
        assert_eq!(members_up(&world).len(), 3);
    }
}

#[test]
fn maintenance_does_not_keep_a_deleted_node_that_a_stripe_with_no_redundancy_lacks() {
    let mut world = running();
    world.cluster.spec.maintenance = typed(json!([{ "nodes": ["r4n1", "r4n2"], "until": "2100-01-01T00:00:00Z" }]));
    Arc::make_mut(&mut world.observed.machines).retain(|name, _| name != "r4n1" && name != "r4n2");
    world.settle(ALL_STEPS, |_| {});

    world.control.urgently_missed.insert("r4n2".into());
    assert_eq!(world.settle(ALL_STEPS, |_| {}), [Step::GiveUp("r4n2".into())]);
}

#[test]
fn disks_that_die_with_their_node_are_not_emptied_for_maintenance() {
    let mut world = ephemeral();
    world.cluster.spec.maintenance = typed(json!([{ "nodes": ["r4n1"], "until": "2100-01-01T00:00:00Z" }]));
    world.machine("r4n1").cordoned = true;
    world.settle(ALL_STEPS, |world| {
        assert!(world.control.status.nodes.iter().all(|node| !node.draining));
    });
    assert!(may_evict(&world, "r4n1"));
}

#[test]
fn a_misspelt_node_or_time_of_maintenance_is_reported() {
    for (node, until, reason) in [
        ("r9n9", "2100-01-01T00:00:00Z", "NoNodes"),
        ("r1n1", "soon", "InvalidSpec"),
    ] {
        let mut world = running();
        world.cluster.spec.maintenance = typed(json!([{ "nodes": [node], "until": until }]));
        assert_eq!(world.problems(), [reason]);
    }
}

#[test]
fn a_replaced_members_claim_stays_until_the_new_one_is_whole() {
    for max_steps in [ALL_STEPS, 1] {
        let mut world = running();
        for claim in world.observed.claims.values_mut() {
            claim.status = typed(json!({ "phase": "Bound" }));
        }
        world.machine("r1n1").ready = false;
        world.settle(ALL_STEPS, |_| {});
        world.observed.now += Duration::from_secs(900);
        world.settle(max_steps, |world| {
            let old = world.observed.claims.get("main-catalog-0");
            let is_kept = old.is_some_and(|claim| claim.metadata.deletion_timestamp.is_none());
            assert!(is_kept || members_up(world).len() == 3);
        });
        let claims = world.observed.claims.values().map(ResourceExt::name_any);
        assert_eq!(
            Vec::from_iter(claims.filter(|name| name.starts_with("main-catalog-0"))),
            ["main-catalog-0-2"]
        );

        world.machine("r1n1").ready = true;
        world.settle(max_steps, |_| {});
        assert_eq!(world.problems(), NONE);
    }
}
