//! The catalogue moves to another store under S3's traffic, while coordinators die or are cut off at any step.
//!
//! Both stores are watched at each commit, by `Network::check_one_in_charge`.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures::future::try_join_all;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_catalog::{
    Address, Batch, Catalog, Span,
    records::{Arrival, Bookmark, Cluster, Hold, Move, Stage},
};
use reweave_control::{JobKind, Phase};
use tokio::time::{Instant, sleep, timeout};

use crate::{
    harness::{
        coordinator,
        network::{CATALOG, Host},
        s3::keyring,
        shape::ClusterShape,
        world::World,
    },
    requests::Traffic,
    seeds, simulate,
};

fn destination() -> Address {
    Address::new("second", None)
}

async fn stage(host: &Host) -> Option<Stage> {
    let record = Catalog::new(host.clone()).get::<Move>(&()).await.unwrap();
    record.map(|record| record.record.stage)
}

/// Without a call, so that it misses no instant.
fn is_frozen(world: &World) -> bool {
    world.observer.network.lock().stage() == Some(Stage::Frozen)
}

async fn until(what: &str, holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(300);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        sleep(Duration::from_millis(1)).await;
    }
}

/// Returns how many coordinators were lost while the old store was frozen.
async fn move_among_faults(seed: u64) -> usize {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let ClusterShape { code, racks } = ClusterShape::for_seed(seed);
    let mut world = World::movable(code, racks).await;
    let mut traffic = Traffic::start(&world, rng).await;
    sleep(Duration::from_secs(rng.random_range(0..15))).await;
    world.control.move_catalog(&destination()).await.unwrap();

    let network = world.observer.network.clone();
    let has_moved = || network.lock().stage() == Some(Stage::Moved);
    let mut lost_in_the_switch = 0;
    for _ in 0..rng.random_range(0..4) {
        if rng.random() {
            until("a freeze", || is_frozen(&world) || has_moved()).await;
        }
        network.lock().catalog.flaky = rng.random_ratio(1, 3);
        network.lock().second.flaky = rng.random_ratio(1, 3);
        let longest = if rng.random() { 30 } else { 600 };
        sleep(Duration::from_millis(rng.random_range(0..longest))).await;

        lost_in_the_switch += usize::from(is_frozen(&world));
        if rng.random() {
            world.coordinators.last().unwrap().abort();
        } else {
            network
                .lock()
                .cut(&coordinator::name(world.coordinators.len() - 1), CATALOG);
        }
        sleep(Duration::from_millis(rng.random_range(0..15_000))).await;
        world.replace_coordinator().await;
        *traffic.control.lock() = world.control.clone();
        sleep(Duration::from_millis(rng.random_range(0..1000))).await;
        world.end_faults().await;
    }
    until("the switch", has_moved).await;

    world.replace_coordinator().await;
    *traffic.control.lock() = world.control.clone();
    assert_eq!(
        world.control.move_status().await.unwrap().unwrap().phase,
        Phase::Succeeded
    );
    sleep(Duration::from_secs(20)).await;
    let mut tenants = traffic.stop().await;
    world.settle().await;
    assert_eq!(world.run(JobKind::Compact).await.phase, Phase::Succeeded);
    for tenant in &mut tenants {
        tenant.check_all().await;
    }
    assert!(world.observer.catalog().get::<Hold>(&()).await.unwrap().is_none());
    assert!(world.control.archive().age_seconds.is_some());
    lost_in_the_switch
}

#[test]
fn one_store_is_in_charge_at_every_moment_and_no_write_is_lost() {
    let runs: Vec<usize> = seeds(0..10)
        .map(|seed| simulate(seed, move || move_among_faults(seed)))
        .collect();
    let lost: usize = runs.iter().sum();
    println!("{} moves, {lost} coordinators lost in a switch", runs.len());
    assert!(runs.len() < 10 || lost > 0);
}

#[test]
fn with_no_fault_no_request_fails() {
    for seed in seeds(0..3) {
        simulate(seed, move || async move {
            let world = World::movable("rs-2-1", &[2; 3]).await;
            let mut traffic = Traffic::start(&world, &mut SmallRng::seed_from_u64(seed)).await;
            sleep(Duration::from_secs(10)).await;
            world.control.move_catalog(&destination()).await.unwrap();
            sleep(Duration::from_secs(20)).await;
            assert_eq!(stage(&world.observer).await, Some(Stage::Moved));
            for tenant in traffic.stop().await {
                assert_eq!(tenant.tally.in_doubt, 0);
            }
        });
    }
}

