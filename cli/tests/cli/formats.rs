//! Clusters that earlier versions stored must open for ever. A fixture is never changed or removed.

use std::{fs, path::Path, sync::Arc};

use object_store::ObjectStoreExt;
use reqwest::Method;
use serde_json::json;

use crate::harness::{Dev, assert_fails, assert_succeeds, chunk_files, eventually, remove_node, reweave};

const MANUAL: [&str; 1] = ["--no-auto-repair"];

fn copy_of(version: u8) -> Arc<tempfile::TempDir> {
    let from = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/stored/{version}"));
    let to = tempfile::tempdir().unwrap();
    for entry in walkdir::WalkDir::new(&from).into_iter().flatten() {
        let path = to.path().join(entry.path().strip_prefix(&from).unwrap());
        if entry.file_type().is_dir() {
            fs::create_dir_all(path).unwrap();
        } else {
            fs::copy(entry.path(), path).unwrap();
        }
    }
    Arc::new(to)
}

const OBJECTS: [(&str, usize); 5] = [
    ("empty", 0),
    ("small", 100),
    ("größer/two stripes", 20_000),
    ("parts", 9000),
    ("xor", 5000),
];

fn path(key: &str) -> object_store::path::Path {
    object_store::path::Path::parse(key).unwrap()
}

