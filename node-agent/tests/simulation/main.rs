//! The real datapath and control loop under faults, on a simulated network, clock and disk.
//!
//! `REWEAVE_SEEDS=100..10000 cargo test --release -p reweave-agent --test simulation` runs more seeds, and `7..8` replays one.
#![allow(clippy::unwrap_used)]

mod clients;
mod disk;
mod network;
mod world;

use std::{
    cell::Cell,
    sync::{Arc, Once},
    time::Duration,
};

use clients::Model;
use disk::Trouble;
use parking_lot::Mutex;
use rand::{
    RngExt, SeedableRng,
    rngs::SmallRng,
    seq::{IndexedRandom, IteratorRandom},
};
use reweave_catalog::{Catalog, records::Cluster};
use reweave_datapath::Gateway;
use reweave_types::{ClusterId, StripeId};
use reweave_volume::{BLOCK, Column};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;
use world::{World, connect};

const CLUSTERS: [(&str, &[usize]); 5] =
    [("rs-3-2", &[3; 4]), ("rs-6-3", &[4; 4]), ("rs-4-2", &[3; 3]), ("lrc-4-2-1", &[3; 5]), ("rdp-3", &[2, 3, 3])];
const STORMS: usize = 2;
const FAULTS_PER_STORM: usize = 7;

/// Flips a bit. With `reseal`, the block still passes its own checksum, as after a fault in memory.
fn corrupt(cluster: ClusterId, name: &str, bytes: &mut [u8], at: usize, reseal: bool) {
    let mut parts = name.split('-');
    let (stripe, index) =
        (u64::from_str_radix(parts.next().unwrap(), 16).unwrap(), parts.next().unwrap().parse().unwrap());
    if bytes.len() >= 2 * BLOCK {
        bytes[if reseal { BLOCK + at % 4000 } else { at % bytes.len() }] ^= 1;
    }
    if bytes.len() >= 2 * BLOCK && reseal {
        Column::new(cluster, StripeId(stripe), index, 0).seal(0, &mut bytes[BLOCK..2 * BLOCK]);
    }
}

/// Any number of passing faults, and the lasting loss of what one node holds: every acknowledged byte survives that.
async fn storm(world: &mut World, rng: &mut SmallRng) {
    let (nodes, network) = (world.disks.len(), world.observer.network.clone());
    let cluster = Catalog::new(world.observer.clone()).get::<Cluster>(&()).await.unwrap().unwrap().id;
    let victim = rng.random_range(0..nodes);
    for _ in 0..FAULTS_PER_STORM {
        sleep(Duration::from_millis(
            *[30, 300, 3000, 14_000].map(|most| rng.random_range(0..most)).choose(rng).unwrap(),
        ))
        .await;
        let (node, leader) = (rng.random_range(0..nodes), format!("coordinator{}", world.coordinators.len() - 1));
        let everyone =
            || (0..nodes).map(|node| world.name(node)).chain(["gateway0".into(), "gateway1".into(), leader.clone()]);
        let [a, b] = [(); 2].map(|()| everyone().choose(rng).unwrap());
        match rng.random_range(0..12) {
            0 => world.cut_power(node),
            1 => (0..nodes).for_each(|node| world.cut_power(node)),
            2 => network.lock().cuts.extend([(a, b)]),
            3 => network.lock().cuts.extend([(a.clone(), "*".into()), ("*".into(), a)]),
            4 => world.disks[node].set(*[Trouble::Full, Trouble::FailingSyncs].choose(rng).unwrap()),
            5 => network.lock().flaky_catalog = true,
            6 => {
                network.lock().cuts.insert((leader, network::CATALOG.into()));
                world.replace_coordinator().await;
            }
            7 | 8 => {
                let (at, reseal) = (rng.random_range(0..1 << 20), rng.random());
                (0..4).for_each(|more| {
                    world.disks[victim].spoil(at + more, |name, bytes| corrupt(cluster, name, bytes, at, reseal))
                });
            }
            9 => {
                world.cut_power(victim);
                world.disks[victim] = Default::default();
            }
            _ => calm(world).await,
        }
    }
    sleep(Duration::from_millis(rng.random_range(0..20_000))).await;
    calm(world).await;
}

async fn calm(world: &mut World) {
    world.observer.network.lock().cuts.clear();
    world.observer.network.lock().flaky_catalog = false;
    for node in 0..world.disks.len() {
        world.disks[node].set(Trouble::None);
        world.boot(node).await;
    }
}

/// Returns figures that two runs of a seed must share.
async fn run(seed: u64) -> (usize, usize, u64) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let (code, racks) = CLUSTERS[seed as usize % CLUSTERS.len()];
    let (mut world, model) = (World::start(code, racks).await, Arc::new(Mutex::new(Model::default())));
    for _ in 0..STORMS {
        let mut clients = Vec::new();
        for name in ["gateway0", "gateway1"] {
            let ((catalog, peers), host) =
                (connect(&world.observer, name), network::Host { name: name.into(), ..world.observer.clone() });
            let gateway = Gateway::new(name, catalog, peers);
            clients.extend([(); 2].map(|()| {
                AbortOnDropHandle::new(tokio::spawn(clients::run(
                    host.clone(),
                    gateway.clone(),
                    model.clone(),
                    rng.random(),
                )))
            }));
        }
        storm(&mut world, &mut rng).await;
        for client in clients {
            client.abort();
            assert!(client.await.is_err_and(|ended| ended.is_cancelled()), "a client failed");
        }
        sleep(Duration::from_secs(20)).await;
        world.settle().await;
    }
    assert_eq!(world.settle().await, 0, "a scrub left damage behind");
    assert!(world.coordinators.iter().rev().skip(1).all(|old| old.is_finished()), "a replaced coordinator still runs");

    // Healthy means that a whole rack can go, and the power fail, with nothing lost.
    let rack = &world.topology.domains()[rng.random_range(0..racks.len())].clone();
    world.coordinators.clear();
    (0..world.disks.len()).for_each(|node| world.cut_power(node));
    for node in world.topology.nodes().filter(|node| !rack.nodes.contains(node)) {
        world.boot(node.0).await;
    }
    let (catalog, peers) = connect(&world.observer, "reader");
    let (gateway, model) = (Gateway::new("reader", catalog.clone(), peers), std::mem::take(&mut *model.lock()));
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

fn simulate(seed: u64) -> (usize, usize, u64) {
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
            .block_on(run(seed));
        assert!(!PANICKED.get(), "a task panicked");
        figures
    };
    let thread = std::thread::Builder::new().name(format!("seed {seed}")).stack_size(16 << 20);
    thread.spawn(run).unwrap().join().unwrap_or_else(|_| panic!("seed {seed} failed"))
}

#[test]
fn no_acknowledged_byte_is_lost_and_no_wrong_one_is_served() {
    let seeds = std::env::var("REWEAVE_SEEDS").unwrap_or("0..15".into());
    let (first, end) = seeds.split_once("..").expect("REWEAVE_SEEDS is like 0..100");
    let runs: Vec<_> = (first.parse().unwrap()..end.parse().unwrap()).map(simulate).collect();
    let (writes, reads) = runs.iter().fold((0, 0), |(writes, reads), run| (writes + run.0, reads + run.1));
    println!("{} seeds, {writes} acknowledged writes, {reads} reads", runs.len());
    assert!(writes > 0 && reads > 0);
}

#[test]
fn a_seed_replays_its_run() {
    assert_eq!(simulate(3), simulate(3));
}
