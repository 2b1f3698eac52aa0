//! Lost nodes and killed processes.

use std::{fs, path::Path, sync::Mutex, time::Duration};

use object_store::ObjectStoreExt;

use crate::harness::{Dev, eventually, noise, remove_node, remove_rack, string};

const MANUAL: [&str; 3] = ["--chunk-size", "32KiB", "--no-auto-repair"];
/// From nothing to many stripes, and either side of a block's payload and of a stripe's.
const SIZES: [usize; 12] = [
    0, 1, 4087, 4088, 4089, 24_528, 24_529, 196_223, 196_224, 196_225, 700_001, 7_000_003,
];

#[tokio::test(flavor = "multi_thread")]
async fn every_node_is_lost_and_rebuilt_in_turn_and_then_a_rack() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put(SIZES).await;
    for node in (0..16).map(|at| format!("r{}n{}", at % 4 + 1, at / 4 + 1)) {
        dev.restart_after(&MANUAL, |nodes| remove_node(nodes, &node));
        let lost = dev.status()["stripes"]["degraded"].clone();
        assert!(lost.as_u64() > Some(0));
        let report = dev.repair(&["--node", &node]);
        let number = |name: &str| report[name].as_u64().unwrap();
        assert_eq!(report["chunks"], lost);
        assert_eq!(dev.health(), "healthy");
        assert_eq!(number("readBytes"), 6 * number("bytes"));
        assert_eq!(number("crossRackBytes"), 2 * number("bytes"));
    }
    dev.check().await;

    dev.restart_after(&MANUAL, |nodes| remove_rack(nodes, "r2"));
    dev.check().await;
    dev.repair(&[]);
    assert_eq!(dev.health(), "healthy");
    dev.restart_after(&MANUAL, |nodes| remove_rack(nodes, "r3"));
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_acknowledged_object_survives_kill_9() {
    let mut dev = Dev::start(&MANUAL).await;
    for round in 0..3u64 {
        let store = dev.store.clone();
        let acknowledged = Mutex::new(Vec::new());
        let write = async |client: u64| {
            for seed in (0..10_000).map(|number| round << 32 | client << 16 | number) {
                let key = format!("k{seed}");
                let bytes = noise(seed, (seed * 7919 % 90_000) as usize);
                if store.put(&key.as_str().into(), bytes.clone().into()).await.is_err() {
                    break;
                }
                acknowledged.lock().unwrap().push((key, bytes));
            }
        };
        let kill = async {
            eventually("enough writes", || acknowledged.lock().unwrap().len() > 40).await;
            dev.kill();
        };
        tokio::join!(futures::future::join_all((0..8).map(write)), kill);
        dev.objects.extend(acknowledged.into_inner().unwrap());
        dev.restart(&MANUAL);
        assert_eq!(dev.health(), "healthy");
    }

    // Files that are longer than their records must still rebuild to the recorded digests.
    dev.restart_after(&MANUAL, |nodes| {
        for node in ["r1n1", "r2n2", "r3n3"] {
            remove_node(nodes, node);
        }
    });
    dev.repair(&[]);
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_that_vanishes_is_rebuilt_unaided_while_writes_go_on() {
    let mut dev = Dev::start(&["--chunk-size", "32KiB"]).await;
    dev.put([3_000_000, 100]).await;
    remove_node(&dev.nodes(), "r1n1");
    dev.put([1_000_000, 100]).await;
    dev.check().await;
    eventually("an automatic repair", || dev.health() == "healthy").await;

    // A loss that follows hard on a repair must not wait as a failed one would.
    fs::remove_file(&dev.chunks(0)[0]).unwrap();
    // Reads go on, because for a few seconds a gateway may not know the volume that took the rebuilt chunk.
    let reads = async {
        loop {
            dev.check().await;
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    tokio::select! {
        () = eventually("another", || dev.chunks(0).len() == 9 && dev.health() == "healthy") => {}
        never = reads => never,
    }

    let metrics = dev.metrics().await;
    let rebuilt = sum_of(&metrics, "reweave_repair_bytes_total");
    let sent_up = sum_of(&metrics, "reweave_repair_cross_rack_bytes_total{direction=\"up\"");
    assert!(rebuilt > 0);
    assert_eq!(sent_up, 2 * rebuilt);
}

/// Adds up the series that start with `prefix`.
fn sum_of(metrics: &str, prefix: &str) -> u64 {
    let mut sum = 0;
    for line in metrics.lines().filter(|line| line.starts_with(prefix)) {
        let (_series, value) = line.rsplit_once(' ').unwrap();
        sum += value.parse::<u64>().unwrap();
    }
    sum
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limited_job_survives_a_restart_and_follows_a_new_limit() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([6_000_000]).await;
    dev.restart_after(&MANUAL, |nodes| remove_node(nodes, "r1n1"));
    let job = string(&dev.run(&["repair", "--limit", "15kB/s"])["name"]);
    eventually("a first chunk", || {
        dev.run(&["job", "list"])[0]["chunks"].as_u64() > Some(0)
    })
    .await;
    dev.restart(&MANUAL);
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(dev.health(), "degraded");
    dev.run(&["job", "limit", &job, "1Gbit"]);
    assert_eq!(dev.run(&["job", "wait", &job])["phase"], "Succeeded");
    assert_eq!(dev.health(), "healthy");
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_go_on_with_one_of_three_zones_down_and_go_home_afterwards() {
    let flags = ["--racks", "3", "--nodes-per-rack", "3", "--chunk-size", "32KiB"];
    let mut dev = Dev::start(&flags).await;
    let rename = |nodes: &Path, from: &str, to: &str| {
        for name in ["r1n1", "r1n2", "r1n3"] {
            let dir = nodes.join(name);
            fs::rename(dir.join(from), dir.join(to)).unwrap();
        }
    };
    dev.restart_after(&flags, |nodes| rename(nodes, "volume.json", "hidden"));
    dev.put([500_000, 10]).await;
    let stripes = &dev.status()["stripes"];
    assert_eq!(stripes["misplaced"], stripes["total"]);
    assert_eq!(dev.health(), "degraded");

    dev.restart_after(&flags, |nodes| rename(nodes, "hidden", "volume.json"));
    eventually("the chunks going home", || dev.health() == "healthy").await;
    dev.restart_after(&flags, |nodes| {
        for name in ["r2n1", "r2n2", "r2n3"] {
            remove_node(nodes, name);
        }
    });
    dev.check().await;
}