fn body(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

async fn check_object(dev: &Dev, key: &str, len: usize) {
    let found = dev.store.get(&path(key)).await.unwrap();
    assert!(found.bytes().await.unwrap() == body(len), "{key}");
}

async fn read(dev: &Dev, path: &str) -> Vec<u8> {
    let reply = dev.send(Method::GET, path, "").await;
    reply.error_for_status().unwrap().bytes().await.unwrap().into()
}

async fn check_versions(dev: &Dev) {
    let listing = String::from_utf8(read(dev, "/versions?versions").await).unwrap();
    let ids = listing
        .split("<VersionId>")
        .filter_map(|rest| rest.split_once("</VersionId>"));
    let paths = Vec::from_iter(ids.map(|(id, _)| format!("/versions/kept?versionId={id}")));
    let [marker, locked, null, first] = &paths[..] else {
        panic!("{listing}")
    };
    assert!(null.ends_with("=null"));
    for (version, len) in [(locked, 300), (null, 200), (first, 100)] {
        assert!(read(dev, version).await == body(len), "{version}");
    }
    assert_eq!(dev.signed(Method::GET, marker).await, 405);
    assert_eq!(dev.signed(Method::DELETE, locked).await, 403);

    for (setting, value) in [
        ("object-lock", "<Years>100<"),
        ("lifecycle", "<NoncurrentDays>7<"),
        ("uploads", "<Key>open<"),
    ] {
        let xml = read(dev, &format!("/versions?{setting}")).await;
        assert!(String::from_utf8(xml).unwrap().contains(value), "{setting}");
    }
    let jobs = dev.run(&["job", "list"]);
    assert!(
        jobs.as_array()
            .unwrap()
            .iter()
            .any(|job| job["spec"]["kind"] == "rewind")
    );
}

async fn check_tenant(dev: &Dev) {
    for (key, len) in [("two%20segments", 66_000), ("named", 100), ("parts", 9000)] {
        assert!(read(dev, &format!("/tenant/{key}")).await == body(len), "{key}");
    }
    let own_key = [
        ("algorithm", "AES256"),
        ("key", "a2tra2tra2tra2tra2tra2tra2tra2tra2tra2tra2s="),
        ("key-md5", "mT2HRsMGJ5IX5C+0rreZ8Q=="),
    ];
    let headers = own_key.map(|(name, value)| (format!("x-amz-server-side-encryption-customer-{name}"), value));
    let own = dev.send_with(Method::GET, "/tenant/own", &headers, "").await;
    assert!(own.bytes().await.unwrap() == body(100));

    for (key, status) in [("named", 200), ("parts", 403)] {
        let anonymous = reqwest::get(format!("{}/tenant/{key}", dev.s3)).await.unwrap();
        assert_eq!(anonymous.status(), status);
    }
    for (setting, value) in [
        ("encryption", ">AES256<"),
        ("publicAccessBlock", "<BlockPublicAcls>true<"),
    ] {
        let xml = read(dev, &format!("/tenant?{setting}")).await;
        assert!(String::from_utf8(xml).unwrap().contains(value), "{setting}");
    }
    let usage = json!({"name": "tenant", "objects": 4, "bytes": 75_200, "quota": 1 << 20});
    assert_eq!(dev.run(&["bucket", "list"])[1], usage);
    assert_eq!(dev.run(&["key", "list"])[1]["trusts"][0]["subject"], "app");
    assert_eq!(dev.run(&["issuer", "list"])[0]["audience"], "reweave");
}

async fn check(dev: &Dev, version: u8) {
    for (key, len) in OBJECTS {
        check_object(dev, key, len).await;
    }
    if version > 1 {
        check_object(dev, "copy of small", 100).await;
        check_object(dev, "copy of parts", 9000).await;
        check_object(dev, "local", 7000).await;
        check_versions(dev).await;
        check_tenant(dev).await;
    }

    let key = &dev.run(&["key", "list"])[0];
    assert_eq!(key["name"], "app");
    assert_eq!(key["locked"], false);
    assert_eq!(dev.signed(Method::GET, "/bucket?lifecycle").await, 200);
    assert_eq!(dev.signed(Method::GET, "/bucket?uploads").await, 200);
    assert_eq!(dev.run(&["scrub", "--wait"])["corrupt"], 0);
    assert_eq!(dev.health(), "healthy");
}

async fn open_repair_and_restore(version: u8) {
    let mut dev = Dev::launch(copy_of(version), &["--no-auto-repair", "--hold-format"]);
    check(&dev, version).await;
    assert_eq!(dev.status()["format"]["inUse"], version);

    dev.restart_after(&MANUAL, |nodes| remove_node(nodes, "r1n1"));
    let format = &dev.status()["format"];
    assert_eq!(format["inUse"], format["newest"]);
    assert!(dev.repair(&[])["chunks"].as_u64() > Some(0));
    check(&dev, version).await;

    fill_catalog_again(version, &["restore", "backup"]).await;
}

async fn fill_catalog_again(version: u8, command: &[&str]) {
    let dir = copy_of(version);
    fs::remove_dir_all(dir.path().join("catalog")).unwrap();
    assert_succeeds(
        reweave(&["catalog"])
            .args(command)
            .args(["--dir", "."])
            .current_dir(dir.path()),
    );
    check(&Dev::launch(dir, &MANUAL), version).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_in_format_1_opens_repairs_and_is_restored_from_its_backup() {
    open_repair_and_restore(1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_in_format_2_opens_repairs_and_is_restored_from_its_backup_or_its_archive() {
    open_repair_and_restore(2).await;
    fill_catalog_again(2, &["recover"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn objects_of_format_1_are_copied_overwritten_and_compacted_in_either_format() {
    for flags in [&["--delete-grace=0s"][..], &["--delete-grace=0s", "--hold-format"]] {
        let dev = Dev::launch(copy_of(1), flags);
        let old_files = chunk_files(&dev.nodes());
        for (key, len) in OBJECTS {
            dev.store.copy(&path(key), &path(&format!("copy/{key}"))).await.unwrap();
            dev.store.put(&path(key), body(len + 1).into()).await.unwrap();
        }
        dev.store.delete(&path("copy/größer/two stripes")).await.unwrap();
        assert!(dev.run(&["compact", "--wait"])["freedBytes"].as_u64() > Some(0));
        eventually("an old file going", || old_files.iter().any(|file| !file.exists())).await;

        for (key, len) in OBJECTS {
            check_object(&dev, key, len + 1).await;
            if !key.starts_with("größer") {
                check_object(&dev, &format!("copy/{key}"), len).await;
            }
        }
        assert_eq!(dev.run(&["scrub", "--wait"])["corrupt"], 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn objects_of_format_1_are_null_versions_once_the_format_is_raised() {
    let mut dev = Dev::launch(copy_of(1), &["--hold-format"]);
    assert_eq!(dev.set_versioning(true).await, 501);
    dev.restart(&MANUAL);
    assert_eq!(dev.set_versioning(true).await, 200);

    for (key, len) in OBJECTS {
        dev.store.put(&path(key), body(len + 1).into()).await.unwrap();
        dev.store.delete(&path(key)).await.unwrap();
    }
    dev.run(&["compact", "--wait"]);
    for (key, len) in OBJECTS {
        let key = key.replace("öß", "%C3%B6%C3%9F").replace(' ', "%20");
        assert!(read(&dev, &format!("/bucket/{key}?versionId=null")).await == body(len));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn default_encryption_is_refused_in_format_1_with_advice_that_works() {
    let flag = "--default-encryption=default";
    let dir = copy_of(1);
    let mut early = reweave(&["dev", "--s3=127.0.0.1:0", "--admin=127.0.0.1:0", "--hold-format", flag]);
    assert_fails(
        early.arg("--dir").arg(dir.path()),
        1,
        &["once without --default-encryption"],
    );

    let mut dev = Dev::launch(dir, &MANUAL);
    dev.restart(&[flag]);
    dev.store.put(&path("new"), body(10).into()).await.unwrap();
    assert_eq!(dev.run(&["encryption", "keys"])[0]["name"], "default");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volume_in_a_newer_format_is_refused_untouched() {
    let dir = copy_of(1);
    let volume = dir.path().join("nodes/r1n1");
    fs::write(volume.join("volume.json"), r#"{"format": 2, "layout": "other"}"#).unwrap();
    let contents = || {
        let files = walkdir::WalkDir::new(&volume).sort_by_file_name().into_iter().flatten();
        files
            .map(|file| (fs::read(file.path()).ok(), file.into_path()))
            .collect::<Vec<_>>()
    };
    let before = contents();
    let dev = Dev::launch(dir.clone(), &MANUAL);
    assert_eq!(dev.status()["nodes"][0]["state"], "down");
    assert!(contents() == before);
}
