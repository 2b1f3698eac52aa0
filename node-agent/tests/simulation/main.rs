//! The real datapath and control loop under faults, on a simulated network, clock and disk.
//!
//! `REWEAVE_SEEDS=100..10000` runs other seeds, and `7..8` replays one.
#![allow(clippy::unwrap_used)]

mod adoption;
mod clients;
mod crowd;
mod disaster;
mod disk;
mod fuzz;
mod honesty;
mod network;
mod objects;
mod oracle;
mod pace;
mod referee;
mod space;
mod storm;
mod trouble;
mod world;

use std::{
    cell::Cell,
    ops::Range,
    sync::{Arc, Once},
    time::Duration,
};

use clients::Model;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_datapath::Gateway;
use tokio::time::sleep;
use world::{World, connect};

/// The last node of each joins late.
const CLUSTERS: [(&str, &[usize]); 5] = [
    ("rs-3-2", &[3; 4]),
    ("rs-6-3", &[4; 4]),
    ("rs-4-2", &[3, 3, 4]),
    ("lrc-4-2-1", &[3; 5]),
    ("rdp-3", &[2, 3, 3, 1]),
];
const STORMS: usize = 2;

/// Returns figures that two runs of a seed must share.
async fn run(seed: u64) -> (usize, usize, u64) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let (code, racks) = CLUSTERS[seed as usize % CLUSTERS.len()];
    let model = Arc::new(Mutex::new(Model {
        trusted: true,
        ..Model::default()
    }));
    let mut world = World::start(code, racks).await;
    for _ in 0..STORMS {
        let clients = clients::start(&world, &model, &mut rng);
        storm::storm(&mut world, &mut rng).await;
        for client in clients {
            client.abort();
            assert!(client.await.is_err_and(|ended| ended.is_cancelled()), "a client failed");
        }
        sleep(Duration::from_secs(20)).await;
        world.end_drains().await;
        world.settle().await;
    }
    assert_eq!(world.settle().await, 0, "a scrub left damage behind");
    assert!(
        world.coordinators.iter().rev().skip(1).all(|old| old.is_finished()),
        "a replaced coordinator still runs"
    );

    // Healthy means that a whole rack can go, and the power fail, with nothing lost.
    let rack = &world.topology.domains()[rng.random_range(0..racks.len())].clone();
    world.coordinators.clear();
    (0..world.disks.len()).for_each(|node| world.cut_power(node));
    for node in world.topology.nodes().filter(|node| !rack.nodes.contains(node)) {
        world.boot(node.0).await;
    }
    let (catalog, peers) = connect(&world.observer, "reader");
    let (gateway, model) = (
        Gateway::new("reader", catalog.clone(), peers),
        std::mem::take(&mut *model.lock()),
    );
    for (number, (blob, bytes)) in &model.blobs {
        let got = clients::read(&gateway, *blob, 0..bytes.len()).await;
        assert!(
            got.as_ref().is_ok_and(|got| *got == **bytes),
            "blob {number} of {}: {:?}",
            world.settings.code,
            got.err()
        );
    }
    (model.acknowledged, model.reads, catalog.revision().await.unwrap().0)
}

fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(seeds) = std::env::var("REWEAVE_SEEDS") else {
        return default;
    };
    let (first, end) = seeds.split_once("..").expect("REWEAVE_SEEDS is like 0..100");
    first.parse().unwrap()..end.parse().unwrap()
}

fn simulate<F: Future<Output: Send + 'static>>(seed: u64, story: impl FnOnce() -> F + Send + 'static) -> F::Output {
    // The runtime would swallow a panic in a background task.
    thread_local!(static PANICKED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICKED.set(true);
            report(panic);
        }));
    });
    let run = move || {
        reweave_types::seed_thread(seed);
        let figures = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap()
            .block_on(story());
        assert!(!PANICKED.get(), "a task panicked");
        figures
    };
    let thread = std::thread::Builder::new()
        .name(format!("seed {seed}"))
        .stack_size(16 << 20);
    thread
        .spawn(run)
        .unwrap()
        .join()
        .unwrap_or_else(|_| panic!("seed {seed} failed"))
}

#[test]
fn no_acknowledged_byte_is_lost_and_no_wrong_one_is_served() {
    let runs: Vec<_> = seeds(0..15).map(|seed| simulate(seed, move || run(seed))).collect();
    let (writes, reads) = runs
        .iter()
        .fold((0, 0), |(writes, reads), run| (writes + run.0, reads + run.1));
    println!("{} seeds, {writes} acknowledged writes, {reads} reads", runs.len());
    assert!(writes > 0 && reads > 0);
}

#[test]
fn a_seed_replays_its_run() {
    assert_eq!(simulate(3, || run(3)), simulate(3, || run(3)));
}
