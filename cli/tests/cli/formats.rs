//! Clusters that earlier versions stored must open for ever. A fixture is never changed or removed.

use std::{fs, path::Path, sync::Arc};

use object_store::ObjectStoreExt;

use crate::harness::*;

const MANUAL: [&str; 1] = ["--no-auto-repair"];

fn copy_of(version: &str) -> Arc<tempfile::TempDir> {
    let (from, to) = (
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(version),
        tempfile::tempdir().unwrap(),
    );
    for entry in walkdir::WalkDir::new(&from).into_iter().flatten() {
        let path = to.path().join(entry.path().strip_prefix(&from).unwrap());
        if entry.file_type().is_dir() {
            fs::create_dir_all(path)
        } else {
            fs::copy(entry.path(), path).map(drop)
        }
        .unwrap();
    }
    Arc::new(to)
}

async fn check(dev: &mut Dev) {
    let counting = |len: usize| (0..len).map(|at| (at % 251) as u8).collect();
    dev.objects = [
        ("empty", 0),
        ("small", 100),
        ("größer/two stripes", 20_000),
        ("parts", 9000),
        ("xor", 5000),
    ]
    .map(|(key, len)| (key.to_owned(), counting(len)))
    .into();
    for (key, bytes) in &dev.objects {
        let found = dev
            .store
            .get(&object_store::path::Path::parse(key).unwrap())
            .await
            .unwrap();
        assert!(found.bytes().await.unwrap() == bytes[..], "{key}");
    }
    dev.objects.clear();
    assert_eq!(dev.run(&["key", "list"])[0]["name"], "app");
    assert_eq!(dev.signed(reqwest::Method::GET, "/bucket?lifecycle").await, 200);
    assert_eq!(dev.signed(reqwest::Method::GET, "/bucket?uploads").await, 200);
    assert_eq!(
        (&dev.run(&["scrub", "--wait"])["corrupt"], dev.health()),
        (&0.into(), "healthy".into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_in_format_1_opens_repairs_and_is_restored_from_its_backup() {
    let mut dev = Dev::launch(copy_of("1"), &MANUAL);
    check(&mut dev).await;
    dev.restart(&MANUAL, |nodes| fs::remove_dir_all(nodes.join("r1n1")).unwrap());
    assert!(dev.repair(&[])["chunks"].as_u64() > Some(0));
    check(&mut dev).await;

    let dir = copy_of("1");
    fs::remove_dir_all(dir.path().join("catalog")).unwrap();
    let restore = reweave(&["catalog", "restore", "backup", "--dir", "."])
        .current_dir(dir.path())
        .output()
        .unwrap();
    assert!(restore.status.success());
    check(&mut Dev::launch(dir, &MANUAL)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volume_in_a_newer_format_is_refused_untouched() {
    let dir = copy_of("1");
    let volume = dir.path().join("nodes/r1n1");
    fs::write(volume.join("volume.json"), r#"{"format": 2, "layout": "other"}"#).unwrap();
    let contents = || {
        let files = walkdir::WalkDir::new(&volume).sort_by_file_name().into_iter().flatten();
        files
            .map(|file| (fs::read(file.path()).ok(), file.into_path()))
            .collect::<Vec<_>>()
    };
    let (before, dev) = (contents(), Dev::launch(dir.clone(), &MANUAL));
    assert_eq!(dev.run(&["status"])["nodes"][0]["state"], "down");
    assert!(contents() == before);
}
