//! Files that no stripe names any more.

use std::{fs, path::Path};

use crate::harness::{Dev, block_node, chunk_files, eventually, remove_node};

const SMALL: [&str; 11] = [
    "--code",
    "rs-2-1",
    "--racks",
    "4",
    "--nodes-per-rack",
    "1",
    "--chunk-size",
    "32KiB",
    "--no-auto-repair",
    "--delete-grace",
    "0s",
];

#[tokio::test(flavor = "multi_thread")]
async fn the_old_chunks_of_a_node_that_returns_restore_what_was_lost_meanwhile() {
    let mut dev = Dev::start(&SMALL).await;
    dev.put([60_000; 24]).await;
    let shelf = tempfile::tempdir().unwrap();
    let away = |node: &str| shelf.path().join(node);
    let stop = |nodes: &Path, node: &str| {
        fs::rename(nodes.join(node), away(node)).unwrap();
        block_node(nodes, node);
    };

    dev.restart_after(&SMALL, |nodes| stop(nodes, "r1n1"));
    dev.repair(&[]);
    dev.restart_after(&SMALL, |nodes| {
        stop(nodes, "r2n1");
        stop(nodes, "r3n1");
    });
    let unreadable = |dev: &Dev| dev.status()["stripes"]["unreadable"].as_u64().unwrap();
    let all = unreadable(&dev);
    let old_copies = chunk_files(&away("r1n1")).len();

    dev.restart_after(&SMALL, |nodes| {
        remove_node(nodes, "r1n1");
        fs::rename(away("r1n1"), nodes.join("r1n1")).unwrap();
    });
    // Of the stripes that were on the first node, all but those whose copy was rebuilt on the last.
    eventually("the old copies' adoption", || unreadable(&dev) <= all / 2 + 1).await;
    dev.run(&["compact", "--wait"]);
    assert_eq!(chunk_files(&dev.nodes().join("r1n1")).len(), old_copies);
    assert_eq!(dev.unreadable().await.len() as u64, dev.run(&["lost"])["count"]);
    assert!(dev.unreadable().await.len() < dev.objects.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_cannot_be_deleted_is_shown_and_retried_while_the_rest_go() {
    let mut dev = Dev::start(&SMALL).await;
    dev.put([60_000; 24]).await;
    dev.delete(|_| true).await;
    // Even root cannot unlink a directory.
    let stuck = dev.chunks(0).remove(0);
    fs::remove_file(&stuck).unwrap();
    fs::create_dir(&stuck).unwrap();

    eventually("the other files going", || {
        dev.run(&["compact", "--wait"]);
        chunk_files(&dev.nodes()).len() == 1
    })
    .await;
    let stalled = || dev.status()["stalled"].clone();
    let shown = &stalled()[0];
    assert_eq!(shown["task"], "delete-chunks", "{shown}");
    assert_eq!(shown["items"], 1, "{shown}");
    assert!(shown["cause"].as_str().unwrap().contains("stripe 0"), "{shown}");

    fs::remove_dir(&stuck).unwrap();
    fs::write(&stuck, "").unwrap();
    eventually("a later try", || !stuck.exists() && stalled() == serde_json::json!([])).await;
}
