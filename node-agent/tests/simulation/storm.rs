//! The faults, and the operations that go on among them.

use std::time::Duration;

use rand::{
    RngExt,
    rngs::SmallRng,
    seq::{IndexedRandom, IteratorRandom},
};
use reweave_catalog::{Catalog, records::Settings};
use reweave_control::{JobKind, JobSpec, Phase, establish};
use reweave_types::{ClusterId, StripeId};
use reweave_volume::{BLOCK, Column};
use tokio::time::sleep;

use crate::{
    network,
    trouble::{Call, Trouble},
    world::World,
};

const FAULTS: usize = 7;

/// Flips a bit. With `reseal`, the block still passes its own checksum, as after a fault in memory.
fn corrupt(cluster: ClusterId, name: &str, bytes: &mut [u8], at: usize, reseal: bool) {
    let mut parts = name.split('-');
    let (stripe, index) = (
        u64::from_str_radix(parts.next().unwrap(), 16).unwrap(),
        parts.next().unwrap().parse().unwrap(),
    );
    if bytes.len() >= 2 * BLOCK {
        bytes[if reseal { BLOCK + at % 4000 } else { at % bytes.len() }] ^= 1;
    }
    if bytes.len() >= 2 * BLOCK && reseal {
        Column::new(cluster, StripeId(stripe), index, 0).seal(0, &mut bytes[BLOCK..2 * BLOCK]);
    }
}

/// Any number of passing faults, and the lasting loss of what one node holds: every acknowledged byte survives that.
pub(crate) async fn storm(world: &mut World, rng: &mut SmallRng) {
    let victim = rng.random_range(0..world.disks.len());
    for _ in 0..FAULTS {
        let most = *[30, 300, 3000, 14_000].choose(rng).unwrap();
        operate(world, rng).await;
        sleep(Duration::from_millis(rng.random_range(0..most))).await;
        fault(world, victim, rng).await;
    }
    sleep(Duration::from_millis(rng.random_range(0..20_000))).await;
    world.calm().await;
}

async fn fault(world: &mut World, victim: usize, rng: &mut SmallRng) {
    let (nodes, network) = (world.disks.len(), world.observer.network.clone());
    let (node, leader) = (
        rng.random_range(0..nodes),
        format!("coordinator{}", world.coordinators.len() - 1),
    );
    let everyone = || {
        (0..nodes)
            .map(|node| world.name(node))
            .chain(["gateway0".into(), "gateway1".into(), leader.clone()])
    };
    let [a, b] = [(); 2].map(|()| everyone().choose(rng).unwrap());
    match rng.random_range(0..17) {
        0 => world.cut_power(node),
        1 => (0..nodes).for_each(|node| world.cut_power(node)),
        2 => network.lock().cuts.extend([(a, b)]),
        // What it sent before arrives afterwards, so to the others this is a pause.
        3 => network.lock().cuts.extend([(a.clone(), "*".into()), ("*".into(), a)]),
        4 | 5 | 12 | 13 => world.disks[node].set(Trouble::any(rng)),
        14 => {
            let call = *[
                Call::Open,
                Call::Read,
                Call::Size,
                Call::Write,
                Call::Sync,
                Call::Remove,
            ]
            .choose(rng)
            .unwrap();
            let disk = &world.disks[node];
            (0..4)
                .filter_map(|_| disk.pick(rng.random_range(0..1000)))
                .for_each(|name| disk.refuse(&name, call));
        }
        6 => network.lock().flaky_catalog = true,
        7 => {
            network.lock().cuts.insert((leader, network::CATALOG.into()));
            world.replace_coordinator().await;
        }
        8 | 9 => {
            let (at, reseal) = (rng.random_range(0..1 << 20), rng.random());
            let disk = &world.disks[victim];
            for name in (0..4).filter_map(|more| disk.pick(at + more)) {
                disk.spoil(&name, |bytes| corrupt(world.cluster, &name, bytes, at, reseal));
            }
        }
        10 => world.blank(victim),
        11 => network.lock().flips = 10,
        _ => world.calm().await,
    }
}

async fn operate(world: &mut World, rng: &mut SmallRng) {
    let node = rng.random_range(0..world.disks.len());
    match rng.random_range(0..12) {
        0..=2 => world.submit(JobSpec {
            kind: JobKind::Compact,
            recode: rng.random(),
            ..JobSpec::default()
        }),
        3 => world.submit(JobSpec {
            kind: JobKind::Rebalance,
            ..JobSpec::default()
        }),
        4 if !world.drained => {
            world.drained = true;
            world.submit(JobSpec {
                kind: JobKind::Drain,
                nodes: vec![world.name(node)],
                ..JobSpec::default()
            });
        }
        5 => world.grown = true,
        6 => {
            let code = *["rs-3-2", "rs-2-2"].choose(rng).unwrap();
            let settings = Settings {
                code: code.parse().unwrap(),
                chunk_bytes: 2 * BLOCK as u64,
                ..world.settings.clone()
            };
            let _ = establish(&Catalog::new(world.observer.clone()), &settings).await;
        }
        _ => {}
    }
    // Once a drain has succeeded, its node's disk can be thrown away.
    for job in world
        .control
        .jobs()
        .iter()
        .filter(|job| job.spec.kind == JobKind::Drain && job.report.phase == Phase::Succeeded)
    {
        let drained = job
            .spec
            .nodes
            .first()
            .filter(|_| world.finished_drains.insert(job.name.clone()));
        drained
            .and_then(|name| world.topology.find(name))
            .into_iter()
            .for_each(|node| world.blank(node.0));
    }
}
