//! The usual codes that fit a cluster, each with the default placement and method.

use anyhow::{Result, ensure};
use reweave_codes::Code;
use reweave_placement::{FailureDomain, Placement, Survival};
use reweave_planner::Method;
use serde::Serialize;

use super::{
    chart::{Bar, Chart, time, two_places},
    clients::ClientTraffic,
    trials::{Cluster, Figures},
};
use crate::output::{bar, table_without_blanks};

const CANDIDATES: [&str; 19] = [
    "rs-1-2",
    "rs-2-1",
    "rs-2-2",
    "rs-4-2",
    "rs-5-4",
    "rs-6-3",
    "rs-7-5",
    "rs-8-4",
    "rs-9-6",
    "rs-10-4",
    "rs-12-4",
    "lrc-6-2-2",
    "lrc-12-2-2",
    "tamo-barg-3-3",
    "tamo-barg-3-4",
    "tamo-barg-3-5",
    "tamo-barg-4-4",
    "tamo-barg-4-5",
    "tamo-barg-6-5",
];
/// About how many of a lost node's chunks are planned.
const SAMPLE_CHUNKS: usize = 240;
const TERABYTE: f64 = 1e12;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    code: Code,
    /// Bytes on disks for each one stored.
    overhead: f64,
    /// Any so many chunks may be lost.
    tolerance: usize,
    /// So may a place at this level.
    survives: FailureDomain,
    #[serde(flatten)]
    figures: Figures,
    #[serde(flatten)]
    clients: Option<ClientTraffic>,
    #[serde(skip_serializing_if = "Option::is_none")]
    upload_cost_per_terabyte: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    read_cost_per_terabyte: Option<f64>,
}

#[derive(Serialize)]
pub(super) struct Comparison {
    title: String,
    /// The least overhead first.
    results: Vec<Row>,
}

pub(super) fn compare(cluster: &Cluster) -> Result<Comparison> {
    let mut results = Vec::new();
    for name in CANDIDATES {
        results.extend(measure(cluster, name.parse()?));
    }
    ensure!(
        !results.is_empty(),
        "none of the usual codes fits {} with --tolerate {}; give one with --code to see what it needs",
        cluster.describe(),
        cluster.tolerate
    );
    results.sort_by(|a, b| a.overhead.total_cmp(&b.overhead));
    let title = format!("Codes for {}, and rebuilding {}", cluster.describe(), cluster.node_size);
    Ok(Comparison { title, results })
}

/// `None` if the code does not fit.
fn measure(cluster: &Cluster, code: Code) -> Option<Row> {
    let topology = cluster.topology;
    let stripes = cluster.deal(&code, Placement::D3, SAMPLE_CHUNKS).ok()?;
    let figures = cluster
        .measure(&code, Method::Auto, &cluster.trials(&code, &stripes))
        .ok()?;
    let clients = (topology.zones().len() > 1).then(|| ClientTraffic::of(topology, &code, &stripes));
    Some(Row {
        overhead: code.chunks() as f64 / code.data_chunks() as f64,
        tolerance: code.tolerance(),
        survives: Survival::level(topology, &code, cluster.tolerate.into()),
        figures,
        clients,
        upload_cost_per_terabyte: clients.and_then(|sent| cluster.cost(sent.upload_cross_zone_per_byte * TERABYTE)),
        read_cost_per_terabyte: clients.and_then(|sent| cluster.cost(sent.read_cross_zone_per_byte * TERABYTE)),
        code,
    })
}

impl Row {
    fn cells(&self, longest_seconds: f64) -> [String; 13] {
        let Self { figures, clients, .. } = self;
        [
            self.code.to_string(),
            format!("{:.2}", self.overhead),
            format!("{}, any {}", self.survives, self.tolerance),
            format!("{:.2}", figures.cross_rack_per_byte),
            two_places(figures.cross_zone_per_byte),
            two_places(clients.map(|sent| sent.upload_cross_zone_per_byte)),
            two_places(clients.map(|sent| sent.read_cross_zone_per_byte)),
            two_places(figures.rebuild_cost),
            two_places(self.upload_cost_per_terabyte),
            two_places(self.read_cost_per_terabyte),
            format!("{:.1e}", figures.chance_of_loss),
            time(figures.seconds),
            bar(figures.seconds, longest_seconds, 12),
        ]
    }
}

impl Comparison {
    pub(super) fn text(&self) -> String {
        let longest = self
            .results
            .iter()
            .map(|row| row.figures.seconds)
            .fold(f64::MIN_POSITIVE, f64::max);
        let headings = [
            "CODE",
            ">OVERHEAD",
            "SURVIVES",
            ">CROSS-RACK",
            ">CROSS-ZONE",
            ">PUT",
            ">GET",
            ">BILL",
            ">1 TB PUT",
            ">1 TB GET",
            ">CHANCE OF LOSS",
            ">TIME",
            "",
        ];
        let table = table_without_blanks(headings, self.results.iter().map(|row| row.cells(longest)));

        let mut text = format!("{}\n\n{table}\nTraffic is for each byte rebuilt.", self.title);
        if self.results[0].clients.is_some() {
            text += " PUT and GET are what crosses zones for each byte of a large object.";
        }
        if self.results[0].figures.rebuild_cost.is_some() {
            text += " BILL is for one rebuild.";
        }
        text + "\nAdd --code to compare one code's placements and methods."
    }

    pub(super) fn chart(&self) -> Chart {
        let bars = self.results.iter().map(|row| Bar {
            heading: "Time to rebuild a node, with the least overhead first".into(),
            name: row.code.to_string(),
            seconds: row.figures.seconds,
            remark: format!(
                "overhead {:.2}, survives a {}, {}",
                row.overhead,
                row.survives,
                row.figures.remark()
            ),
            stands_out: row.figures.cross_rack_per_byte == 0.0,
        });
        Chart {
            title: self.title.clone(),
            bars: bars.collect(),
        }
    }
}
