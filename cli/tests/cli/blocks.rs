//! Stripes with more damaged chunks than they have parity.

use std::{collections::BTreeSet, fs, os::unix::fs::symlink, path::Path};

use reweave_volume::BLOCK;

use crate::harness::{Dev, assert_fails, edit, eventually, remove_rack, string, stripe_of};

const MANUAL: [&str; 3] = ["--no-auto-repair", "--delete-grace", "0s"];

/// 300 objects of 100 kB in one stripe of rs-6-3.
async fn one_stripe(flags: &[&str]) -> Dev {
    let mut dev = Dev::start(flags).await;
    dev.put([100_000; 300]).await;
    assert_eq!(dev.status()["stripes"]["total"], 1);
    dev
}

fn flip_bit(file: &Path, block: usize) {
    edit(file, |bytes| bytes[(1 + block) * BLOCK + 9] ^= 1);
}

/// The rack that holds a chunk's file.
fn rack_of(dev: &Dev, file: &Path) -> String {
    file.strip_prefix(dev.nodes()).unwrap().to_str().unwrap()[..2].into()
}

#[tokio::test(flavor = "multi_thread")]
async fn bad_blocks_in_four_chunks_are_mended_and_only_they_cross_racks() {
    let dev = one_stripe(&MANUAL).await;
    let before = dev.contents(0);
    for (index, file) in dev.chunks(0).iter().enumerate().take(4) {
        flip_bit(file, 100 + 200 * index);
    }
    dev.check().await;
    let status = dev.status();
    assert_eq!(status["health"], "degraded", "{status}");
    assert_eq!(status["stripes"]["unreadable"], 0, "{status}");

    let report = dev.repair(&[]);
    assert_eq!(report["chunks"], 4, "{report}");
    assert_eq!(report["crossRackBytes"], 4 * 2 * BLOCK, "{report}");
    assert_eq!(dev.health(), "healthy");
    eventually("the old files going", || dev.chunks(0).len() == 9).await;
    assert!(dev.contents(0) == before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_rack_and_one_bad_bit_cost_only_the_objects_of_that_row() {
    let mut dev = one_stripe(&MANUAL).await;
    let files = dev.chunks(0);
    let first_rack = rack_of(&dev, &files[0]);
    let survivor = files.iter().find(|file| rack_of(&dev, file) != first_rack).unwrap();
    let second_rack = rack_of(&dev, survivor);
    dev.restart_after(&MANUAL, |nodes| {
        remove_rack(nodes, &first_rack);
        flip_bit(survivor, 500);
    });
    let lost = dev.unreadable().await;
    assert!((1..=4).contains(&lost.len()), "{lost:?}");

    let report = dev.run(&["repair", "--wait"]);
    let message = report["message"].as_str().unwrap();
    let is_named = |key: &&String| message.contains(&format!("\"bucket/{key}\""));
    let named: BTreeSet<_> = dev.objects.keys().filter(is_named).cloned().collect();
    assert_eq!(named, lost, "{report}");

    let answer = dev.run(&["lost"]);
    let objects = answer["objects"].as_array().unwrap();
    let listed: BTreeSet<_> = objects.iter().map(|object| string(&object["key"])).collect();
    assert_eq!(listed, lost);
    assert_eq!(dev.health(), "unavailable");

    // The others can lose a whole rack again.
    dev.restart_after(&MANUAL, |nodes| remove_rack(nodes, &second_rack));
    assert_eq!(dev.unreadable().await, lost);

    dev.delete(|number| lost.contains(&format!("o{number}"))).await;
    dev.repair(&[]);
    assert_eq!(dev.health(), "healthy");
    dev.check().await;
}

/// Even root cannot open a link to itself.
fn make_unopenable(file: &Path) {
    fs::rename(file, file.with_extension("aside")).unwrap();
    symlink(file, file).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn files_that_cannot_be_opened_count_as_lost_until_they_can() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([100_000; 50]).await;
    let files = dev.chunks(0);
    for file in &files[..4] {
        make_unopenable(file);
    }
    assert!(dev.unreadable().await.len() > 25);
    assert_eq!(dev.health(), "unavailable");
    let cause = format!("Stripe {}: too few", stripe_of(&files[0]).unwrap());
    for job in ["scrub", "repair"] {
        assert_fails(
            &mut dev.command(&[job, "--wait"]),
            1,
            &[&cause, "Objects that cannot be read"],
        );
    }

    // With one of them back, the other three can be rebuilt.
    fs::rename(files[0].with_extension("aside"), &files[0]).unwrap();
    assert_eq!(dev.repair(&[])["chunks"], 3);
    assert_eq!(dev.health(), "healthy");
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrub_that_cannot_reach_a_chunk_fails() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([100_000]).await;
    let file = &dev.chunks(0)[8];
    let volume = file.ancestors().nth(3).unwrap();
    fs::remove_file(volume.join("volume.json")).unwrap();
    assert_eq!(dev.health(), "degraded");
    assert_fails(
        &mut dev.command(&["scrub", "--wait"]),
        1,
        &["1 of the chunks could not be checked"],
    );
}
