//! Lost nodes and killed processes.

use std::{fs, sync::Mutex, time::Duration};

use object_store::ObjectStoreExt;

use crate::harness::*;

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
        dev.restart(&MANUAL, |nodes| fs::remove_dir_all(nodes.join(&node)).unwrap());
        let lost = dev.run(&["status"])["stripes"]["degraded"].clone();
        assert!(lost.as_u64() > Some(0));
        let report = dev.repair(&["--node", &node]);
        let number = |name: &str| report[name].as_u64().unwrap();
        assert_eq!((&report["chunks"], dev.health()), (&lost, "healthy".into()));
        assert_eq!(number("readBytes"), 6 * number("bytes"));
        assert_eq!(number("crossRackBytes"), 2 * number("bytes"));
    }
    dev.check().await;

    dev.restart(&MANUAL, |nodes| {
        (1..=4).for_each(|node| fs::remove_dir_all(nodes.join(format!("r2n{node}"))).unwrap())
    });
    dev.check().await;
    dev.repair(&[]);
    assert_eq!(dev.health(), "healthy");
    dev.restart(&MANUAL, |nodes| {
        (1..=4).for_each(|node| fs::remove_dir_all(nodes.join(format!("r3n{node}"))).unwrap())
    });
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_acknowledged_object_survives_kill_9() {
    let mut dev = Dev::start(&MANUAL).await;
    for round in 0..3u64 {
        let (store, acknowledged) = (dev.store.clone(), Mutex::new(Vec::new()));
        let write = async |client: u64| {
            for seed in (0..10_000).map(|number| round << 32 | client << 16 | number) {
                let (key, bytes) = (format!("k{seed}"), noise(seed, (seed * 7919 % 90_000) as usize));
                let Ok(_) = store.put(&key.as_str().into(), bytes.clone().into()).await else {
                    break;
                };
                acknowledged.lock().unwrap().push((key, bytes));
            }
        };
        let kill = async {
            eventually("enough writes", || acknowledged.lock().unwrap().len() > 40).await;
            dev.kill();
        };
        tokio::join!(futures::future::join_all((0..8).map(write)), kill);
        dev.objects.extend(acknowledged.into_inner().unwrap());
        dev.restart(&MANUAL, |_| {});
        assert_eq!(dev.health(), "healthy");
    }
    // Files that are longer than their records must still rebuild to the recorded digests.
    dev.restart(&MANUAL, |nodes| {
        ["r1n1", "r2n2", "r3n3"]
            .iter()
            .for_each(|node| fs::remove_dir_all(nodes.join(node)).unwrap())
    });
    dev.repair(&[]);
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_that_vanishes_is_rebuilt_unaided_while_writes_go_on() {
    let mut dev = Dev::start(&["--chunk-size", "32KiB"]).await;
    dev.put([3_000_000, 100]).await;
    fs::remove_dir_all(dev.nodes().join("r1n1")).unwrap();
    dev.put([1_000_000, 100]).await;
    dev.check().await;
    eventually("an automatic repair", || dev.health() == "healthy").await;
    // A loss that follows hard on a repair must not wait as a failed one would.
    dev.chunks(0)
        .iter()
        .take(1)
        .for_each(|file| fs::remove_file(file).unwrap());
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
    let metrics = reqwest::get(format!("{}/metrics", dev.admin))
        .await
        .unwrap()
        .text()
        .await
        .unwrap();
    let sum = |name: &str| {
        metrics
            .lines()
            .filter(|line| line.starts_with(name))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
            .sum::<u64>()
    };
    assert!(sum("reweave_repair_bytes_total") > 0);
    assert_eq!(
        sum("reweave_repair_cross_rack_bytes_total{direction=\"up\""),
        2 * sum("reweave_repair_bytes_total")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limited_job_survives_a_restart_and_follows_a_new_limit() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([6_000_000]).await;
    dev.restart(&MANUAL, |nodes| fs::remove_dir_all(nodes.join("r1n1")).unwrap());
    let job = dev.run(&["repair", "--limit", "15kB/s"])["name"]
        .as_str()
        .unwrap()
        .to_owned();
    eventually("a first chunk", || {
        dev.run(&["job", "list"])[0]["chunks"].as_u64() > Some(0)
    })
    .await;
    dev.restart(&MANUAL, |_| {});
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(dev.health(), "degraded");
    dev.run(&["job", "limit", &job, "1Gbit"]);
    assert_eq!(
        (&dev.run(&["job", "wait", &job])["phase"], dev.health()),
        (&"Succeeded".into(), "healthy".into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_go_on_with_one_of_three_zones_down_and_go_home_afterwards() {
    let flags = ["--racks", "3", "--nodes-per-rack", "3", "--chunk-size", "32KiB"];
    let mut dev = Dev::start(&flags).await;
    let rename = |nodes: &std::path::Path, from: &str, to: &str| {
        (1..=3)
            .map(|node| nodes.join(format!("r1n{node}")))
            .for_each(|dir| fs::rename(dir.join(from), dir.join(to)).unwrap());
    };
    dev.restart(&flags, |nodes| rename(nodes, "volume.json", "hidden"));
    dev.put([500_000, 10]).await;
    assert_eq!(
        (&dev.run(&["status"])["stripes"]["misplaced"], dev.health()),
        (&dev.run(&["status"])["stripes"]["total"], "degraded".into())
    );
    dev.restart(&flags, |nodes| rename(nodes, "hidden", "volume.json"));
    eventually("the chunks going home", || dev.health() == "healthy").await;
    dev.restart(&flags, |nodes| {
        (1..=3).for_each(|node| fs::remove_dir_all(nodes.join(format!("r2n{node}"))).unwrap())
    });
    dev.check().await;
}
