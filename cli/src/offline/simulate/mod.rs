//! Runs the real placers and planners on a described cluster, and turns their traffic into time and risk.

mod chart;
mod results;
mod trials;

use std::path::PathBuf;

use anyhow::{Context, Result};
use reweave_codes::Code;
use reweave_placement::{Placement, Topology};
use reweave_planner::Method;
use reweave_types::Size;

use super::{links::LinkOptions, nodes::NodeList};
use crate::output::Output;
use results::{Row, Simulation};
use trials::Cluster;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    nodes: NodeList,
    /// Make up this many racks
    #[arg(
        long,
        value_name = "COUNT",
        required_unless_present = "topology",
        requires = "nodes_per_rack"
    )]
    #[arg(conflicts_with_all = ["topology", "failure_domain", "zone_label", "rack_label"])]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=100))]
    racks: Option<u8>,
    #[arg(long, value_name = "COUNT", requires = "racks", value_parser = clap::value_parser!(u8).range(1..=50))]
    nodes_per_rack: Option<u8>,
    /// The erasure code, such as rs-6-3
    #[arg(long)]
    code: Code,
    /// How many failure domains may be lost at once
    #[arg(long, default_value_t = 1, value_name = "COUNT")]
    tolerate: u8,
    /// How much the lost node held
    #[arg(long, default_value = "8TB", value_name = "SIZE")]
    node_size: Size,
    #[command(flatten)]
    links: LinkOptions,
    /// Also draw the result in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments, output: Output) -> Result<()> {
    let topology = match (arguments.racks, arguments.nodes_per_rack) {
        (Some(racks), Some(size)) => Topology::of_racks(&vec![size.into(); racks.into()]),
        _ => arguments.nodes.read()?,
    };
    let cluster = Cluster {
        topology: &topology,
        code: &arguments.code,
        tolerate: arguments.tolerate,
        node_size: arguments.node_size,
        links: arguments.links.read(&topology)?,
        speeds: arguments.links.speeds(&topology)?,
    };

    let mut results = Vec::new();
    for placement in Placement::ALL {
        let trials = cluster.trials(placement)?;
        for method in Method::ALL {
            let outcome = cluster.measure(method, &trials);
            results.push(Row {
                placement,
                method,
                figures: outcome.as_ref().ok().copied(),
                unsuited: outcome.err(),
            });
        }
    }

    let title = format!(
        "Rebuilding {} of {} on {} nodes in {} {}s",
        arguments.node_size,
        arguments.code,
        topology.nodes().len(),
        topology.domains().len(),
        topology.level()
    );
    let simulation = Simulation { title, results };
    if let Some(path) = &arguments.svg {
        std::fs::write(path, chart::svg(&simulation)).with_context(|| format!("cannot write {}", path.display()))?;
    }
    output.print(&simulation, chart::text)
}
