//! Room comes back when objects are deleted, however full the disks are and whatever one of them refuses.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_volume::BLOCK;
use tokio::time::sleep;

use crate::{
    harness::{
        disk::{
            SimDisk,
            fault::{Call, DiskFault},
        },
        objects::Objects,
        shape::ClusterShape,
        world::World,
    },
    seeds, simulate,
};

/// Leaves one object in four, so that hardly any stripe is wholly dead.
async fn thin_out(objects: &mut Objects) {
    let keys: Vec<String> = objects.stored.keys().cloned().collect();
    for (number, key) in keys.iter().enumerate() {
        if number % 4 != 0 {
            objects.delete(key).await;
        }
    }
}

fn used_bytes(disks: &[SimDisk]) -> u64 {
    disks.iter().map(SimDisk::used_bytes).sum()
}

async fn shrinks_to(disks: &[SimDisk], bytes: u64) {
    for waited in 0.. {
        let used = used_bytes(disks);
        if used <= bytes {
            return;
        }
        assert!(waited < 200, "{used} bytes are in use, and at most {bytes} should be");
        sleep(Duration::from_secs(3)).await;
    }
}

async fn fill_and_empty(seed: u64) {
    // Unaided compaction leaves the last MiB of waste alone, so the disks must hold several times that.
    const OBJECT_BLOCKS: usize = 4;
    const CHUNK_OBJECTS: usize = 8;
    const SHAPES: [ClusterShape; 3] = [
        ClusterShape::new("rs-6-3", &[3; 3]),
        ClusterShape::new("rs-2-1", &[1; 3]),
        ClusterShape::new("rs-3-2", &[2; 4]),
    ];

    let chunk_blocks = CHUNK_OBJECTS * OBJECT_BLOCKS;
    let rng = &mut SmallRng::seed_from_u64(seed);
    let ClusterShape { code, racks } = SHAPES[seed as usize % SHAPES.len()];
    let world = World::with_all_nodes(code, racks, chunk_blocks).await;
    let capacity = (rng.random_range(20 * chunk_blocks..30 * chunk_blocks) * BLOCK) as u64;
    for disk in &world.disks {
        disk.set_capacity(capacity);
    }
    let mut objects = Objects::new(&world).await;
    objects.has_small_ones = true;
    let gateways: Vec<_> = (0..9)
        .map(|number| world.gateway(&format!("gateway{number}")))
        .collect();
    let len = world.settings.code.data_chunks() * OBJECT_BLOCKS * 4000;

    for _ in 0..2 {
        let before = objects.stored.len();
        // Gateways that keep in step all open their last stripes together, which is the worst case.
        let in_step = seed.is_multiple_of(2);
        let mut accepting: VecDeque<_> = gateways.iter().collect();
        while !accepting.is_empty() {
            let next = if in_step {
                0
            } else {
                rng.random_range(0..accepting.len())
            };
            let gateway = accepting.remove(next).unwrap();
            if objects.put(gateway, len, rng).await.is_ok() {
                accepting.push_back(gateway);
            }
        }
        assert!(
            objects.stored.len() > before + 2 * CHUNK_OBJECTS,
            "uploads did not resume"
        );

        let full = used_bytes(&world.disks);
        thin_out(&mut objects).await;
        shrinks_to(&world.disks, full * 2 / 3).await;
        world.wait_until_idle().await;
    }
    assert_eq!(objects.unreadable(&world).await, BTreeSet::new());
}

#[test]
fn a_cluster_that_many_gateways_have_filled_can_be_emptied_and_filled_again() {
    for seed in seeds(0..6) {
        simulate(seed, move || fill_and_empty(seed));
    }
}

async fn reclaim_beside_obstacles(seed: u64) {
    const CHUNK_BLOCKS: usize = 8;
    let rng = &mut SmallRng::seed_from_u64(seed);
    let world = World::with_all_nodes("rs-2-1", &[2; 4], CHUNK_BLOCKS).await;
    let mut objects = Objects::new(&world).await;
    objects.has_small_ones = true;
    let gateway = world.gateway("gateway0");
    // More stripes than one round of compaction takes.
    for _ in 0..48 * CHUNK_BLOCKS {
        objects.put(&gateway, 8000, rng).await.unwrap();
    }

    let (read_only, others) = world.disks.split_first().unwrap();
    read_only.set_capacity(read_only.used_bytes() + BLOCK as u64);
    read_only.set_fault(DiskFault::ReadOnly);
    for disk in others {
        let name = disk.pick_chunk(rng.random_range(0..3)).unwrap();
        disk.refuse(&name, Call::Remove);
    }

    let before = used_bytes(others);
    thin_out(&mut objects).await;
    shrinks_to(others, before * 2 / 5).await;
    world.wait_until_idle().await;
    assert!(world.metrics.stalled_items() > others.len());

    let held = read_only.used_bytes();
    for disk in &world.disks {
        disk.end_refusals();
    }
    read_only.set_fault(DiskFault::None);
    sleep(Duration::from_secs(90)).await;
    assert!(world.metrics.stalled_items() == 0 && read_only.used_bytes() < held);
    assert_eq!(objects.unreadable(&world).await, BTreeSet::new());
}

#[test]
fn files_that_cannot_be_deleted_are_shown_and_retried_and_hold_up_nothing() {
    for seed in seeds(0..2) {
        simulate(seed, move || reclaim_beside_obstacles(seed));
    }
}
