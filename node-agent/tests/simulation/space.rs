//! Room comes back when objects are deleted, however full the disks are and whatever one of them refuses.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_volume::BLOCK;
use tokio::time::sleep;

use crate::{
    disk::SimDisk,
    objects::{Objects, gateway},
    seeds, simulate,
    trouble::{Call, Trouble},
    world::World,
};

/// Leaves one object in four, so that hardly any stripe is wholly dead.
async fn thin_out(objects: &mut Objects) {
    let keys: Vec<String> = objects.stored.keys().cloned().collect();
    for (_, key) in keys.iter().enumerate().filter(|(number, _)| number % 4 != 0) {
        objects.delete(key).await;
    }
}

async fn shrinks_to(disks: &[SimDisk], bytes: u64) {
    let used = || disks.iter().map(SimDisk::used_bytes).sum::<u64>();
    for waited in 0.. {
        if used() <= bytes {
            return;
        }
        assert!(
            waited < 200,
            "{} bytes are in use, and at most {bytes} should be",
            used()
        );
        sleep(Duration::from_secs(3)).await;
    }
}

async fn fill_and_empty(seed: u64) {
    // Unaided compaction leaves the last MiB of waste alone, so the disks must hold several times that.
    const OBJECT_BLOCKS: usize = 4;
    const CHUNK_OBJECTS: usize = 8;
    let chunk_blocks = CHUNK_OBJECTS * OBJECT_BLOCKS;
    let rng = &mut SmallRng::seed_from_u64(seed);
    let (code, racks) = [("rs-6-3", &[3; 3][..]), ("rs-2-1", &[1; 3]), ("rs-3-2", &[2; 4])][seed as usize % 3];
    let world = World::whole(code, racks, chunk_blocks).await;
    let capacity = (rng.random_range(20 * chunk_blocks..30 * chunk_blocks) * BLOCK) as u64;
    world.disks.iter().for_each(|disk| disk.set_capacity(capacity));
    let mut objects = Objects::new(&world).await;
    let gateways: Vec<_> = (0..9)
        .map(|number| gateway(&world, &format!("gateway{number}")))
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
        let full: u64 = world.disks.iter().map(SimDisk::used_bytes).sum();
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
    let world = World::whole("rs-2-1", &[2; 4], CHUNK_BLOCKS).await;
    let mut objects = Objects::new(&world).await;
    let gateway = gateway(&world, "gateway0");
    // More stripes than one round of compaction takes.
    for _ in 0..48 * CHUNK_BLOCKS {
        objects.put(&gateway, 8000, rng).await.unwrap();
    }

    let (read_only, others) = world.disks.split_first().unwrap();
    read_only.set_capacity(read_only.used_bytes() + BLOCK as u64);
    read_only.set(Trouble::ReadOnly);
    others
        .iter()
        .for_each(|disk| disk.refuse(&disk.pick(rng.random_range(0..3)).unwrap(), Call::Remove));
    let before: u64 = others.iter().map(SimDisk::used_bytes).sum();
    thin_out(&mut objects).await;
    shrinks_to(others, before * 2 / 5).await;
    world.wait_until_idle().await;
    assert!(world.stalled_items() > others.len());

    let held = read_only.used_bytes();
    world.disks.iter().for_each(SimDisk::end_refusals);
    read_only.set(Trouble::None);
    sleep(Duration::from_secs(90)).await;
    assert!(world.stalled_items() == 0 && read_only.used_bytes() < held);
    assert_eq!(objects.unreadable(&world).await, BTreeSet::new());
}

#[test]
fn files_that_cannot_be_deleted_are_shown_and_retried_and_hold_up_nothing() {
    for seed in seeds(0..2) {
        simulate(seed, move || reclaim_beside_obstacles(seed));
    }
}
