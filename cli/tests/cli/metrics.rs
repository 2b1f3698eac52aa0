//! Keeps the page of metrics current. `make generate` rewrites it.

use std::{collections::BTreeSet, fs, path::Path};

use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
async fn generated_files_are_current() {
    let dev = Dev::start(&[]).await;
    let mut text = String::new();
    while !text.contains("reweave_node_free_bytes") {
        text = reqwest::get(format!("{}/metrics", dev.admin))
            .await
            .unwrap()
            .text()
            .await
            .unwrap();
    }
    let mut page = String::from(
        "# Metrics\n\n`make generate` writes this page. Agents serve those of S3, and the coordinator the rest. On Kubernetes \
         each also has\nthe label `storage_cluster`, and the operator adds [those of etcd](monitoring.md#the-catalogue).\n\n\
         | Metric | Type | Labels | Meaning |\n| --- | --- | --- | --- |\n",
    );
    for family in text.split("# HELP ").skip(1) {
        let lines: Vec<_> = family.lines().collect();
        let ((name, help), kind) = (lines[0].split_once(' ').unwrap(), lines[1].rsplit(' ').next().unwrap());
        let labels = lines[2]
            .split(['{', ','])
            .filter_map(|label| Some(label.split_once('=')?.0));
        let labels: BTreeSet<_> = labels
            .filter(|&label| label != "le")
            .map(|label| format!("`{label}`"))
            .collect();
        page += &format!(
            "| `{name}` | {kind} | {} | {help} |\n",
            Vec::from_iter(labels).join(", ")
        );
    }
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/metrics.md");
    if std::env::var_os("REWEAVE_GENERATE").is_some() {
        fs::write(&file, &page).unwrap();
    }
    assert!(
        fs::read_to_string(file).is_ok_and(|found| found == page),
        "docs/metrics.md is stale; run `make generate`"
    );
}
