//! Every placement with every method, for one code.

use anyhow::Result;
use reweave_codes::Code;
use reweave_placement::Placement;
use reweave_planner::Method;
use serde::Serialize;

use super::{
    chart::{Bar, Chart, time, two_places},
    trials::{Cluster, Figures},
};
use crate::output::{bar, table_without_blanks};

/// About how many of a lost node's chunks are planned.
const SAMPLE_CHUNKS: usize = 600;

#[derive(Serialize)]
struct Row {
    placement: Placement,
    method: Method,
    #[serde(flatten)]
    figures: Option<Figures>,
    /// Why there are no figures.
    #[serde(skip_serializing_if = "Option::is_none")]
    unsuited: Option<String>,
}

#[derive(Serialize)]
pub(super) struct Comparison {
    title: String,
    results: Vec<Row>,
}

pub(super) fn compare(cluster: &Cluster, code: &Code) -> Result<Comparison> {
    let mut results = Vec::new();
    for placement in Placement::ALL {
        let stripes = cluster.deal(code, placement, SAMPLE_CHUNKS)?;
        let trials = cluster.trials(code, &stripes);
        for method in Method::ALL {
            let outcome = cluster.measure(code, method, &trials);
            results.push(Row {
                placement,
                method,
                figures: outcome.as_ref().ok().copied(),
                unsuited: outcome.err(),
            });
        }
    }
    let title = format!("Rebuilding {} of {code} on {}", cluster.node_size, cluster.describe());
    Ok(Comparison { title, results })
}

impl Comparison {
    fn measured(&self) -> impl Iterator<Item = (&Row, Figures)> {
        self.results.iter().filter_map(|row| Some((row, row.figures?)))
    }

    pub(super) fn text(&self) -> String {
        let longest = self
            .measured()
            .map(|(_, figures)| figures.seconds)
            .fold(f64::MIN_POSITIVE, f64::max);
        let rows = self.measured().map(|(row, figures)| {
            [
                row.placement.to_string(),
                row.method.to_string(),
                format!("{:.2}", figures.cross_rack_per_byte),
                two_places(figures.cross_zone_per_byte),
                two_places(figures.rebuild_cost),
                format!("{:.2}", figures.balance),
                format!("{:.1e}", figures.chance_of_loss),
                time(figures.seconds),
                bar(figures.seconds, longest, 24),
            ]
        });
        let headings = [
            "PLACEMENT",
            "METHOD",
            ">CROSS-RACK",
            ">CROSS-ZONE",
            ">BILL",
            ">BALANCE",
            ">CHANCE OF LOSS",
            ">TIME",
            "",
        ];

        let mut text = format!("{}\n\n{}", self.title, table_without_blanks(headings, rows));
        for row in &self.results {
            if let Some(why) = &row.unsuited {
                text += &format!("\nWith {} placement, {} {why}.", row.placement, row.method);
            }
        }
        text
    }

    pub(super) fn chart(&self) -> Chart {
        let bars = self.measured().map(|(row, figures)| Bar {
            heading: format!("{} placement", row.placement),
            name: row.method.to_string(),
            seconds: figures.seconds,
            remark: format!("{}, balance {:.2}", figures.remark(), figures.balance),
            stands_out: row.method == Method::Auto,
        });
        Chart {
            title: self.title.clone(),
            bars: bars.collect(),
        }
    }
}
