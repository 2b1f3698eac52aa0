//! Backups, and what a restore must not cost.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::harness::{
    Dev, assert_fails, assert_succeeds, block_node, chunk_files, eventually, json_output, remove_node, reweave, string,
    text_output,
};

const SMALL: [&str; 8] = [
    "--code",
    "rs-2-1",
    "--racks",
    "5",
    "--nodes-per-rack",
    "1",
    "--chunk-size",
    "32KiB",
];

fn with_grace(grace: &str) -> Vec<&str> {
    [&SMALL[..], &["--delete-grace", grace]].concat()
}

/// Returns the backup's path.
fn back_up(dev: &Dev, name: &str) -> String {
    let path = dev.dir.path().join(name).display().to_string();
    assert_succeeds(&mut dev.command(&["catalog", "backup", &path]));
    path
}

/// Returns what the command said.
fn restore(dev: &mut Dev, backup: &str, flags: &[&str]) -> String {
    let mut said = String::new();
    dev.restart_after(flags, |nodes| {
        let dir = nodes.parent().unwrap();
        fs::remove_dir_all(dir.join("catalog")).unwrap();
        said = text_output(reweave(&["catalog", "restore", backup, "--dir"]).arg(dir));
    });
    said
}

fn destroy(nodes: &Path, node: &str) {
    remove_node(nodes, node);
    block_node(nodes, node);
}

/// Checks that the cluster shows exactly these files as unknown.
async fn assert_leftovers(dev: &Dev, files: &[PathBuf]) {
    let bytes: u64 = files.iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!(bytes > 0);
    eventually("the files being seen", || dev.status()["leftovers"]["bytes"] == bytes).await;
    assert!(say(dev, &["status"]).contains(&format!("Unknown  {} files", files.len())));
    let listed = dev.run(&["leftovers"]);
    assert_eq!(listed["bytes"], bytes);
    assert_eq!(listed["files"].as_array().unwrap().len(), files.len());
}

async fn free_leftovers(dev: &Dev, files: &[PathBuf]) {
    assert!(files.iter().all(|file| file.exists()));
    assert_eq!(dev.run(&["leftovers", "--free"])["count"], files.len());
    assert_eq!(dev.status()["leftovers"]["count"], 0);
    eventually("the space coming back", || files.iter().all(|file| !file.exists())).await;
    assert_eq!(dev.run(&["leftovers"])["count"], 0);
    dev.check().await;
}

fn say(dev: &Dev, arguments: &[&str]) -> String {
    text_output(reweave(arguments).args(["--admin", &dev.admin]))
}

