//! Offline plans, from files as people save them.

use std::{collections::BTreeMap, fs, process::Command};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{assert_fails, json_output, reweave, string};

fn node(at: usize) -> Value {
    let labels = json!({"topology.reweave.io/rack": format!("r{}", at / 3)});
    json!({"kind": "Node", "metadata": {"name": format!("n{at}"), "labels": labels}})
}

/// The command, with a file that holds `bytes` as its last argument.
fn with_file(dir: &TempDir, arguments: &[&str], bytes: impl AsRef<[u8]>) -> Command {
    fs::write(dir.path().join("input"), bytes).unwrap();
    let mut command = reweave(&[&["-o", "json", "plan"], arguments].concat());
    command.arg(dir.path().join("input"));
    command
}

const PLACE: [&str; 6] = ["placement", "--code", "RS-3-2", "--stripes", "180", "--topology"];

#[test]
fn a_node_list_gives_one_layout_however_it_was_saved() {
    let dir = tempfile::tempdir().unwrap();
    let nodes: Vec<_> = (0..15).map(node).collect();
    let list = format!("{:#}", json!({"kind": "List", "items": nodes}));
    let clean = json_output(&mut with_file(&dir, &PLACE, &list));
    assert_eq!(clean["code"], "rs-3-2");
    assert_eq!(clean["nodes"]["n7"], "r2");
    assert_eq!(clean["stripes"].as_array().unwrap().len(), 180);

    let yaml = |at: usize| {
        format!(
            "---\r\nkind: Node\r\nmetadata:\r\n  name: n{at}\r\n  labels:\r\n    topology.rook.io/rack: r{}\r\n",
            at / 3
        )
    };
    let marked = format!("\u{feff}{list}");
    let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let json_stream: String = nodes.iter().rev().map(Value::to_string).collect();
    let yaml_stream: String = (0..15).map(yaml).collect();
    for bytes in [marked.into(), utf16, json_stream.into(), yaml_stream.into()] {
        assert_eq!(json_output(&mut with_file(&dir, &PLACE, bytes)), clean);
    }
}

/// The chunks that a plan's transfers put on each direction of each uplink that they use.
fn uplink_loads(layout: &Value, repairs: &[Value]) -> Vec<f64> {
    let rack_of = |node: &Value| string(&layout["nodes"][string(node)]);
    let mut up = BTreeMap::<String, f64>::new();
    let mut down = BTreeMap::<String, f64>::new();
    for repair in repairs {
        for transfer in repair["transfers"].as_array().unwrap() {
            let from = rack_of(&transfer["from"]);
            let to = rack_of(&transfer["to"]);
            if from != to {
                let size = transfer["size"].as_f64().unwrap();
                *up.entry(from).or_default() += size;
                *down.entry(to).or_default() += size;
            }
        }
    }
    up.into_values().chain(down.into_values()).collect()
}

#[test]
fn a_repair_plan_adds_up() {
    let dir = tempfile::tempdir().unwrap();
    let nodes: Vec<_> = (0..15).map(node).collect();
    let layout = json_output(&mut with_file(&dir, &PLACE, json!({"items": nodes}).to_string()));

    // A chunk costs 1 from a group of two and 2 from a group of one, and a whole group of two costs 3.
    for (failed, lost, least) in [
        (&["n0"][..], 60, 48 + 12 * 2),
        (&["n0", "n1"], 120, 48 + 24 * 2 + 24 * 3),
    ] {
        let arguments = [&["repair", "--fail"], failed, &["--layout"]].concat();
        let plan = json_output(&mut with_file(&dir, &arguments, layout.to_string()));
        let repairs = plan["repairs"].as_array().unwrap();
        assert_eq!(repairs.len(), lost);

        // Each of the five uplinks has two directions, and what crosses goes up one and down another.
        let loads = uplink_loads(&layout, repairs);
        let total: f64 = loads.iter().sum();
        assert_eq!(plan["crossRackChunks"].as_f64(), Some(total / 2.0));
        assert_eq!(total / 2.0, f64::from(least));
        let busiest = loads.into_iter().fold(0.0, f64::max);
        let balance = busiest / (total / 10.0);
        assert!((plan["balance"].as_f64().unwrap() - balance).abs() < 1e-9);
    }
}

#[test]
fn bad_files_say_what_is_wrong() {
    let dir = tempfile::tempdir().unwrap();
    let deep = "{\"items\":[".repeat(10_000);
    let lists = [
        ("", "empty"),
        ("{\"items\": [", "line 1"),
        (&deep, "not as expected"),
        ("{\"kind\": \"Pod\"}", "Pod"),
        ("{\"metadata\": {\"name\": \"a\"}}", "topology.reweave.io/rack"),
        (&node(0).to_string(), "add racks"),
        (&node(0).to_string().repeat(2), "twice"),
    ];
    for (text, cause) in lists {
        assert_fails(&mut with_file(&dir, &PLACE, text), 1, &[cause]);
    }

    let layout = |stripe: &[&str]| {
        json!({"code": "rs-2-1", "nodes": {"a": "r1", "b": "r2", "c": "r3"}, "stripes": [stripe]}).to_string()
    };
    let layouts = [
        (layout(&["a", "b"]), "a", "has 3 chunks"),
        (layout(&["a", "b", "b"]), "a", "one node"),
        (layout(&["a", "b", "x"]), "a", "\"x\""),
        (layout(&["a", "b", "c"]), "z", "no node \"z\""),
        (layout(&["a", "b", "c"]), "a", "add or replace a node"),
    ];
    for (text, failed, cause) in layouts {
        assert_fails(
            &mut with_file(&dir, &["repair", "--fail", failed, "--layout"], text),
            1,
            &[cause],
        );
    }
}

/// Of three racks of three nodes each.
fn zones(count: usize) -> String {
    let in_zone = |at: usize| {
        let mut node = node(at);
        node["metadata"]["labels"]["topology.kubernetes.io/zone"] = format!("z{}", at / 9).into();
        node
    };
    json!({"items": Vec::from_iter((0..9 * count).map(in_zone))}).to_string()
}

#[test]
fn a_layout_keeps_its_zones_and_says_what_it_survives() {
    let dir = tempfile::tempdir().unwrap();
    let place = |level| {
        [
            "placement",
            "--code=rs-6-3",
            "--stripes=81",
            "--failure-domain",
            level,
            "--topology",
        ]
    };
    for level in ["rack", "zone"] {
        let layout = json_output(&mut with_file(&dir, &place(level), zones(3)));
        assert_eq!(layout["survives"], json!({"level": "zone", "shortfall": null}));

        let repair = ["repair", "--fail=n4", "--layout"];
        let plan = json_output(&mut with_file(&dir, &repair, layout.to_string()));
        assert_eq!(plan["repairs"].as_array().unwrap().len(), 27);
        assert_eq!(plan["crossZoneChunks"], 54, "{level}");
        assert_eq!(plan["crossRackChunks"], 54, "{level}");

        for (field, value, cause) in [
            ("zones", json!({"n99": "z1"}), "has a node"),
            ("failureDomain", json!("room"), "room"),
            (&format!("{level}s"), json!({"n1": "x"}), "already"),
        ] {
            let mut wrong = layout.clone();
            wrong[field] = value;
            assert_fails(&mut with_file(&dir, &repair, wrong.to_string()), 1, &[cause]);
        }
    }

    let output = with_file(&dir, &place("rack"), zones(2)).output().unwrap();
    assert!(output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("warning: the loss of a zone can lose objects"));
}
