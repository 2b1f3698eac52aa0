//! What the coordinator shows follows the truth, when a fault begins and when it ends.

use std::time::Duration;

use rand::{SeedableRng, rngs::SmallRng};
use reweave_catalog::{
    Batch, Catalog, Record,
    records::{Node, Object, Stripe, Unclaimed},
};
use reweave_control::{ClusterHealth, JobKind, JobSpec, Phase};
use reweave_types::Rate;
use tokio::time::sleep;

use crate::{
    harness::{objects::Objects, world::World},
    simulate,
};

async fn filled(count: usize) -> (World, Objects) {
    let world = World::with_all_nodes("rs-2-1", &[1; 3], 2).await;
    let mut objects = Objects::new(&world).await;
    let gateway = world.gateway("gateway0");
    for _ in 0..count {
        let mut rng = SmallRng::seed_from_u64(0);
        objects.put(&gateway, 16_000, &mut rng).await.unwrap();
    }
    world.settle().await;
    (world, objects)
}

/// Makes a record unreadable, and returns what puts it right.
async fn garble_one<R: Record>(catalog: &Catalog) -> Batch {
    let found = catalog.all::<R>().await.unwrap().remove(0);
    let right = Batch::default().put(&found.key, &found.record);
    let mut wrong = right.clone();
    let (_key, value) = &mut wrong.writes[0];
    *value = Some(vec![u8::MAX]);
    catalog.commit(wrong).await.unwrap();
    right
}

async fn is_alerted_on_until_put_right(world: &World, catalog: &Catalog, right: Batch) {
    sleep(Duration::from_secs(10)).await;
    assert!(!world.metrics.show_healthy() && world.metrics.stalled_items() > 0);
    catalog.commit(right).await.unwrap();
    sleep(Duration::from_secs(90)).await;
    assert!(world.metrics.show_healthy() && world.metrics.stalled_items() == 0);
}

#[test]
fn an_unreadable_record_is_alerted_on_until_it_is_put_right() {
    simulate(0, || async {
        let (mut world, Objects { catalog, .. }) = filled(4).await;
        // The referee reads every stripe's record.
        world.dismiss_referee();
        let right = garble_one::<Node>(&catalog).await;
        is_alerted_on_until_put_right(&world, &catalog, right).await;

        let right = garble_one::<Stripe>(&catalog).await;
        world.replace_coordinator().await;
        is_alerted_on_until_put_right(&world, &catalog, right).await;
    });
}

#[test]
fn a_scrub_comes_back_to_a_node_that_was_restarting() {
    simulate(0, || async {
        let (mut world, _) = filled(20).await;
        world.cut_power(0);
        let slow = JobSpec {
            kind: JobKind::Scrub,
            limit: Some(Rate(8000)),
            ..JobSpec::default()
        };
        world.control.submit("scrub", slow).await.unwrap();
        let report = |world: &World| world.control.job("scrub").unwrap().report;
        sleep(Duration::from_secs(4)).await;
        assert!(report(&world).unchecked > 0);

        world.boot(0).await;
        world.wait_until_idle().await;
        let report = report(&world);
        assert_eq!(report.phase, Phase::Succeeded);
        assert_eq!(report.unchecked, 0);
        assert_eq!(report.chunks, 60);
    });
}

#[test]
fn lost_bytes_that_were_never_acknowledged_are_no_lost_object() {
    simulate(0, || async {
        let (world, objects) = filled(1).await;
        // As a gateway leaves a blob if it crashes before the last commit.
        let object = objects.catalog.all::<Object>().await.unwrap().remove(0);
        let blob = objects.stored[object.name()].id;
        let unclaim = Batch::default().remove(&object).put(&blob, &Unclaimed);
        objects.catalog.commit(unclaim).await.unwrap().unwrap();

        for disk in &world.disks[..2] {
            for chunk in disk.chunks() {
                disk.lose(&chunk);
            }
        }
        world.run(JobKind::Scrub).await;
        world.wait_until_idle().await;
        assert_eq!(world.control.status().await.unwrap().health, ClusterHealth::Degraded);

        let claim = Batch::default()
            .delete::<Unclaimed>(&blob)
            .put(&object.key, &object.record);
        objects.catalog.commit(claim).await.unwrap().unwrap();
        sleep(Duration::from_secs(5)).await;
        assert_eq!(world.control.status().await.unwrap().health, ClusterHealth::Unavailable);
        assert_eq!(world.control.lost().await.unwrap().count, 1);
    });
}