#[tokio::test(flavor = "multi_thread")]
async fn an_older_backup_can_be_looked_at_and_compacted_before_a_newer_one_is_restored() {
    let mut dev = Dev::start(&with_grace("1h")).await;
    dev.put([15_000; 24]).await;
    dev.delete(|number| number % 3 > 0).await;
    let older = back_up(&dev, "older");
    dev.put([15_000; 8]).await;
    let newer = back_up(&dev, "newer");
    let files = chunk_files(&dev.nodes());
    assert!(dev.status()["hold"].is_null());

    let flags = with_grace("0s");
    assert!(restore(&mut dev, &older, &flags).contains("`reweave catalog keep`"));
    assert!(say(&dev, &["status"]).contains("`reweave catalog keep`"));
    assert!(say(&dev, &["compact", "--wait"]).contains("No space comes back yet"));
    assert!(dev.run(&["job", "list"])[0]["chunks"].as_u64() > Some(0));
    assert!(dev.metrics().await.contains("\nreweave_hold 1\n"));
    assert!(dev.page().await.contains("reweave catalog keep"));
    assert!(files.iter().all(|file| file.exists()));

    restore(&mut dev, &newer, &flags);
    dev.check().await;
    assert_eq!(
        dev.run(&["catalog", "keep"])["ended"]["cause"],
        "the catalogue was restored from a backup"
    );
    assert!(dev.status()["hold"].is_null());
    assert!(dev.run(&["catalog", "keep"])["ended"].is_null());

    // The files of the stripe that was open go too.
    dev.delete(|_| true).await;
    eventually("the space coming back", || files.iter().all(|file| !file.exists())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_node_leaves_with_files_that_a_backup_made_by_hand_needs() {
    let mut dev = Dev::start(&[&with_grace("0s")[..], &["--no-auto-repair"]].concat()).await;
    dev.put([15_000; 24]).await;
    dev.delete(|number| number % 3 > 0).await;
    eventually("the deletes being counted", || {
        dev.status()["reclaimableBytes"].as_u64() > Some(300_000)
    })
    .await;
    let flags = with_grace("1h");
    dev.restart(&[&flags[..], &["--no-auto-repair"]].concat());
    let first = back_up(&dev, "first");
    assert!(dev.job(&["compact"])["chunks"].as_u64() > Some(0));

    let drain = ["drain", "r1n1", "r2n1", "--wait"];
    let reason = [first.as_str(), "would be incomplete", "`reweave catalog backup`"];
    assert_fails(&mut dev.command(&drain), 1, &reason);
    assert_fails(&mut dev.command(&["node", "remove", "r1n1"]), 1, &reason);

    let newest = back_up(&dev, "newest");
    assert!(say(&dev, &drain).contains("from before the drain may be incomplete"));
    dev.restart_after(&flags, |nodes| {
        destroy(nodes, "r1n1");
        destroy(nodes, "r2n1");
    });
    for node in ["r1n1", "r2n1"] {
        assert_succeeds(&mut dev.command(&["node", "remove", node]));
    }
    restore(&mut dev, &newest, &flags);
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn stripes_from_after_a_restored_backup_are_shown_and_freed_on_request_once_it_is_kept() {
    let flags = [&with_grace("0s")[..], &["--no-auto-repair"]].concat();
    let mut dev = Dev::start(&flags).await;
    dev.put([100_000]).await;
    let backup = back_up(&dev, "backup");
    let known = chunk_files(&dev.nodes());
    dev.put([400_000]).await;
    dev.objects.remove("o1");
    let mut later = chunk_files(&dev.nodes());
    later.retain(|file| !known.contains(file));

    restore(&mut dev, &backup, &flags);
    dev.put([100_000]).await;
    assert_leftovers(&dev, &later).await;
    assert_fails(
        &mut dev.command(&["leftovers", "--free"]),
        1,
        &["`reweave catalog keep`"],
    );
    dev.run(&["catalog", "keep"]);
    dev.job(&["compact"]);
    free_leftovers(&dev, &later).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_files_of_a_disk_that_missed_a_compaction_are_shown_and_freed_on_request() {
    let flags = [&with_grace("0s")[..], &["--no-auto-repair"]].concat();
    let mut dev = Dev::start(&flags).await;
    dev.put([400_000]).await;
    let stranded = chunk_files(&dev.nodes().join("r1n1"));

    // An unmounted disk leaves an empty directory, which becomes a new volume.
    let away = dev.dir.path().join("away");
    dev.restart_after(&flags, |nodes| fs::rename(nodes.join("r1n1"), &away).unwrap());
    dev.delete(|_| true).await;
    eventually("the other disks' files going", || {
        dev.job(&["compact"]);
        chunk_files(&dev.nodes()).is_empty()
    })
    .await;
    dev.restart_after(&flags, |nodes| {
        remove_node(nodes, "r1n1");
        fs::rename(&away, nodes.join("r1n1")).unwrap();
    });

    dev.put([100_000]).await;
    assert_leftovers(&dev, &stranded).await;
    free_leftovers(&dev, &stranded).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_gets_a_dated_backup_and_a_restore_from_it_says_what_to_type() {
    let dev = Dev::start(&SMALL).await;
    let dir = dev.dir.path().display();
    let run = |arguments: &[&str]| {
        let mut command = dev.command(arguments);
        command.envs(dev.aws_variables());
        command
    };
    let restore = |url: &str| run(&["catalog", "restore", url, "--dir", &format!("{dir}/restored")]);

    fs::create_dir(format!("{dir}/old")).unwrap();
    assert_fails(&mut restore(&format!("{dir}/old")), 1, &["a folder with no backup"]);
    for folder in [
        &format!("{dir}/old"),
        &format!("file://{dir}/new/"),
        "s3://bucket/in/",
        "s3://bucket/",
    ] {
        let saved = json_output(&mut run(&["catalog", "backup", folder]));
        let url = string(&saved["url"]);
        let name = url.strip_prefix(folder.trim_end_matches('/')).unwrap();
        assert_eq!(name.len(), "/20260131T235900Z.backup".len(), "{url}");

        assert_fails(&mut restore(folder), 1, &["is a folder", &url]);
        assert_eq!(json_output(&mut restore(&url))["records"], saved["records"]);
        fs::remove_dir_all(format!("{dir}/restored")).unwrap();
    }
    assert_fails(&mut restore("s3://bucket/in"), 1, &["is a folder", "s3://bucket/in/2"]);
    assert_fails(&mut restore("s3://bucket/absent"), 1, &["cannot read"]);
}
