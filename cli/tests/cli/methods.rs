//! Every method and family of codes, on real chunks.

use std::{collections::BTreeSet, fs, path::Path};

use reweave_planner::Method;

use crate::harness::{Dev, assert_fails, chunk_files, json_output, remove_node, reweave};

const MANUAL: [&str; 3] = ["--chunk-size", "600KiB", "--no-auto-repair"];

/// The part of a file's name that all copies of its chunk share.
fn chunk_of(file: &Path) -> String {
    let name = file.file_name().unwrap().to_str().unwrap();
    let (chunk, _copy) = name.rsplit_once('-').unwrap();
    chunk.to_owned()
}

/// Old copies of their chunks go too, or they would be adopted and nothing be rebuilt.
fn lose(dev: &mut Dev, names: &[&str]) {
    dev.restart_after(&MANUAL, |nodes| {
        let held = names.iter().flat_map(|name| chunk_files(&nodes.join(name)));
        let lost: BTreeSet<String> = held.map(|file| chunk_of(&file)).collect();
        for file in chunk_files(nodes) {
            if lost.contains(&chunk_of(&file)) {
                fs::remove_file(file).unwrap();
            }
        }
        for name in names {
            remove_node(nodes, name);
        }
    });
}

fn chunks_by_node(dev: &Dev) -> Vec<serde_json::Value> {
    dev.node_reports().iter().map(|node| node["chunks"].clone()).collect()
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
        let rebuilt_bytes = report["bytes"].as_u64().unwrap();
        assert!(report["chunks"].as_u64() > Some(0), "{method}: {report}");
        assert_eq!(report["readBytes"], 6 * rebuilt_bytes, "{method}: {report}");

        dev.job(&["rebalance", "--to", "r2n2"]);
        assert_eq!(dev.health(), "healthy", "{method}");
        assert_eq!(chunks_by_node(&dev), before, "{method}");
    }

    lose(&mut dev, &["r2n2", "r2n3"]);
    assert_fails(
        &mut dev.command(&["repair", "--method", "d3", "--wait"]),
        1,
        &["one missing chunk", "use auto"],
    );
    let jobs = dev.run(&["job", "list"]);
    let refused = jobs.as_array().unwrap().last().unwrap();
    assert_eq!(refused["readBytes"], 0);
    dev.repair(&["--method", "pipeline-cyclic"]);
    dev.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn other_codes_read_while_degraded_and_rebuild_several_nodes() {
    for code in ["lrc-4-2-1", "cauchy-4-3-4", "blaum-roth-4-6", "rdp-5"] {
        let shape = ["--code", code, "--racks", "5", "--nodes-per-rack", "3"];
        let mut dev = Dev::start(&[&MANUAL[..], &shape].concat()).await;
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
    let [auto, conventional] = ["auto", "conventional"].map(|method| {
        lose(&mut dev, &["r1n1"]);
        let report = dev.repair(&["--method", method]);
        dev.run(&["rebalance", "--to", "r1n1", "--wait"]);
        report["readBytes"].as_f64().unwrap() / report["bytes"].as_f64().unwrap()
    });
    println!("bytes read for each one rebuilt: {auto} against {conventional}");
    assert_eq!(conventional, 4.0);
    assert!(auto <= 0.87 * conventional);
    dev.check().await;
}

#[test]
fn simulate_finds_the_limit_of_the_uplinks() {
    let svg = tempfile::NamedTempFile::new().unwrap();
    let flags = "simulate -o json --racks 4 --nodes-per-rack 4 --code rs-6-3 --uplink 100MB/s --node-size 150GB --svg";
    let result = json_output(reweave(&[]).args(flags.split(' ')).arg(svg.path()));

    // Three racks send two bytes for each rebuilt one.
    let auto = &result["results"][0];
    assert_eq!(auto["crossRackPerByte"], 2.0, "{auto}");
    assert!((1000.0..1010.0).contains(&auto["seconds"].as_f64().unwrap()), "{auto}");
    assert!(fs::read_to_string(svg.path()).unwrap().contains(">conventional</text>"));
}
