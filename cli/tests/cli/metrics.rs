//! Keeps the page of metrics current. `make generate` rewrites it.

use std::{collections::BTreeSet, fs, path::Path};

use crate::harness::Dev;

/// `family` is one metric's lines, from after `# HELP `.
fn row(family: &str) -> String {
    let mut lines = family.lines();
    let (name, help) = lines.next().unwrap().split_once(' ').unwrap();
    let (_, kind) = lines.next().unwrap().rsplit_once(' ').unwrap();
    let first_series = lines.next().unwrap();

    let mut labels = BTreeSet::new();
    for part in first_series.split(['{', ',']) {
        if let Some((label, _value)) = part.split_once('=')
            && label != "le"
        {
            labels.insert(format!("`{label}`"));
        }
    }
    let labels = Vec::from_iter(labels).join(", ");
    format!("| `{name}` | {kind} | {labels} | {help} |\n")
}

#[tokio::test(flavor = "multi_thread")]
async fn generated_files_are_current() {
    let mut dev = Dev::start(&["--bucket-metrics", "--audit-log=/dev/null"]).await;
    dev.put([1]).await;
    dev.run(&["bucket", "set", "bucket", "--quota=1GiB"]);
    let mut text = String::new();
    while !text.contains("reweave_node_free_bytes") {
        text = dev.metrics().await;
    }

    let mut page = String::from(
        "# Metrics\n\n`make generate` writes this page. Agents serve those of S3, peers, volumes and hedges, and the \
         coordinator the rest. Both\ncount bytes between zones. On Kubernetes each also has the label `storage_cluster`.\nA catalogue in etcd adds [a few more](monitoring.md#the-catalogue).\n\n\
         | Metric | Type | Labels | Meaning |\n| --- | --- | --- | --- |\n",
    );
    for family in text.split("# HELP ").skip(1) {
        page += &row(family);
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
