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

    lose(&mut dev, &["r2n2", "r3n1"]);
    let report = dev.repair(&["--method", "d3"]);
    let by_auto = report["chunksByAuto"].as_u64().unwrap();
    assert!(by_auto > 0 && Some(by_auto) < report["chunks"].as_u64(), "{report}");
    assert!(report["message"].as_str().unwrap().contains("Method d3 could not plan"));

    lose(&mut dev, &["r3n2", "r3n3"]);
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
async fn tamo_barg_repairs_inside_racks_and_survives_a_rack_and_a_node_in_every_other() {
    let shape = ["--code", "rs-6-3", "--racks", "5", "--nodes-per-rack", "6"];
    let mut dev = Dev::start(&[&MANUAL[..], &shape].concat()).await;
    dev.put([5, 70_000, 5_000_000]).await;
    for code in ["tamo-barg-3-4", "tamo-barg-4-5"] {
        dev.restart_after(&[&MANUAL[..], &["--code", code]].concat(), |_| ());
        dev.job(&["compact", "--recode"]);

        lose(&mut dev, &["r1n1", "r2n2", "r3n3", "r4n4", "r5n5"]);
        dev.check().await;
        let report = dev.repair(&[]);
        assert!(report["chunks"].as_u64() > Some(0), "{code}: {report}");
        assert_eq!(report["crossRackBytes"], 0, "{code}: {report}");

        let rack = ["r2n1", "r2n2", "r2n3", "r2n4", "r2n5", "r2n6"];
        lose(&mut dev, &[&rack[..], &["r1n2", "r3n1", "r4n3", "r5n6"]].concat());
        dev.check().await;
        dev.repair(&[]);
        assert_eq!(dev.health(), "healthy", "{code}");
    }
    dev.check().await;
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

#[test]
fn simulate_compares_the_codes_that_fit() {
    let svg = tempfile::NamedTempFile::new().unwrap();
    let flags =
        "simulate -o json --zones 3 --racks 3 --nodes-per-rack 5 --node-size 1TB --price 0.02 --disk 100MB/s --svg";
    let result = json_output(reweave(&[]).args(flags.split(' ')).arg(svg.path()));
    let rows = result["results"].as_array().unwrap();
    let row = |code: &str| rows.iter().find(|row| row["code"] == code);
    let figure = |code: &str, name: &str| (row(code).unwrap()[name].as_f64().unwrap() * 100.0).round() / 100.0;
    assert!(row("rs-10-4").is_none() && row("tamo-barg-4-4").is_none());

    for (name, of_reed_solomon, of_tamo_barg) in [
        ("overhead", 1.5, 2.0),
        ("tolerance", 3.0, 5.0),
        ("crossZonePerByte", 2.0, 0.0),
        ("rebuildCost", 40.0, 0.0),
        ("uploadCostPerTerabyte", 20.0, 20.0),
        ("readCostPerTerabyte", 10.0, 10.0),
    ] {
        assert_eq!(figure("rs-6-3", name), of_reed_solomon, "{name}");
        assert_eq!(figure("tamo-barg-3-4", name), of_tamo_barg, "{name}");
    }
    // Three reads and a write for each byte, on at most five disks.
    assert!((8000.0..=10_000.0).contains(&figure("tamo-barg-3-4", "seconds")));
    assert!(
        fs::read_to_string(svg.path())
            .unwrap()
            .contains(">tamo-barg-3-5</text>")
    );

    for (flags, cause) in [
        ("--racks 4 --nodes-per-rack 4 --price 0.02", "between zones"),
        ("--racks 4 --nodes-per-rack 4 --zones 3", "equally"),
        ("--racks 1 --nodes-per-rack 4", "none of the usual codes"),
    ] {
        assert_fails(reweave(&["simulate"]).args(flags.split(' ')), 1, &[cause]);
    }
}
