//! Garbles what is read from peers, from disks and from the catalogue, while a cluster works. Nothing may panic, and
//! unless the catalogue itself lies, no read may give wrong bytes.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::{SeedableRng, rngs::SmallRng};
use reweave_control::{JobKind, JobSpec};
use reweave_types::random;
use tokio::time::{sleep, timeout};

use crate::{CLUSTERS, clients, seeds, simulate, world::World};

fn below(end: usize) -> usize {
    random::<u32>() as usize % end.max(1)
}

/// Lengths and counts come early in a message, a file or a record, so most changes fall there.
pub(crate) fn garble(bytes: &mut Vec<u8>) {
    let at = below(bytes.len().min([8, 64, usize::MAX][below(3)]));
    let end = bytes.len().min(at + 1 + below(9));
    match below(6) {
        0 => bytes.truncate(at),
        1 => bytes[at..end].fill(0xff),
        2 => bytes[at..end].fill(0),
        // The largest number of 32 bits, as postcard writes it.
        3 => drop(bytes.splice(at..bytes.len().min(at + 1), [0xff, 0xff, 0xff, 0xff, 0x0f])),
        4 => bytes[at..end].fill_with(random),
        _ => bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= 1 << below(8)),
    }
}

async fn fuzz(seed: u64, trusted: bool, meddle: fn(&mut World)) {
    let (code, racks) = CLUSTERS[seed as usize % CLUSTERS.len()];
    let mut world = World::start(code, racks).await;
    let model = Arc::new(Mutex::new(clients::Model {
        trusted,
        ..Default::default()
    }));
    let _clients = clients::start(&world, &model, &mut SmallRng::seed_from_u64(seed));
    sleep(Duration::from_secs(10)).await;
    assert!(model.lock().acknowledged > 0);
    world.observer.network.lock().referee = None;
    for kind in [JobKind::Repair, JobKind::Scrub, JobKind::Compact, JobKind::Rebalance] {
        world.blank(below(world.disks.len()));
        meddle(&mut world);
        // Neither may be able to start.
        let _ = timeout(Duration::from_secs(1), world.replace_coordinator()).await;
        world.submit(JobSpec {
            kind,
            ..JobSpec::default()
        });
        sleep(Duration::from_secs(8)).await;
        let _ = timeout(Duration::from_secs(1), world.calm()).await;
    }
}

#[test]
fn garbled_messages() {
    for seed in seeds(0..10) {
        simulate(seed, move || {
            fuzz(seed, true, |world| world.observer.network.lock().garble_one_in = 15)
        });
    }
}

#[test]
fn garbled_chunk_files() {
    let spoil = |world: &mut World| {
        for disk in &world.disks {
            (0..3)
                .filter_map(|_| disk.pick(below(1000)))
                .for_each(|name| disk.spoil(&name, garble));
        }
    };
    for seed in seeds(0..5) {
        simulate(seed, move || fuzz(seed, true, spoil));
    }
}

#[test]
fn garbled_records() {
    let spoil = |world: &mut World| {
        let entries = &mut world.observer.network.lock().entries;
        for at in [(); 3].map(|()| below(entries.len())) {
            entries
                .values_mut()
                .nth(at)
                .into_iter()
                .for_each(|entry| garble(&mut entry.value));
        }
    };
    for seed in seeds(0..20) {
        simulate(seed, move || fuzz(seed, false, spoil));
    }
}
