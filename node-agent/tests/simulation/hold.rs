//! The hold, under which nothing is deleted.

use std::{collections::BTreeSet, time::Duration};

use rand::{SeedableRng, rngs::SmallRng};
use reweave_catalog::{Batch, records::Hold};
use reweave_control::JobKind;
use tokio::time::sleep;

use crate::{
    harness::{disk::SimDisk, objects::Objects, world::World},
    seeds, simulate,
};

fn files(world: &World) -> BTreeSet<String> {
    world.disks.iter().flat_map(SimDisk::chunks).collect()
}

async fn hold(objects: &Objects) {
    let batch = Batch::default().put(&(), &Hold::new("it went back in time"));
    objects.catalog.commit(batch).await.unwrap();
}

/// Each object fills a stripe. Returns their keys.
async fn fill(world: &World, objects: &mut Objects, seed: u64) -> Vec<String> {
    let gateway = world.gateway("gateway0");
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut keys = Vec::new();
    for _ in 0..24 {
        keys.push(objects.put(&gateway, 16_000, &mut rng).await.unwrap());
    }
    keys
}

#[test]
fn a_hold_stops_deletes_that_are_under_way_until_the_catalogue_is_kept() {
    for seed in seeds(0..4) {
        simulate(seed, move || async move {
            let world = World::with_all_nodes("rs-2-1", &[1; 4], 2).await;
            let mut objects = Objects::new(&world).await;
            for key in fill(&world, &mut objects, seed).await {
                objects.delete(&key).await;
            }
            let all = files(&world);
            while files(&world) == all {
                sleep(Duration::from_millis(5)).await;
            }

            hold(&objects).await;
            // Time for one request to each volume.
            sleep(Duration::from_millis(30)).await;
            let held = files(&world);
            assert!(held.len() > all.len() / 2);
            sleep(Duration::from_secs(120)).await;
            assert_eq!(files(&world), held);

            assert!(world.control.keep_catalog().await.unwrap().is_some());
            world.wait_until_idle().await;
            assert_eq!(files(&world), BTreeSet::new());
        });
    }
}

#[test]
fn under_a_hold_repair_goes_on_and_no_compaction_starts() {
    simulate(0, || async {
        let mut world = World::with_all_nodes("rs-2-1", &[1; 4], 2).await;
        let mut objects = Objects::new(&world).await;
        let keys = fill(&world, &mut objects, 0).await;
        hold(&objects).await;
        for key in &keys[..12] {
            objects.delete(key).await;
        }
        world.replace_disk(0);
        world.boot(0).await;
        world.settle().await;
        world.wait_until_idle().await;

        let has_run = |kind| world.control.jobs().iter().any(|job| job.spec.kind == kind);
        assert!(has_run(JobKind::Repair));
        assert!(!has_run(JobKind::Compact));
        world.control.keep_catalog().await.unwrap();
        world.wait_until_idle().await;
        assert!(has_run(JobKind::Compact));
        assert!(objects.unreadable(&world).await.is_empty());
    });
}
