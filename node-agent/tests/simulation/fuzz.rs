//! Garbles what is read from peers, from disks and from the catalogue, while a cluster works. Nothing may panic, and
//! unless the catalogue itself lies, no read may give wrong bytes.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::{SeedableRng, rngs::SmallRng};
use reweave_control::{JobKind, JobSpec};
use tokio::time::{sleep, timeout};

use crate::{
    harness::{
        clients::{self, Model},
        garble::{below, garble},
        shape::ClusterShape,
        world::World,
    },
    seeds, simulate,
};

async fn fuzz(seed: u64, trusted: bool, garble_some: fn(&mut World)) {
    let ClusterShape { code, racks } = ClusterShape::for_seed(seed);
    let mut world = World::without_last_node(code, racks).await;
    let model = Arc::new(Mutex::new(Model {
        trusted,
        ..Model::default()
    }));
    let _clients = clients::start(&world, &model, &mut SmallRng::seed_from_u64(seed));
    sleep(Duration::from_secs(10)).await;
    assert!(model.lock().acknowledged > 0);

    world.dismiss_referee();
    for kind in [JobKind::Repair, JobKind::Scrub, JobKind::Compact, JobKind::Rebalance] {
        world.replace_disk(below(world.disks.len()));
        garble_some(&mut world);
        // Neither may be able to start.
        let _ = timeout(Duration::from_secs(1), world.replace_coordinator()).await;
        world.submit(JobSpec {
            kind,
            ..JobSpec::default()
        });
        sleep(Duration::from_secs(8)).await;
        let _ = timeout(Duration::from_secs(1), world.end_faults()).await;
    }
}

fn garble_messages(world: &mut World) {
    world.observer.network.lock().garble_one_in = 15;
    for disk in &world.disks {
        disk.expect_garbled_names();
    }
}

fn garble_chunk_files(world: &mut World) {
    for disk in &world.disks {
        for _ in 0..3 {
            if let Some(name) = disk.pick_chunk(below(1000)) {
                disk.corrupt(&name, garble);
            }
        }
    }
}

fn garble_records(world: &mut World) {
    let entries = &mut world.observer.network.lock().catalog.entries;
    let positions: Vec<usize> = (0..3).map(|_| below(entries.len())).collect();
    for position in positions {
        if let Some(entry) = entries.values_mut().nth(position) {
            garble(&mut entry.value);
        }
    }
}

#[test]
fn garbled_messages() {
    for seed in seeds(0..10) {
        simulate(seed, move || fuzz(seed, true, garble_messages));
    }
}

#[test]
fn garbled_chunk_files() {
    for seed in seeds(0..5) {
        simulate(seed, move || fuzz(seed, true, garble_chunk_files));
    }
}

#[test]
fn garbled_records() {
    for seed in seeds(0..20) {
        simulate(seed, move || fuzz(seed, false, garble_records));
    }
}
