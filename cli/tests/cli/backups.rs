//! Backups, and what a restore must not cost.

use std::fs;

use crate::harness::{Dev, assert_succeeds, chunk_files, eventually, reweave, text_output};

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