#[test]
fn the_calls_that_follow_a_move_share_one_pool() {
    simulate(0, || async {
        let world = World::movable("rs-2-1", &[2; 3]).await;
        let observer = world.observer.clone();
        observer.network.lock().cut("another pool", CATALOG);
        let has_pool = AtomicBool::new(false);
        let connect = move |_: &Address| {
            let is_another = has_pool.swap(true, Ordering::Relaxed);
            Ok(observer
                .named(if is_another { "another pool" } else { "pool" })
                .second_catalog())
        };
        let catalog = Catalog::new(world.observer.clone()).movable(keyring(), Arc::new(connect));

        world.control.move_catalog(&destination()).await.unwrap();
        until("the switch", || {
            world.observer.network.lock().stage() == Some(Stage::Moved)
        })
        .await;
        let reads = try_join_all((0..32).map(|_| catalog.get::<Cluster>(&())));
        let clusters = timeout(Duration::from_secs(60), reads).await.unwrap().unwrap();
        assert!(clusters.iter().all(Option::is_some));
    });
}

#[test]
fn a_move_outlasts_a_new_store_that_is_down_for_a_while() {
    let arrival = Span::all::<Arrival>().start;
    // From when the nodes are first asked, through the copy and their second asking.
    for after in (0..100).step_by(10) {
        for down_for in [20, 10_000] {
            let arrival = arrival.clone();
            simulate(0, move || async move {
                let world = World::movable("rs-2-1", &[2; 3]).await;
                let network = &world.observer.network;
                // Only nodes that the coordinator has seen are asked.
                sleep(Duration::from_secs(10)).await;
                world.control.move_catalog(&destination()).await.unwrap();
                until("an arrival", || network.lock().second.entries.contains_key(&arrival)).await;
                sleep(Duration::from_millis(after)).await;
                network.lock().second.fails_reads = true;
                sleep(Duration::from_millis(down_for)).await;
                network.lock().second.fails_reads = false;
                until("the switch", || network.lock().stage() == Some(Stage::Moved)).await;
            });
        }
    }
}

#[test]
fn a_move_that_is_cancelled_leaves_no_cluster_behind_and_can_be_made_again() {
    simulate(0, || async {
        let world = World::movable("rs-2-1", &[2; 3]).await;
        let second = world.observer.second_catalog();
        world.observer.network.lock().catalog.feed_is_stalled = true;
        let first = world.control.move_catalog(&destination()).await.unwrap();
        sleep(Duration::from_secs(5)).await;
        assert_eq!(world.control.move_catalog(&destination()).await.unwrap().id, first.id);
        assert!(world.control.move_catalog(&Address::new("third", None)).await.is_err());

        assert_eq!(world.control.cancel_move().await.unwrap().phase, Phase::Failed);
        world.observer.network.lock().catalog.feed_is_stalled = false;
        sleep(Duration::from_secs(60)).await;
        assert!(second.get::<Cluster>(&()).await.unwrap().is_none());

        world.control.move_catalog(&destination()).await.unwrap();
        sleep(Duration::from_secs(10)).await;
        assert!(world.observer.catalog().get::<Cluster>(&()).await.unwrap().is_some());
        assert!(second.get::<Cluster>(&()).await.unwrap().is_some());
    });
}

#[test]
fn a_store_that_runs_out_of_room_while_it_is_frozen_takes_reads_and_deletes() {
    for coordinator_dies in [false, true] {
        simulate(0, move || async move {
            let world = World::movable("rs-2-1", &[2; 3]).await;
            let catalog = world.observer.catalog();
            catalog.commit(Batch::default().put(&(), &Bookmark(1))).await.unwrap();
            world.control.move_catalog(&destination()).await.unwrap();
            until("a freeze", || is_frozen(&world)).await;
            world.observer.network.lock().catalog.is_full = true;
            if coordinator_dies {
                world.coordinators[0].abort();
            }

            let delete = Batch::default().delete::<Bookmark>(&());
            assert!(catalog.commit(delete).await.unwrap().is_some());
            assert!(catalog.get::<Cluster>(&()).await.unwrap().is_some());
            assert_eq!(stage(&world.observer).await, None);
            let second = world.observer.second_catalog();
            assert!(second.get::<Cluster>(&()).await.unwrap().is_none());
        });
    }
}
