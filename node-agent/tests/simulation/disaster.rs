//! More damage than the code tolerates. Whatever the surviving blocks allow must be saved, and the rest be named.

use std::{collections::BTreeSet, time::Duration};

use rand::{
    RngExt, SeedableRng,
    rngs::SmallRng,
    seq::{IndexedRandom, IteratorRandom},
};
use reweave_control::{ClusterHealth, JobKind, Phase};
use tokio::time::sleep;

use crate::{
    harness::{
        clients::GATEWAYS,
        disk::fault::Call,
        objects::Objects,
        oracle::{Chunk, Damage, Oracle},
        shape::ClusterShape,
        world::World,
    },
    seeds, simulate,
};

const OBJECTS: usize = 30;
const DAMAGE: [Damage; 9] = [
    Damage::FlippedBit,
    Damage::FlippedBit,
    Damage::FlippedBit,
    Damage::BadSector,
    Damage::BadSector,
    Damage::Truncated,
    Damage::Removed,
    Damage::Refusing(Call::Open),
    Damage::Refusing(Call::Read),
];

/// How many objects the disaster cost.
#[derive(Clone, Copy, Default)]
struct Losses {
    for_a_while: usize,
    for_good: usize,
}

async fn fill(world: &World, rng: &mut SmallRng) -> Objects {
    let mut objects = Objects::new(world).await;
    objects.has_small_ones = true;
    let gateways = GATEWAYS.map(|name| world.gateway(name));
    for _ in 0..OBJECTS {
        let most = if rng.random_ratio(1, 5) { 100_000 } else { 12_000 };
        let len = rng.random_range(1..most);
        objects.put(gateways.choose(rng).unwrap(), len, rng).await.unwrap();
    }
    objects
}

/// All in one instant. Returns the node that stays away, if any. `returning` has old copies, and is not harmed.
fn do_damage(world: &mut World, oracle: &mut Oracle, returning: Option<usize>, rng: &mut SmallRng) -> Option<usize> {
    let parity = world.settings.code.parity_chunks();
    for (stripe, chunks) in oracle.chunk_counts() {
        for _ in 0..rng.random_range(0..=3 * parity) {
            let chunk = Chunk {
                stripe,
                index: rng.random_range(0..chunks),
            };
            let damage = *DAMAGE.choose(rng).unwrap();
            oracle.damage(&world.disks, chunk, damage, rng);
        }
    }

    let others: Vec<usize> = (0..world.disks.len()).filter(|&node| Some(node) != returning).collect();
    let lost_disks = rng.random_range(0..=parity);
    for &node in others.sample(rng, lost_disks) {
        world.replace_disk(node);
        oracle.note_disk_replaced(node);
    }

    let stopped = *others.choose(rng)?;
    if !rng.random::<bool>() {
        return None;
    }
    world.cut_power(stopped);
    oracle.note_stopped(stopped);
    Some(stopped)
}

/// Has the cluster find all the damage and do what it can. It must then agree with the oracle in every way.
async fn recover(world: &World, objects: &Objects, lost: &BTreeSet<String>) {
    world.run(JobKind::Scrub).await;
    let repair = world.run(JobKind::Repair).await;
    world.wait_until_idle().await;

    assert_eq!(&objects.unreadable(world).await, lost, "{repair:?}");
    let listed = world.control.lost().await.unwrap().objects;
    let listed: BTreeSet<_> = listed.into_iter().map(|object| object.key).collect();
    assert_eq!(&listed, lost);

    let status = world.control.status().await.unwrap();
    assert_eq!(
        status.health == ClusterHealth::Unavailable,
        !lost.is_empty(),
        "{status:?}"
    );
    if let Some(first) = lost.first() {
        assert!(
            repair.phase == Phase::Failed && repair.message.contains(first),
            "{repair:?}"
        );
    }
}

async fn disaster(seed: u64) -> Losses {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let ClusterShape { code, racks } = ClusterShape::for_seed(seed);
    let mut world = World::with_all_nodes(code, racks, 3).await;
    let mut objects = fill(&world, rng).await;

    // A node that has been rebuilt elsewhere comes back with old copies.
    let candidate = (0..world.disks.len()).choose(rng);
    let returning = if rng.random() { candidate } else { None };
    if let Some(node) = returning {
        world.cut_power(node);
        sleep(Duration::from_secs(15)).await;
    }
    world.settle().await;
    world.coordinators.clear();
    sleep(Duration::from_secs(1)).await;

    let mut oracle = Oracle::new(&world, &objects).await;
    let stopped = do_damage(&mut world, &mut oracle, returning, rng);
    for node in (0..world.disks.len()).filter(|&node| Some(node) != stopped) {
        world.boot(node).await;
    }
    world.replace_coordinator().await;

    let lost = oracle.lost(&objects);
    let unread = objects.unreadable(&world).await;
    assert!(unread.is_superset(&lost), "the oracle is wrong");
    let health = world.control.status().await.unwrap().health;
    assert!(
        lost.is_empty() || health != ClusterHealth::Healthy,
        "it is healthy, yet {lost:?} could not be read"
    );
    recover(&world, &objects, &lost).await;

    // What was saved has its redundancy back, before anyone has deleted anything.
    world.coordinators.clear();
    let rack = world.topology.domains().choose(rng).unwrap().nodes.clone();
    for node in rack {
        world.cut_power(node.0);
    }
    assert_eq!(objects.unreadable(&world).await, lost, "without a rack");

    // Nothing was deleted that could help once the passing faults end.
    world.end_faults().await;
    world.replace_coordinator().await;
    oracle.note_faults_ended();
    let lost_for_good = oracle.lost(&objects);
    recover(&world, &objects, &lost_for_good).await;

    for key in &lost_for_good {
        objects.delete(key).await;
    }
    assert_eq!(world.settle().await, 0);
    assert_eq!(objects.unreadable(&world).await, BTreeSet::new());
    Losses {
        for_a_while: lost.len() - lost_for_good.len(),
        for_good: lost_for_good.len(),
    }
}

#[test]
fn all_that_the_surviving_blocks_allow_is_saved_and_the_rest_is_named() {
    let runs: Vec<Losses> = seeds(0..20)
        .map(|seed| simulate(seed, move || disaster(seed)))
        .collect();
    let for_a_while: usize = runs.iter().map(|losses| losses.for_a_while).sum();
    let for_good: usize = runs.iter().map(|losses| losses.for_good).sum();
    println!(
        "of {} objects, {for_a_while} were lost for a while and {for_good} for good",
        runs.len() * OBJECTS
    );
    assert!(runs.len() < 20 || (for_a_while > 0 && for_good > 0));
}
