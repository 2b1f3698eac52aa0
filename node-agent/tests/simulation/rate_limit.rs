//! A repair's rate, by the simulated clock.

use std::time::Duration;

use futures::{StreamExt, stream};
use reweave_control::{JobSpec, Phase, Policy, Report};
use reweave_types::Rate;
use tokio::time::sleep;

use crate::{harness::world::World, simulate};

const STORED_BYTES: usize = 12 << 20;
const LIMIT: u64 = 60_000;
const WINDOW: Duration = Duration::from_secs(3);

/// The bytes rebuilt in one window at the limit and one at twice the limit. Each must fill the busiest uplink.
async fn rebuilt(object_bytes: usize) -> f64 {
    let mut world = World::without_last_node("rs-3-2", &[3; 4]).await;
    world.control.set_policy(Policy {
        auto_repair: false,
        ..Policy::default()
    });

    let gateway = world.gateway("gateway0");
    let catalog = world.observer.named("gateway0").catalog();
    let bytes = vec![7; object_bytes];
    let upload = |_| async {
        let mut writer = gateway.write(object_bytes as u64).await.unwrap();
        writer.write(&bytes).await.unwrap();
        let blob = writer.finish().await.unwrap();
        catalog.commit(blob.claim()).await.unwrap().unwrap();
        blob.claimed();
    };
    stream::iter(0..STORED_BYTES / object_bytes)
        .for_each_concurrent(8, upload)
        .await;
    world.settle().await;
    world.cut_power(0);

    let spec = |limit| JobSpec {
        nodes: vec![world.name(0)],
        limit: Some(Rate(limit)),
        ..JobSpec::default()
    };
    let report = || world.control.job("paced").unwrap().report;
    world.control.submit("paced", spec(LIMIT)).await.unwrap();
    while report().bytes == 0 {
        sleep(Duration::from_millis(100)).await;
    }

    for limit in [LIMIT, 2 * LIMIT] {
        let before = world.control.submit("paced", spec(limit)).await.unwrap().report;
        sleep(WINDOW).await;
        let after = report();

        assert!(
            after.phase == Phase::Running && after.seconds_left.is_some(),
            "{after:?}"
        );
        assert_eq!(before.bytes_left - after.bytes_left, after.bytes - before.bytes);
        let busiest = most_sent_up(&before, &after);
        let share = busiest as f64 / WINDOW.as_secs_f64() / limit as f64;
        assert!(
            (0.85..1.1).contains(&share),
            "the busiest uplink ran at {share} of {limit}"
        );
    }
    report().bytes as f64
}

/// By any one rack, between two reports.
fn most_sent_up(before: &Report, after: &Report) -> u64 {
    let sent = after.racks.iter().map(|(rack, link)| link.up - before.racks[rack].up);
    sent.max().unwrap()
}

#[test]
fn a_repair_follows_its_limit_at_once_whatever_the_size_of_the_objects() {
    let [small, large] = [4 << 10, 1 << 20].map(|size| simulate(0, move || rebuilt(size)));
    assert!(
        (0.9..1.1).contains(&(small / large)),
        "{small} bytes with small objects, and {large} with large ones"
    );
}
