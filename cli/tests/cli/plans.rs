//! Offline plans, from files as people save them.

use std::{collections::BTreeMap, fs, process::Command};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{fails, json, reweave};

fn node(at: usize) -> Value {
    json!({"kind": "Node", "metadata": {"name": format!("n{at}"), "labels": {"topology.reweave.io/rack": format!("r{}", at / 3)}}})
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
    let (dir, nodes) = (tempfile::tempdir().unwrap(), (0..15).map(node).collect::<Vec<_>>());
    let list = format!("{:#}", json!({"kind": "List", "items": nodes}));
    let clean = json(&with_file(&dir, &PLACE, &list).output().unwrap());
    assert_eq!(
        (
            &clean["code"],
            &clean["nodes"]["n7"],
            clean["stripes"].as_array().unwrap().len()
        ),
        (&"rs-3-2".into(), &"r2".into(), 180)
    );

    let yaml = |at: usize| {
        format!(
            "---\r\nkind: Node\r\nmetadata:\r\n  name: n{at}\r\n  labels:\r\n    topology.rook.io/rack: r{}\r\n",
            at / 3
        )
    };
    let variants: [Vec<u8>; 4] = [
        format!("\u{feff}{list}").into(),
        format!("\u{feff}{list}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        nodes.iter().rev().map(Value::to_string).collect::<String>().into(),
        (0..15).map(yaml).collect::<String>().into(),
    ];
    for bytes in variants {
        assert_eq!(json(&with_file(&dir, &PLACE, bytes).output().unwrap()), clean);
    }
}

#[test]
fn a_repair_plan_adds_up() {
    let dir = tempfile::tempdir().unwrap();
    let layout = json(
        &with_file(
            &dir,
            &PLACE,
            json!({"items": (0..15).map(node).collect::<Vec<_>>()}).to_string(),
        )
        .output()
        .unwrap(),
    );
    // A chunk costs 1 from a group of two and 2 from a group of one, and a whole group of two costs 3.
    for (failed, lost, least) in [
        (&["n0"][..], 60, 48 + 12 * 2),
        (&["n0", "n1"], 120, 48 + 24 * 2 + 24 * 3),
    ] {
        let plan = json(
            &with_file(
                &dir,
                &[&["repair", "--fail"], failed, &["--layout"]].concat(),
                layout.to_string(),
            )
            .output()
            .unwrap(),
        );
        let (repairs, mut links) = (plan["repairs"].as_array().unwrap(), BTreeMap::<_, f64>::new());
        for hop in repairs
            .iter()
            .flat_map(|repair| repair["transfers"].as_array().unwrap())
        {
            let [from, to] = ["from", "to"].map(|end| layout["nodes"][hop[end].as_str().unwrap()].as_str().unwrap());
            for link in [(from, "up"), (to, "down")].into_iter().filter(|_| from != to) {
                *links.entry(link).or_default() += hop["size"].as_f64().unwrap();
            }
        }
        let total: f64 = links.values().sum();
        assert_eq!(
            (repairs.len(), plan["crossRackChunks"].as_f64()),
            (lost, Some(total / 2.0))
        );
        assert!(
            (plan["balance"].as_f64().unwrap() - links.into_values().fold(0.0, f64::max) / (total / 10.0)).abs() < 1e-9
        );
        assert_eq!(total / 2.0, f64::from(least));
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
        fails(&mut with_file(&dir, &PLACE, text), 1, &[cause]);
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
        fails(
            &mut with_file(&dir, &["repair", "--fail", failed, "--layout"], text),
            1,
            &[cause],
        );
    }
}
