//! The catalogue is lost, and comes back from the disks.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use futures::TryStreamExt;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use serde_json::Value;

use crate::harness::{Dev, assert_fails, assert_succeeds, edit, json_output, noise, remove_node, remove_rack, reweave};

/// What the manual promises.
const ARCHIVED_WITHIN: Duration = Duration::from_secs(5);
const SMALL: [&str; 8] = [
    "--racks",
    "3",
    "--nodes-per-rack",
    "1",
    "--code",
    "rs-2-1",
    "--chunk-size",
    "1MiB",
];

async fn listing(dev: &Dev) -> Vec<ObjectMeta> {
    dev.store.list(None).try_collect().await.unwrap()
}

async fn lose_catalogue(dev: &mut Dev) {
    tokio::time::sleep(ARCHIVED_WITHIN).await;
    dev.kill();
    fs::remove_dir_all(dev.dir.path().join("catalog")).unwrap();
}

/// It is given no credentials.
fn recover(dev: &Dev) -> Command {
    let mut command = reweave(&["catalog", "recover", "-o", "json", "--dir"]);
    command.arg(dev.dir.path());
    command.env_remove("REWEAVE_ACCESS_KEY");
    command.env_remove("REWEAVE_SECRET_KEY");
    command
}

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let all = walkdir::WalkDir::new(folder).into_iter().flatten();
    let files = all.filter(|entry| entry.file_type().is_file());
    files
        .map(|file| (file.path().to_owned(), fs::read(file.path()).unwrap()))
        .collect()
}

/// The copies of each file of the archive whose name has `word` in it.
fn archive_files(dev: &Dev, word: &str) -> BTreeMap<String, Vec<PathBuf>> {
    let mut files = BTreeMap::<String, Vec<PathBuf>>::new();
    for path in contents(&dev.nodes()).into_keys() {
        let name = path.file_name().unwrap().to_string_lossy().into_owned();
        if path.parent().unwrap().ends_with("archive") && name.contains(word) {
            files.entry(name).or_default().push(path);
        }
    }
    files
}

