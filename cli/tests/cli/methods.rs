//! Every method and family of codes, on real chunks.

use std::{collections::BTreeSet, fs, path::Path};

use reweave_planner::Method;

use crate::harness::*;

const MANUAL: [&str; 3] = ["--chunk-size", "600KiB", "--no-auto-repair"];

/// Old copies of their chunks go too, or they would be adopted and nothing be rebuilt.
fn lose(dev: &mut Dev, nodes: &[&str]) {
    let chunk = |file: &Path| {
        file.file_name()
            .unwrap()
            .to_str()
            .unwrap()
            .rsplit_once('-')
            .unwrap()
            .0
            .to_owned()
    };
    dev.restart(&MANUAL, |dir| {
        let held = nodes.iter().flat_map(|node| chunk_files(&dir.join(node)));
        let lost: BTreeSet<String> = held.map(|file| chunk(&file)).collect();
        for file in chunk_files(dir).iter().filter(|file| lost.contains(&chunk(file))) {
            fs::remove_file(file).unwrap();
        }
        nodes
            .iter()
            .for_each(|node| fs::remove_dir_all(dir.join(node)).unwrap());
    });
}

fn chunks_by_node(dev: &Dev) -> Vec<serde_json::Value> {
    dev.run(&["status"])["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|node| node["chunks"].clone())
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_method_rebuilds_a_node_and_its_chunks_can_go_back() {
    let mut dev = Dev::start(&MANUAL).await;
    dev.put([12_000_000]).await;
    let before = chunks_by_node(&dev);
    for method in Method::ALL {
        lose(&mut dev, &["r2n2"]);
        let to: &[&str] = if method == Method::Car { &["--to", "r2n2"] } else { &[] };
        let report = dev.repair(&[&["--method", method.name()], to].concat());
        assert!(
            report["chunks"].as_u64() > Some(0) && report["readBytes"] == 6 * report["bytes"].as_u64().unwrap(),
            "{method}: {report}"
        );
        assert_eq!(dev.run(&["rebalance", "--to", "r2n2", "--wait"])["phase"], "Succeeded");
        assert_eq!(
            (dev.health(), &chunks_by_node(&dev)),
            ("healthy".into(), &before),
            "{method}"
        );
    }
    lose(&mut dev, &["r2n2", "r2n3"]);
    fails(
        &mut dev.command(&["repair", "--method", "d3", "--wait"]),
        1,
        &["one missing chunk", "use auto"],
    );
    assert_eq!(
        dev.run(&["job", "list"]).as_array().unwrap().last().unwrap()["readBytes"],
        0
    );
    dev.repair(&["--method", "pipeline-cyclic"]);
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn other_codes_read_while_degraded_and_rebuild_several_nodes() {
    for code in ["lrc-4-2-1", "cauchy-4-3-4", "blaum-roth-4-6", "rdp-5"] {
        let mut dev =
            Dev::start(&[&MANUAL[..], &["--code", code, "--racks", "5", "--nodes-per-rack", "3"]].concat()).await;
        dev.put([5, 70_000, 5_000_000]).await;
        for nodes in [&["r1n1"][..], &["r2n1", "r3n2"]] {
            lose(&mut dev, nodes);
            dev.check().await;
            dev.repair(&[]);
            assert_eq!(dev.health(), "healthy", "{code}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_xor_code_reads_less_than_conventional_repair() {
    let mut dev = Dev::start(&[
        "--chunk-size",
        "32KiB",
        "--no-auto-repair",
        "--code",
        "liber8tion-4",
        "--racks",
        "7",
        "--nodes-per-rack",
        "1",
    ])
    .await;
    dev.put([42 * 32 * 4088]).await;
    let per_byte = ["auto", "conventional"].map(|method| {
        lose(&mut dev, &["r1n1"]);
        let report = dev.repair(&["--method", method]);
        dev.run(&["rebalance", "--to", "r1n1", "--wait"]);
        report["readBytes"].as_f64().unwrap() / report["bytes"].as_f64().unwrap()
    });
    println!("bytes read for each one rebuilt: {per_byte:?}");
    assert!(per_byte[1] == 4.0 && per_byte[0] <= 0.87 * per_byte[1]);
    dev.check().await;
}

#[test]
fn simulate_finds_the_limit_of_the_uplinks() {
    let svg = tempfile::NamedTempFile::new().unwrap();
    let flags = "simulate -o json --racks 4 --nodes-per-rack 4 --code rs-6-3 --uplink 100MB/s --node-size 150GB --svg";
    let result = json(
        &reweave(&flags.split(' ').collect::<Vec<_>>())
            .arg(svg.path())
            .output()
            .unwrap(),
    );
    // Three racks send two bytes for each rebuilt one.
    let auto = &result["results"][0];
    assert!(
        auto["crossRackPerByte"] == 2.0 && (1000.0..1010.0).contains(&auto["seconds"].as_f64().unwrap()),
        "{auto}"
    );
    assert!(fs::read_to_string(svg.path()).unwrap().contains(">conventional</text>"));
}
