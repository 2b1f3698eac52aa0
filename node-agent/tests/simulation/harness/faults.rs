//! The faults, and the operations that go on among them.

use std::time::Duration;

use rand::{
    RngExt,
    rngs::SmallRng,
    seq::{IndexedRandom, IteratorRandom},
};
use reweave_catalog::records::Settings;
use reweave_control::{JobKind, JobSpec, Phase, establish};
use reweave_types::ClusterId;
use reweave_volume::{BLOCK, Column};
use tokio::time::sleep;

use super::{
    clients::GATEWAYS,
    coordinator,
    disk::{
        SimDisk,
        fault::{Call, DiskFault},
        names::{index_of, stripe_of},
    },
    limps::Limp,
    network::{CATALOG, EVERYONE},
    world::World,
};

const FAULTS_PER_STORM: usize = 7;

enum Fault {
    PowerCut,
    PowerCutEverywhere,
    OneWayCut,
    /// What the process sent before arrives afterwards, so to the others this is a pause.
    Isolation,
    BadDisk,
    RefusingFiles,
    FlakyCatalog,
    StalledFeed,
    ForgottenHistory,
    ReplacedCoordinator,
    CorruptChunks,
    LostDisk,
    FlipsOnTheWire,
    Limping,
    /// The passing faults end.
    Respite,
}

impl Fault {
    fn any(rng: &mut SmallRng) -> Self {
        match rng.random_range(0..22) {
            0 => Self::PowerCut,
            1 => Self::PowerCutEverywhere,
            2 => Self::OneWayCut,
            3 => Self::Isolation,
            4 | 5 | 12 | 13 => Self::BadDisk,
            6 => Self::FlakyCatalog,
            7 => Self::ReplacedCoordinator,
            8 | 9 => Self::CorruptChunks,
            10 => Self::LostDisk,
            11 => Self::FlipsOnTheWire,
            14 => Self::RefusingFiles,
            15 => Self::StalledFeed,
            16 => Self::ForgottenHistory,
            17..=19 => Self::Limping,
            _ => Self::Respite,
        }
    }
}

/// Any number of passing faults, and the lasting loss of what one node holds: every acknowledged byte survives that.
pub(crate) async fn storm(world: &mut World, rng: &mut SmallRng) {
    let victim = rng.random_range(0..world.disks.len());
    for _ in 0..FAULTS_PER_STORM {
        let longest_pause = *[30, 300, 3000, 14_000].choose(rng).unwrap();
        start_operation(world, rng).await;
        discard_drained_disks(world);
        free_leftovers(world);
        sleep(Duration::from_millis(rng.random_range(0..longest_pause))).await;
        inject_fault(world, victim, rng).await;
    }
    sleep(Duration::from_millis(rng.random_range(0..20_000))).await;
    world.end_faults().await;
}

/// Only `victim` comes to lasting harm.
async fn inject_fault(world: &mut World, victim: usize, rng: &mut SmallRng) {
    let leader = coordinator::name(world.coordinators.len() - 1);
    let mut processes: Vec<String> = (0..world.disks.len()).map(|node| world.name(node)).collect();
    processes.extend(GATEWAYS.map(String::from));
    processes.push(leader.clone());

    let node = rng.random_range(0..world.disks.len());
    let process = processes.iter().choose(rng).unwrap();
    let other_process = processes.iter().choose(rng).unwrap();
    let network = world.observer.network.clone();
    match Fault::any(rng) {
        Fault::PowerCut => world.cut_power(node),
        Fault::PowerCutEverywhere => world.cut_all_power(),
        Fault::OneWayCut => network.lock().cut(process, other_process),
        Fault::Isolation => {
            network.lock().cut(process, EVERYONE);
            network.lock().cut(EVERYONE, process);
        }
        Fault::BadDisk => world.disks[node].set_fault(DiskFault::any(rng)),
        Fault::RefusingFiles => make_files_refuse(&world.disks[node], rng),
        Fault::FlakyCatalog => network.lock().catalog.flaky = true,
        Fault::StalledFeed => network.lock().catalog.feed_is_stalled = true,
        Fault::ForgottenHistory => network.lock().catalog.forget_history(),
        Fault::ReplacedCoordinator => {
            network.lock().cut(&leader, CATALOG);
            world.replace_coordinator().await;
        }
        Fault::CorruptChunks => corrupt_chunks(&world.disks[victim], world.cluster, rng),
        Fault::LostDisk => world.replace_disk(victim),
        Fault::FlipsOnTheWire => network.lock().flips = 10,
        Fault::Limping => Limp::any(rng).start(world, node),
        Fault::Respite => world.end_faults().await,
    }
}

fn make_files_refuse(disk: &SimDisk, rng: &mut SmallRng) {
    const CALLS: [Call; 6] = [
        Call::Open,
        Call::Read,
        Call::Size,
        Call::Write,
        Call::Sync,
        Call::Remove,
    ];
    let call = *CALLS.choose(rng).unwrap();
    for _ in 0..4 {
        if let Some(name) = disk.pick_chunk(rng.random_range(0..1000)) {
            disk.refuse(&name, call);
        }
    }
}

fn corrupt_chunks(disk: &SimDisk, cluster: ClusterId, rng: &mut SmallRng) {
    let at = rng.random_range(0..1 << 20);
    let reseal = rng.random();
    for name in disk.archive_files().iter().skip(at % 3).step_by(3) {
        disk.corrupt_archive(name, at);
    }
    for name in (0..4).filter_map(|more| disk.pick_chunk(at + more)) {
        disk.corrupt(&name, |bytes| flip_bit(cluster, &name, bytes, at, reseal));
    }
}

/// With `reseal`, the block still passes its own checksum, as after a fault in memory.
fn flip_bit(cluster: ClusterId, name: &str, bytes: &mut [u8], at: usize, reseal: bool) {
    if bytes.len() < 2 * BLOCK {
        return;
    }
    if reseal {
        let first_block = &mut bytes[BLOCK..2 * BLOCK];
        first_block[at % 4000] ^= 1;
        Column::new(cluster, stripe_of(name), index_of(name), 0).seal(0, first_block);
    } else {
        bytes[at % bytes.len()] ^= 1;
    }
}

/// What an administrator might do meanwhile, which is often nothing.
async fn start_operation(world: &mut World, rng: &mut SmallRng) {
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
            let _ = establish(&world.observer.catalog(), &settings).await;
        }
        _ => {}
    }
}

/// It must take no file of a stripe that is being opened, rebuilt or compacted.
fn free_leftovers(world: &World) {
    let control = world.control.clone();
    tokio::spawn(async move { control.free_leftovers().await });
}

/// Once a drain has succeeded, its node's disk can be thrown away.
fn discard_drained_disks(world: &mut World) {
    for job in world.control.jobs() {
        if job.spec.kind != JobKind::Drain || job.report.phase != Phase::Succeeded {
            continue;
        }
        let Some(name) = job.spec.nodes.first() else { continue };
        let is_new = world.finished_drains.insert(job.name.clone());
        if is_new && let Some(node) = world.topology.find(name) {
            world.replace_disk(node.0);
        }
    }
}