fn flip_last_bit(file: &Path) {
    edit(file, |bytes| *bytes.last_mut().unwrap() ^= 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_disks_alone_bring_everything_back() {
    let flags = ["--chunk-size", "32KiB", "--delete-grace", "0s"];
    let mut dev = Dev::start(&flags).await;
    dev.put((0..60).map(|number| number * 1500)).await;
    for number in 0..10 {
        let key = format!("o{number}");
        let bytes = noise(100 + number, 20_000);
        dev.store.put(&key.as_str().into(), bytes.clone().into()).await.unwrap();
        dev.objects.insert(key, bytes);
    }
    dev.delete(|number| number % 3 != 0).await;
    assert!(dev.job(&["compact"])["freedBytes"].as_u64() > Some(0));
    dev.restart_after(&flags, |nodes| remove_node(nodes, "r1n1"));
    dev.repair(&[]);
    dev.put([7, 300_000]).await;
    let before = listing(&dev).await;

    lose_catalogue(&mut dev).await;
    let nodes = dev.nodes();
    remove_rack(&nodes, "r2");
    for (one, other) in [("r1n1", "r3n2"), ("r1n2", "r1n3"), ("r4n4", "r3n1")] {
        fs::rename(nodes.join(one), nodes.join("spare")).unwrap();
        fs::rename(nodes.join(other), nodes.join(one)).unwrap();
        fs::rename(nodes.join("spare"), nodes.join(other)).unwrap();
    }
    let mut start = reweave(&["dev", "--s3", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--dir"]);
    assert_fails(start.arg(dev.dir.path()), 1, &["reweave catalog recover"]);

    let disks = contents(&nodes);
    let recovered = json_output(&mut recover(&dev));
    assert!(recovered["records"].as_u64() > Some(3 * 20), "{recovered}");
    assert_eq!(recovered["absentVolumes"], 4);
    assert_eq!(recovered["isHeld"], false);
    assert!(contents(&nodes) == disks, "the recovery changed a disk");
    assert_fails(&mut recover(&dev), 1, &["not empty"]);

    dev.restart(&flags);
    assert_eq!(listing(&dev).await, before);
    dev.check().await;
    assert_fails(&mut recover(&dev), 1, &["in use"]);

    // The recovered cluster has an archive of its own.
    dev.put([5000]).await;
    dev.repair(&[]);
    let before = listing(&dev).await;
    lose_catalogue(&mut dev).await;
    assert_eq!(json_output(&mut recover(&dev))["timeline"], 2);
    dev.restart(&flags);
    assert_eq!(listing(&dev).await, before);
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_archive_gives_its_newest_whole_state_and_says_what_it_skipped() {
    let mut dev = Dev::start(&SMALL).await;
    dev.put([1000; 5]).await;
    tokio::time::sleep(ARCHIVED_WITHIN).await;
    let earlier = listing(&dev).await;
    let earlier_files = archive_files(&dev, "journal");
    dev.put([2000]).await;
    let latest = listing(&dev).await;
    lose_catalogue(&mut dev).await;
    let disks = contents(&dev.nodes());
    let skipped = |recovered: &Value| recovered["skipped"].to_string();
    let start_over = |dev: &mut Dev| {
        dev.kill();
        fs::remove_dir_all(dev.dir.path().join("catalog")).unwrap();
        for path in archive_files(dev, "").into_values().flatten() {
            fs::remove_file(path).unwrap();
        }
        for (path, bytes) in &disks {
            fs::write(path, bytes).unwrap();
        }
    };

    // One good copy of each file is enough.
    for copies in archive_files(&dev, "").into_values() {
        flip_last_bit(&copies[0]);
        edit(&copies[1], |bytes| bytes.truncate(bytes.len() / 2));
    }
    let recovered = json_output(&mut recover(&dev));
    assert!(skipped(&recovered).contains("copies are damaged"), "{recovered}");
    assert_eq!(recovered["isHeld"], false);
    dev.restart(&[]);
    assert_eq!(listing(&dev).await, latest);

    // With none of the last commits, the state is an earlier one.
    start_over(&mut dev);
    for (name, copies) in archive_files(&dev, "journal") {
        if !earlier_files.contains_key(&name) {
            copies.iter().for_each(|copy| flip_last_bit(copy));
        }
    }
    let recovered = json_output(&mut recover(&dev));
    assert!(
        skipped(&recovered).contains("the commits after revision"),
        "{recovered}"
    );
    dev.restart(&[]);
    assert_eq!(listing(&dev).await, earlier);
    assert!(dev.status()["hold"].is_object());

    // With no snapshot there is none, and nothing is made.
    start_over(&mut dev);
    for copy in archive_files(&dev, "part").into_values().flatten() {
        flip_last_bit(&copy);
    }
    assert_fails(&mut recover(&dev), 1, &["no whole state", "every copy of"]);
    assert!(!dev.dir.path().join("catalog").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_state_from_before_a_restore_can_still_be_recovered() {
    let mut dev = Dev::start(&SMALL).await;
    dev.put([1000; 3]).await;
    let backup = dev.dir.path().join("monday").display().to_string();
    dev.run(&["catalog", "backup", &backup]);
    dev.put([3000; 3]).await;
    let latest = listing(&dev).await;
    lose_catalogue(&mut dev).await;

    assert_succeeds(reweave(&["catalog", "restore", &backup, "--dir"]).arg(dev.dir.path()));
    dev.restart(&["--delete-grace", "0s"]);
    assert_eq!(listing(&dev).await.len(), 3);
    lose_catalogue(&mut dev).await;

    assert_fails(recover(&dev).args(["--timeline", "7"]), 1, &["no timeline 7"]);
    assert_eq!(json_output(recover(&dev).args(["--timeline", "1"]))["isHeld"], true);
    dev.restart(&[]);
    assert_eq!(listing(&dev).await, latest);
    dev.check().await;
}

#[test]
fn a_folder_with_no_archive_is_refused_and_left_as_it_is() {
    let dir = tempfile::tempdir().unwrap();
    let recover = || {
        let mut command = reweave(&["catalog", "recover", "--dir"]);
        command.arg(dir.path());
        command
    };
    assert_fails(&mut recover(), 1, &["cannot read", "nodes"]);
    fs::create_dir_all(dir.path().join("nodes/r1n1")).unwrap();
    fs::write(dir.path().join("nodes/r1n1/notes.txt"), "mine").unwrap();
    assert_fails(&mut recover(), 1, &["no volume was found", "not a Reweave volume"]);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
}
