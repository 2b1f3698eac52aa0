//! Growing, shrinking, and getting space back.

use std::{fs, os::unix::fs::MetadataExt, time::Duration};

use futures::TryStreamExt;
use object_store::ObjectStoreExt;

use crate::harness::{
    Dev, assert_fails, assert_succeeds, chunk_files, eventually, noise, remove_node, reweave, string,
};

const MANUAL: [&str; 5] = ["--chunk-size", "256KiB", "--no-auto-repair", "--delete-grace", "0s"];

fn node_bytes(dev: &Dev) -> Vec<f64> {
    let nodes = dev.node_reports();
    nodes.iter().map(|node| node["bytes"].as_f64().unwrap()).collect()
}

/// What the chunk files take on the disk.
fn disk_bytes(dev: &Dev) -> u64 {
    let files = chunk_files(&dev.nodes());
    let metadata = files.iter().filter_map(|file| file.metadata().ok());
    metadata.map(|file| file.blocks() * 512).sum()
}

fn overhead(dev: &Dev) -> f64 {
    let live_bytes: usize = dev.objects.values().map(Vec::len).sum();
    disk_bytes(dev) as f64 / live_bytes as f64
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_rack_gets_its_share_and_stripes_stay_cheap_to_repair() {
    let mut dev = Dev::start(&["--chunk-size", "16KiB"]).await;
    dev.put([1_000_000; 12]).await;
    let flags = ["--racks", "5", "--no-auto-repair"];
    dev.restart(&flags);
    let planned = dev.job(&["rebalance", "--dry-run"])["bytes"].as_f64().unwrap();
    let moved = dev.job(&["rebalance"])["bytes"].as_f64().unwrap();

    let bytes = node_bytes(&dev);
    let mean = bytes.iter().sum::<f64>() / 20.0;
    let share = moved / (4.0 * mean);
    let fullest = bytes.iter().copied().fold(0.0, f64::max) / mean;
    println!("moved {share:.3} of the new rack's share; the fullest node holds {fullest:.3} of the mean");
    assert!(share <= 1.15);
    assert!(fullest <= 1.06);
    assert!((planned / moved - 1.0).abs() < 0.1);
    assert_eq!(dev.job(&["rebalance"])["chunks"], 0);

    dev.restart_after(&flags, |nodes| remove_node(nodes, "r5n1"));
    let repair = dev.repair(&[]);
    assert_eq!(repair["crossRackBytes"], 2 * repair["bytes"].as_u64().unwrap());
    dev.restart(&["--repair-after", "1s"]);
    eventually("the blank node filling unaided", || node_bytes(&dev)[16] > 0.9 * mean).await;
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drained_node_can_be_destroyed_and_a_drain_without_room_is_refused() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([9_000_000, 10]).await;
    assert_fails(&mut dev.command(&["node", "remove", "r1n1"]), 1, &["drain it first"]);
    assert_fails(&mut dev.command(&["drain", "r9n9"]), 1, &["no node \"r9n9\""]);
    assert_fails(
        &mut dev.command(&["drain", "r1n1", "r1n2", "r1n3", "r2n1", "r2n2", "r2n3"]),
        1,
        &["cannot do without", "add racks"],
    );

    assert!(dev.job(&["drain", "r1n1"])["chunks"].as_u64() > Some(0));
    dev.put([9_000_000]).await;
    dev.restart_after(&MANUAL, |nodes| remove_node(nodes, "r1n1"));
    assert_eq!(dev.health(), "healthy");
    assert_eq!(node_bytes(&dev)[0], 0.0);

    dev.run(&["node", "keep", "r1n1"]);
    dev.put([9_000_000]).await;
    assert!(node_bytes(&dev)[0] > 0.0);
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn compaction_gives_space_back_while_objects_are_read_written_and_repaired() {
    let mut dev = Dev::start(&MANUAL).await;
    let sizes = (0..400).map(|number| [700, 9000, 70_001, 400_000][number / 4 % 4]);
    dev.put(sizes.chain([30_000_000])).await;
    dev.delete(|number| number % 4 > 0).await;
    dev.restart_after(&MANUAL, |nodes| remove_node(nodes, "r2n2"));

    let before = disk_bytes(&dev);
    let name = string(&dev.run(&["compact"])["name"]);
    dev.run(&["repair"]);
    while dev.status()["jobs"] != serde_json::json!([]) {
        dev.check().await;
        dev.put([100_000]).await;
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    let report = dev.run(&["job", "wait", &name]);
    assert_eq!(report["phase"], "Succeeded", "{report}");
    assert!(report["freedBytes"].as_u64() > Some(before / 3), "{report}");

    dev.job(&["compact"]);
    println!(
        "the disks hold {:.3} times the live bytes with their parity",
        overhead(&dev) / 1.5
    );
    assert!(overhead(&dev) <= 1.25 * 1.5);
    assert_eq!(dev.health(), "healthy");

    dev.restart(&[&MANUAL[2..], &["--code", "rs-2-2", "--chunk-size", "64KiB"]].concat());
    assert!(overhead(&dev) < 2.0);
    // This download has looked up extents that will have gone by the time it comes to them.
    let stalled = dev.store.get(&"o400".into()).await.unwrap().into_stream();
    dev.job(&["compact", "--recode"]);
    assert!((2.0..2.5).contains(&overhead(&dev)), "{}", overhead(&dev));
    assert!(stalled.try_collect::<Vec<_>>().await.unwrap().concat() == dev.objects["o400"]);
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn deleted_overwritten_and_abandoned_bytes_are_reclaimed_unaided() {
    let mut dev = Dev::start(&["--chunk-size", "64KiB", "--delete-grace", "0s"]).await;
    dev.put([2_000_000; 3]).await;
    let mut upload = dev.store.put_multipart(&"abandoned".into()).await.unwrap();
    upload.put_part(noise(1, 2_000_000).into()).await.unwrap();
    upload.abort().await.unwrap();
    dev.store.put(&"o0".into(), "short".into()).await.unwrap();
    dev.objects.insert("o0".into(), b"short".into());
    dev.delete(|number| number == 1).await;
    eventually("the space coming back", || overhead(&dev) < 2.0).await;
    dev.check().await;
    dev.delete(|_| true).await;
    eventually("all of it coming back", || disk_bytes(&dev) == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn restoring_an_older_backup_deletes_nothing_that_a_newer_one_names() {
    let mut dev = Dev::start(&MANUAL).await;
    let [older, newer] = ["older", "newer"].map(|name| dev.dir.path().join(name).display().to_string());
    // The second object is appended to the stripe of the first.
    for backup in [&older, &newer] {
        dev.put([10_000]).await;
        dev.run(&["catalog", "backup", backup]);
    }
    let restore = |dev: &mut Dev, backup: &str| {
        dev.restart_after(&MANUAL, |nodes| {
            let dir = nodes.parent().unwrap();
            fs::remove_dir_all(dir.join("catalog")).unwrap();
            assert_succeeds(reweave(&["catalog", "restore", backup, "--dir"]).arg(dir));
        })
    };
    restore(&mut dev, &older);
    dev.store.delete(&"o0".into()).await.unwrap();
    assert_eq!(dev.job(&["compact"])["chunks"], 9);
    restore(&mut dev, &newer);
    dev.check().await;
}
