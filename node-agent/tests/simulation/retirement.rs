//! A disk that leaves while its node stays, and a node that is away for maintenance.

use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_control::{ClusterHealth, DiskReport, NodeState};
use tokio::time::sleep;

use crate::{
    harness::{disk::SimDisk, objects::Objects, world::World},
    seeds, simulate,
};

async fn second_disk(world: &World) -> DiskReport {
    world.control.status().await.unwrap();
    let mut disks = world.control.disks().await.unwrap().into_iter();
    disks.find(|disk| disk.directory == World::SECOND_DISK).unwrap()
}

/// With three nodes for `rs-2-1` the chunks can only stay on their node. If its other disk is full they must leave.
async fn retire_among_faults(seed: u64) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let is_other_full = seed % 2 == 1;
    let racks = vec![1; if is_other_full { 4 } else { 3 }];
    let mut world = World::with_all_nodes("rs-2-1", &racks[..], 4).await;
    world.dismiss_referee();
    world.second_disks.insert(0, SimDisk::default());
    // The emptiest disk takes each new chunk, so these two take turns. The others are as large, to get no more.
    for disk in world.disks.iter().chain(world.second_disks.values()) {
        disk.set_capacity(64 << 20);
    }
    world.cut_all_power();
    world.end_faults().await;

    let mut objects = Objects::new(&world).await;
    let gateway = world.gateway("gateway0");
    for _ in 0..40 {
        objects.put(&gateway, 8000, &mut rng).await.unwrap();
    }
    assert!(!world.second_disks[&0].chunks().is_empty());
    if is_other_full {
        world.disks[0].set_capacity(world.disks[0].used_bytes());
    }

    let volume = second_disk(&world).await.volume;
    let all = world.control.members().volumes.keys().copied().collect();
    let refusal = world.control.set_retiring(all).await.unwrap_err();
    assert!(refusal.to_string().contains("add room"), "{refusal}");
    world.control.set_retiring([volume].into()).await.unwrap();
    for round in 0.. {
        assert!(round < 200, "{:?}", second_disk(&world).await);
        let _ = objects.put(&gateway, 8000, &mut rng).await;
        sleep(Duration::from_millis(rng.random_range(0..1500))).await;
        if round < 3 {
            world.cut_power(rng.random_range(0..racks.len()));
            world.end_faults().await;
            world.replace_coordinator().await;
        } else if second_disk(&world).await.need.is_none() {
            break;
        }
    }

    // Nothing lands on it afterwards, and nothing is missed without it.
    for _ in 0..12 {
        objects.put(&gateway, 8000, &mut rng).await.unwrap();
    }
    world.second_disks.clear();
    world.cut_power(0);
    world.boot(0).await;
    let status = world.control.status().await.unwrap();
    assert_eq!((status.stripes.degraded, status.nodes[0].state), (0, NodeState::Up));
    assert!(objects.unreadable(&world).await.is_empty());
}

#[test]
fn a_retired_disk_is_not_missed() {
    for seed in seeds(0..4) {
        simulate(seed, move || retire_among_faults(seed));
    }
}

#[test]
fn repair_waits_until_maintenance_ends() {
    simulate(0, async || {
        let mut world = World::with_all_nodes("rs-2-2", &[1; 5], 4).await;
        let mut objects = Objects::new(&world).await;
        let gateway = world.gateway("gateway0");
        let mut rng = SmallRng::seed_from_u64(0);
        for _ in 0..12 {
            objects.put(&gateway, 8000, &mut rng).await.unwrap();
        }

        world
            .control
            .set_maintenance([(world.name(0), Duration::from_secs(60))].into());
        world.cut_power(0);
        sleep(Duration::from_secs(55)).await;
        assert_eq!(world.control.last_status().health, ClusterHealth::Degraded);
        assert!(world.control.jobs().is_empty());
        assert!(world.control.urgently_missed().is_empty());
        sleep(Duration::from_secs(30)).await;
        assert_eq!(world.control.last_status().stripes.degraded, 0);
    });
}

#[test]
fn a_node_is_urgently_missed_by_stripes_with_no_redundancy_left() {
    simulate(0, async || {
        let mut world = World::with_all_nodes("rs-2-1", &[1; 3], 4).await;
        world.dismiss_referee();
        let mut objects = Objects::new(&world).await;
        let mut rng = SmallRng::seed_from_u64(0);
        objects.put(&world.gateway("gateway0"), 8000, &mut rng).await.unwrap();

        world.cut_power(0);
        sleep(Duration::from_secs(10)).await;
        assert_eq!(world.control.urgently_missed(), [world.name(0)].into());
    });
}
