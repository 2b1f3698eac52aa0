//! The demo, and `dev` when it is asked for what it cannot do.

use std::{fs, path::Path};

use object_store::integration;

use crate::harness::{Dev, assert_fails, json_output, noise, reweave};

#[test]
fn the_demo_stores_a_users_files_and_cleans_up() {
    let files = tempfile::tempdir().unwrap();
    let scratch = tempfile::tempdir().unwrap();
    for (name, size) in [("empty", 0), ("a b #?%.txt", 5), ("größer", 2_000_000)] {
        fs::write(files.path().join(name), noise(1, size)).unwrap();
    }

    let mut demo = reweave(&["demo", "-o", "json"]);
    let result = json_output(demo.arg(files.path()).env("TMPDIR", scratch.path()));
    assert_eq!(result["files"], 3);
    assert_eq!(result["bytes"], 2_000_005);
    assert!(result["repair"]["crossRackBytes"].as_u64() < result["conventional"]["crossRackBytes"].as_u64());
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
    assert_fails(
        &mut reweave(&["demo", "/no/such/file"]),
        1,
        &["cannot read /no/such/file"],
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn mistakes_name_their_cause_and_change_nothing() {
    let dev = Dev::start(&[]).await;
    let parent = tempfile::tempdir().unwrap();
    let fresh = parent.path().join("fresh");
    let busy = dev.s3.trim_start_matches("http://");
    let start_fails = |dir: &Path, flags: &[&str], status: i32, words: &[&str]| {
        let mut command = reweave(&["dev", "--admin", "127.0.0.1:0", "--dir"]);
        assert_fails(command.arg(dir).args(flags), status, words);
    };

    let two_racks = ["--s3", "127.0.0.1:0", "--racks", "2"];
    start_fails(&fresh, &two_racks, 1, &["at most 3 in a rack", "add racks"]);
    start_fails(&fresh, &["--code", "raid-5"], 2, &["unknown code", "rs-6-3"]);
    start_fails(&fresh, &["--chunk-size", "1"], 2, &["4.0 KiB"]);
    start_fails(&fresh, &["--s3", busy], 1, &[busy, "--s3"]);
    start_fails(dev.dir.path(), &["--s3", "127.0.0.1:0"], 1, &["in use", "--dir"]);
    assert!(!fresh.exists());

    assert_fails(
        &mut dev.command(&["repair", "--node", "r9n9"]),
        1,
        &["no node \"r9n9\"", "reweave status"],
    );
    assert_fails(
        dev.command(&["status"]).env("REWEAVE_SECRET_KEY", "wrong"),
        1,
        &["REWEAVE_SECRET_KEY"],
    );
    assert_eq!(dev.run(&["job", "list"]), serde_json::json!([]));

    for (path, status) in [
        ("/readyz", 200),
        ("/healthz", 200),
        ("/metrics", 200),
        ("/", 401),
        ("/v1/status", 401),
        ("/v1/keys", 401),
    ] {
        let response = reqwest::get(format!("{}{path}", dev.admin)).await.unwrap();
        assert_eq!(response.status(), status, "{path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_keeps_its_settings_and_grows() {
    let mut dev = Dev::start(&["--racks", "3", "--nodes-per-rack", "2", "--code", "rs-2-1"]).await;
    dev.put([100_000]).await;
    dev.restart(&["--racks", "4"]);
    let status = dev.status();
    assert_eq!(status["code"], "rs-2-1");
    assert_eq!(status["nodes"].as_array().unwrap().len(), 8);
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn object_stores_conformance_suite_passes() {
    let dev = Dev::start(&[]).await;
    let store = &dev.store;
    integration::put_get_delete_list(store).await;
    integration::get_opts(store).await;
    integration::list_uses_directories_correctly(store).await;
    integration::list_with_delimiter(store).await;
    integration::rename_and_copy(store).await;
    integration::copy_if_not_exists(store).await;

    integration::stream_get(store).await;
    integration::multipart(store, store).await;
    integration::multipart_race_condition(store, true).await;
    integration::multipart_out_of_order(store).await;
    integration::list_paginated(store, store).await;
    integration::put_opts(store, true).await;
    integration::put_get_attributes(store).await;
}
