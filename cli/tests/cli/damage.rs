//! Chunks and volumes that are not what they should be.

use std::fs;

use reweave_volume::{BLOCK, Column};

use crate::harness::{
    Dev, assert_fails, edit, eventually, json_output, remove_node, remove_rack, reweave, string, stripe_of,
};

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
    let files = dev.chunks(3);
    let stripe = stripe_of(&files[0]).unwrap();
    let stray = files[1].with_file_name(format!("{:016x}-00-0000abcd.chunk", stripe.0));
    fs::copy(&files[0], stray).unwrap();

    dev.check().await;
    eventually("the reader's report", || dev.status()["stripes"]["degraded"] == 3).await;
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
    let identity = fs::read(dev.nodes().join("r1n1/volume.json")).unwrap();
    let identity: serde_json::Value = serde_json::from_slice(&identity).unwrap();
    let cluster = string(&identity["cluster"]).parse().unwrap();
    let stripe = stripe_of(&dev.chunks(0)[0]).unwrap();

    // Chunk 4 is in another rack than chunk 0, where every cheapest plan has it read or its neighbours.
    for index in [4, 7] {
        edit(&dev.chunks(0)[index], |bytes| {
            bytes[BLOCK + 5] ^= 1 << index;
            Column::new(cluster, stripe, index as u8, 0).seal(0, &mut bytes[BLOCK..]);
        });
    }
    fs::remove_file(&dev.chunks(0)[0]).unwrap();

    // A read may find no good combination, but it never gives wrong bytes.
    if let Ok(bytes) = dev.get("o0").await {
        assert!(bytes == dev.objects["o0"]);
    }
    assert!(dev.repair(&[])["chunks"].as_u64() > Some(1));
    dev.check().await;
    assert!(dev.contents(0)[0] == before[0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stripe_past_repair_fails_the_job_by_name_and_the_rest_is_rebuilt() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([196_224]).await;
    dev.put([196_224]).await;
    let cause = format!("Stripe {}: too few", stripe_of(&dev.chunks(0)[0]).unwrap());
    for file in &dev.chunks(0)[..4] {
        fs::remove_file(file).unwrap();
    }
    fs::remove_file(&dev.chunks(1)[0]).unwrap();

    assert_fails(&mut dev.command(&["repair", "--wait"]), 1, &[&cause, "\"bucket/o0\"."]);
    let status = dev.status();
    assert_eq!(status["health"], "unavailable");
    assert_eq!(status["stripes"]["degraded"], 0);
    assert_eq!(dev.signed(reqwest::Method::GET, "/bucket/o0").await, 503);
}

#[tokio::test(flavor = "multi_thread")]
async fn swapped_volumes_are_recognised_and_a_clone_is_refused_untouched() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([2_000_000]).await;
    dev.restart_after(&MANUAL, |nodes| {
        for (from, to) in [("r1n1", "spare"), ("r1n2", "r1n1"), ("spare", "r1n2")] {
            fs::rename(nodes.join(from), nodes.join(to)).unwrap();
        }
    });
    assert_eq!(dev.health(), "healthy");
    assert_eq!(dev.repair(&[])["chunks"], 0);

    dev.restart_after(&MANUAL, |nodes| {
        remove_node(nodes, "r2n1");
        fs::create_dir(nodes.join("r2n1")).unwrap();
        fs::copy(nodes.join("r3n1/volume.json"), nodes.join("r2n1/volume.json")).unwrap();
    });
    let nodes = dev.node_reports();
    let down = nodes.iter().filter(|node| node["state"] != "up");
    let names: Vec<_> = down.map(|node| string(&node["name"])).collect();
    assert_eq!(names, ["r2n1"]);
    assert_eq!(fs::read_dir(dev.nodes().join("r2n1")).unwrap().count(), 1);
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn volumes_without_their_catalogue_are_left_alone() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([1000]).await;
    dev.kill();
    fs::remove_dir_all(dev.dir.path().join("catalog")).unwrap();
    assert_fails(
        reweave(&["dev", "--s3", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--dir"]).arg(dev.dir.path()),
        1,
        &["the catalogue does not know"],
    );
    assert_eq!(dev.chunks(0).len(), 9);
    assert!(!dev.dir.path().join("catalog").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn files_that_go_from_a_named_node_are_rebuilt_and_files_that_return_are_trusted_again() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([1000]).await;
    let files = dev.chunks(0);
    let before = dev.contents(0);
    fs::remove_file(&files[8]).unwrap();
    let within_nodes = files[8].strip_prefix(dev.nodes()).unwrap();
    let node = within_nodes.iter().next().unwrap().to_str().unwrap();
    assert_eq!(dev.repair(&["--node", node, "--dry-run"])["chunks"], 1);
    assert_eq!(dev.repair(&["--node", node])["chunks"], 1);

    dev.restart_after(&MANUAL, |_| {
        for file in &files[..4] {
            fs::remove_file(file).unwrap();
        }
    });
    assert_eq!(dev.health(), "unavailable");
    dev.restart_after(&MANUAL, |_| {
        for (file, bytes) in files[..4].iter().zip(&before) {
            fs::write(file, bytes).unwrap();
        }
    });
    assert_eq!(dev.health(), "healthy");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrub_mends_what_no_read_has_touched() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([580_000]).await;
    let first = dev.contents(0);
    let second = dev.contents(1);
    edit(&dev.chunks(0)[8], |bytes| bytes[3 * BLOCK] ^= 0x80);
    edit(&dev.chunks(2)[6], Vec::clear);
    edit(&dev.chunks(0)[7], |bytes| bytes.clone_from(&second[7]));
    edit(&dev.chunks(1)[7], |bytes| bytes.clone_from(&first[7]));
    for bad in [4, 0] {
        let report = dev.run(&["scrub", "--wait"]);
        assert_eq!(report["corrupt"], bad, "{report}");
        assert_eq!(report["repaired"], bad, "{report}");
        assert_eq!(report["bytes"], 27 * 8 * BLOCK, "{report}");
    }

    eventually("the old file going", || dev.chunks(1).len() == 9).await;
    edit(&dev.chunks(1)[8], |bytes| bytes[BLOCK] ^= 1);
    dev.restart(&["--scrub-every", "2s", "--delete-grace", "0s"]);
    eventually("a scrub that nobody asked for", || {
        let last_chunk = dev.chunks(1).last().and_then(|file| fs::read(file).ok());
        last_chunk.as_ref() == second.last()
    })
    .await;
    eventually("its commit", || dev.health() == "healthy").await;
    dev.restart_after(&MANUAL, |nodes| remove_rack(nodes, "r1"));
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_from_before_a_repair_opens_every_object_and_deletes_nothing_newer() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([2_000_000, 10]).await;
    let secret = string(&dev.run(&["key", "put", "app"])["secretKey"]);
    let dir = dev.dir.path().to_str().unwrap().to_owned();
    let file = format!("{dir}/backup");
    let saved = dev.run(&["catalog", "backup", &format!("file://{file}")]);
    let objects_in_backup = dev.objects.clone();
    let bytes = fs::read(&file).unwrap();
    assert!(!bytes.windows(secret.len()).any(|window| window == secret.as_bytes()));

    // More chunks of each stripe move than the code could do without.
    for rack in ["r1", "r2"] {
        dev.restart_after(&MANUAL, |nodes| remove_rack(nodes, rack));
        dev.repair(&[]);
    }
    dev.put([400_000]).await;
    let newer_files = dev.chunks(12);
    let newer = dev.contents(12);

    let restore = |file: &str| reweave(&["catalog", "restore", file, "--dir", &dir, "-o", "json"]);
    dev.kill();
    assert_fails(&mut restore(&file), 1, &["holds a cluster"]);
    fs::remove_dir_all(dev.dir.path().join("catalog")).unwrap();
    fs::write(format!("{file}-cut"), &bytes[..bytes.len() - 21]).unwrap();
    assert_fails(&mut restore(&format!("{file}-cut")), 1, &["cut off"]);
    assert_fails(
        restore(&file).env("REWEAVE_SECRET_KEY", "other"),
        1,
        &["another root secret"],
    );
    assert_eq!(json_output(&mut restore(&file)), saved);

    dev.objects = objects_in_backup;
    dev.restart(&MANUAL);
    assert_eq!(dev.health(), "healthy");
    dev.put([400_000]).await;
    dev.repair(&[]);
    dev.check().await;
    assert_eq!(newer.len(), 9);
    assert!(newer_files.iter().map(|file| fs::read(file).unwrap()).eq(newer));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_that_decoded_round_a_chunk_reads_it_again_once_it_is_rebuilt() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([1000]).await;
    dev.restart_after(&MANUAL, |nodes| remove_node(nodes, "r1n1"));
    dev.check().await;
    assert_eq!(dev.repair(&[])["chunks"], 1);
    // Only a read of the new file can notice that it has gone.
    fs::remove_file(&dev.chunks(0)[0]).unwrap();
    dev.check().await;
    eventually("the reader's report", || dev.health() == "degraded").await;
}
