//! Chunks and volumes that are not what they should be.

use std::fs;

use object_store::ObjectStoreExt;
use reweave_types::StripeId;
use reweave_volume::{BLOCK, Column};

use crate::harness::*;

const MANUAL: [&str; 5] = ["--chunk-size", "32KiB", "--no-auto-repair", "--delete-grace", "0s"];

#[tokio::test(flavor = "multi_thread")]
async fn bad_files_are_read_around_rebuilt_as_they_were_and_removed() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([700_000]).await;
    let before: Vec<_> = (0..4).map(|stripe| dev.contents(stripe)).collect();
    edit(&dev.chunks(0)[0], |bytes| bytes[2 * BLOCK + 17] ^= 1);
    edit(&dev.chunks(1)[7], Vec::clear);
    edit(&dev.chunks(1)[2], |bytes| bytes.truncate(3 * BLOCK));
    edit(&dev.chunks(2)[4], |bytes| bytes.clone_from(&before[0][4]));
    fs::remove_file(&dev.chunks(3)[8]).unwrap();
    // What a repair leaves behind if it crashes before its commit.
    fs::copy(
        &dev.chunks(3)[0],
        dev.chunks(3)[1].with_file_name("0000000000000003-00-0000abcd.chunk"),
    )
    .unwrap();

    dev.check().await;
    eventually("the reader's report", || {
        dev.run(&["status"])["stripes"]["degraded"] == 3
    })
    .await;
    assert_eq!(dev.repair(&[])["chunks"], 5);
    eventually("the old files going", || {
        (0..4).all(|stripe| dev.chunks(stripe).len() == 9)
    })
    .await;
    assert!((0..4).all(|stripe| dev.contents(stripe) == before[stripe as usize]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_helper_whose_blocks_look_good_but_are_wrong_is_found_out() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([150_000]).await;
    let before = dev.contents(0);
    let identity: serde_json::Value =
        serde_json::from_slice(&fs::read(dev.nodes().join("r1n1/volume.json")).unwrap()).unwrap();
    // Chunk 4 is in another rack than chunk 0, where every cheapest plan has it read or its neighbours.
    for index in [4, 7] {
        edit(&dev.chunks(0)[index], |bytes| {
            bytes[BLOCK + 5] ^= 1 << index;
            Column::new(
                identity["cluster"].as_str().unwrap().parse().unwrap(),
                StripeId(0),
                index as u8,
                0,
            )
            .seal(0, &mut bytes[BLOCK..]);
        });
    }
    fs::remove_file(&dev.chunks(0)[0]).unwrap();
    // A read may find no good combination, but it never gives wrong bytes.
    let read = async { dev.store.get(&"o0".into()).await?.bytes().await }.await;
    assert!(read.is_err() || read.is_ok_and(|bytes| bytes == dev.objects["o0"]));
    assert!(dev.repair(&[])["chunks"].as_u64() > Some(1));
    dev.check().await;
    assert!(dev.contents(0)[0] == before[0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stripe_past_repair_fails_the_job_by_name_and_the_rest_is_rebuilt() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([196_224]).await;
    dev.put([196_224]).await;
    dev.chunks(0)[..4]
        .iter()
        .chain(&dev.chunks(1)[..1])
        .for_each(|file| fs::remove_file(file).unwrap());
    fails(
        &mut dev.command(&["repair", "--wait"]),
        1,
        &["Stripe 0: too few", "\"bucket/o0\"."],
    );
    let status = dev.run(&["status"]);
    assert_eq!(
        (&status["health"], &status["stripes"]["degraded"]),
        (&"unavailable".into(), &0.into())
    );
    assert_eq!(dev.signed(reqwest::Method::GET, "/bucket/o0").await, 503);
}

#[tokio::test(flavor = "multi_thread")]
async fn swapped_volumes_are_recognised_and_a_clone_is_refused_untouched() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([2_000_000]).await;
    dev.restart(&MANUAL, |nodes| {
        [("r1n1", "spare"), ("r1n2", "r1n1"), ("spare", "r1n2")]
            .iter()
            .for_each(|(from, to)| fs::rename(nodes.join(from), nodes.join(to)).unwrap());
    });
    assert_eq!(
        (dev.health(), &dev.repair(&[])["chunks"]),
        ("healthy".into(), &0.into())
    );

    dev.restart(&MANUAL, |nodes| {
        fs::remove_dir_all(nodes.join("r2n1"))
            .and_then(|()| fs::create_dir(nodes.join("r2n1")))
            .unwrap();
        fs::copy(nodes.join("r3n1/volume.json"), nodes.join("r2n1/volume.json")).unwrap();
    });
    let status = dev.run(&["status"]);
    let down: Vec<_> = status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|node| node["state"] != "up")
        .map(|node| &node["name"])
        .collect();
    assert_eq!(
        (down, fs::read_dir(dev.nodes().join("r2n1")).unwrap().count()),
        (vec![&"r2n1".into()], 1)
    );
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn volumes_without_their_catalogue_are_left_alone() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([1000]).await;
    dev.kill();
    fs::remove_dir_all(dev.dir.path().join("catalog")).unwrap();
    fails(
        reweave(&["dev", "--s3", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--dir"]).arg(dev.dir.path()),
        1,
        &["the catalogue does not know"],
    );
    assert_eq!(
        (dev.chunks(0).len(), dev.dir.path().join("catalog").exists()),
        (9, false)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn files_that_go_from_a_named_node_are_rebuilt_and_files_that_return_are_trusted_again() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([1000]).await;
    let (files, before) = (dev.chunks(0), dev.contents(0));
    fs::remove_file(&files[8]).unwrap();
    let node = files[8]
        .strip_prefix(dev.nodes())
        .unwrap()
        .iter()
        .next()
        .unwrap()
        .to_str()
        .unwrap();
    assert_eq!(dev.repair(&["--node", node, "--dry-run"])["chunks"], 1);
    assert_eq!(dev.repair(&["--node", node])["chunks"], 1);

    dev.restart(&MANUAL, |_| {
        files[..4].iter().for_each(|file| fs::remove_file(file).unwrap())
    });
    assert_eq!(dev.health(), "unavailable");
    dev.restart(&MANUAL, |_| {
        files
            .iter()
            .zip(&before)
            .take(4)
            .for_each(|(file, bytes)| fs::write(file, bytes).unwrap())
    });
    assert_eq!(dev.health(), "healthy");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrub_mends_what_no_read_has_touched() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([580_000]).await;
    let (first, second) = (dev.contents(0), dev.contents(1));
    edit(&dev.chunks(0)[8], |bytes| bytes[3 * BLOCK] ^= 0x80);
    edit(&dev.chunks(2)[6], Vec::clear);
    edit(&dev.chunks(0)[7], |bytes| bytes.clone_from(&second[7]));
    edit(&dev.chunks(1)[7], |bytes| bytes.clone_from(&first[7]));
    for bad in [4, 0] {
        let report = dev.run(&["scrub", "--wait"]);
        assert!(
            report["corrupt"] == bad && report["repaired"] == bad && report["bytes"] == 27 * 8 * BLOCK,
            "{report}"
        );
    }

    eventually("the old file going", || dev.chunks(1).len() == 9).await;
    edit(&dev.chunks(1)[8], |bytes| bytes[BLOCK] ^= 1);
    dev.restart(&["--scrub-every", "2s", "--delete-grace", "0s"], |_| {});
    eventually("a scrub that nobody asked for", || {
        dev.chunks(1).last().and_then(|file| fs::read(file).ok()).as_ref() == second.last()
    })
    .await;
    eventually("its commit", || dev.health() == "healthy").await;
    dev.restart(&MANUAL, |nodes| {
        (1..=4).for_each(|node| fs::remove_dir_all(nodes.join(format!("r1n{node}"))).unwrap())
    });
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_from_before_a_repair_opens_every_object_and_deletes_nothing_newer() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([2_000_000, 10]).await;
    let secret = dev.run(&["key", "put", "app"])["secretKey"]
        .as_str()
        .unwrap()
        .to_owned();
    let (dir, file) = (
        dev.dir.path().to_str().unwrap().to_owned(),
        dev.dir.path().join("backup").to_str().unwrap().to_owned(),
    );
    let (saved, then) = (
        dev.run(&["catalog", "backup", &format!("file://{file}")]),
        dev.objects.clone(),
    );
    let bytes = fs::read(&file).unwrap();
    assert!(!bytes.windows(secret.len()).any(|window| window == secret.as_bytes()));
    // More chunks of each stripe move than the code could do without.
    for rack in 1..=2 {
        dev.restart(&MANUAL, |nodes| {
            (1..=4).for_each(|node| fs::remove_dir_all(nodes.join(format!("r{rack}n{node}"))).unwrap())
        });
        dev.repair(&[]);
    }
    dev.put([400_000]).await;
    let newer = dev.contents(12);

    let restore = |file: &str| reweave(&["catalog", "restore", file, "--dir", &dir, "-o", "json"]);
    dev.kill();
    fails(&mut restore(&file), 1, &["holds a cluster"]);
    fs::remove_dir_all(dev.dir.path().join("catalog")).unwrap();
    fs::write(format!("{file}-cut"), &bytes[..bytes.len() - 21]).unwrap();
    fails(&mut restore(&format!("{file}-cut")), 1, &["cut off"]);
    fails(
        restore(&file).env("REWEAVE_SECRET_KEY", "other"),
        1,
        &["another root secret"],
    );
    assert_eq!(json(&restore(&file).output().unwrap()), saved);

    dev.objects = then;
    dev.restart(&MANUAL, |_| {});
    assert_eq!(dev.health(), "healthy");
    dev.put([400_000]).await;
    dev.repair(&[]);
    dev.check().await;
    assert!(newer.len() == 9 && dev.contents(12) == newer);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_that_decoded_round_a_chunk_reads_it_again_once_it_is_rebuilt() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([1000]).await;
    dev.restart(&MANUAL, |nodes| fs::remove_dir_all(nodes.join("r1n1")).unwrap());
    dev.check().await;
    assert_eq!(dev.repair(&[])["chunks"], 1);
    // Only a read of the new file can notice that it has gone.
    fs::remove_file(&dev.chunks(0)[0]).unwrap();
    dev.check().await;
    eventually("the reader's report", || dev.health() == "degraded").await;
}
