//! Storms of faults and jobs among busy clients. The cluster must mend itself, and then survive the loss of a rack
//! or a zone.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::{SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tokio::time::sleep;

use crate::{
    harness::{
        clients::{self, Model},
        faults,
        shape::ClusterShape,
        world::World,
    },
    seeds, simulate,
};

const STORMS: usize = 2;

/// Two runs of a seed must share these.
#[derive(Debug, PartialEq)]
struct Totals {
    writes: usize,
    reads: usize,
    commits: u64,
}

async fn run(seed: u64) -> Totals {
    let mut rng = SmallRng::seed_from_u64(seed);
    let ClusterShape { code, racks } = ClusterShape::for_seed(seed);
    let model = Arc::new(Mutex::new(Model {
        trusted: true,
        ..Model::default()
    }));
    let mut world = World::without_last_node(code, racks).await;

    for _ in 0..STORMS {
        let clients = clients::start(&world, &model, &mut rng);
        faults::storm(&mut world, &mut rng).await;
        for client in clients {
            client.abort();
            assert!(client.await.is_err_and(|ended| ended.is_cancelled()), "a client failed");
        }
        sleep(Duration::from_secs(20)).await;
        world.end_drains().await;
        world.settle().await;
    }
    assert_eq!(world.settle().await, 0, "a scrub left damage behind");
    let (_leader, replaced) = world.coordinators.split_last().unwrap();
    assert!(
        replaced.iter().all(|task| task.is_finished()),
        "a replaced coordinator still runs"
    );

    // Healthy means that a whole rack or zone can go, and the power fail, with nothing lost.
    let places = world.topology.at(world.settings.survival(&world.topology).level);
    let lost = places.domains().choose(&mut rng).unwrap();
    world.coordinators.clear();
    world.cut_all_power();
    for node in world.topology.nodes().filter(|node| !lost.nodes.contains(node)) {
        world.boot(node.0).await;
    }

    let gateway = world.gateway("reader");
    let model = std::mem::take(&mut *model.lock());
    for (number, blob) in &model.blobs {
        let got = clients::read(&world.observer.catalog(), &gateway, blob.id, 0..blob.bytes.len()).await;
        assert!(
            got.as_ref().is_ok_and(|got| *got == blob.bytes),
            "blob {number} of {}: {:?}",
            world.settings.code,
            got.err()
        );
    }
    let revision = world.observer.catalog().revision().await.unwrap();
    Totals {
        writes: model.acknowledged,
        reads: model.reads,
        commits: revision.0,
    }
}

#[test]
fn no_acknowledged_byte_is_lost_and_no_wrong_one_is_served() {
    let runs: Vec<Totals> = seeds(0..15).map(|seed| simulate(seed, move || run(seed))).collect();
    let writes: usize = runs.iter().map(|run| run.writes).sum();
    let reads: usize = runs.iter().map(|run| run.reads).sum();
    println!("{} seeds, {writes} acknowledged writes, {reads} reads", runs.len());
    assert!(writes > 0 && reads > 0);
}

#[test]
fn a_seed_replays_its_run() {
    assert_eq!(simulate(3, || run(3)), simulate(3, || run(3)));
}
