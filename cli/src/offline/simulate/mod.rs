//! Runs the real placers and planners on a described cluster, and turns their traffic into time and risk.

mod chart;
mod clients;
mod codes;
mod methods;
mod trials;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use reweave_codes::Code;
use reweave_placement::{FailureDomain, Topology};
use reweave_types::{Rate, Size};

use super::{links::LinkOptions, nodes::NodeList};
use crate::output::Output;
use chart::Chart;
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
    /// Share those racks equally among this many zones
    #[arg(long, value_name = "COUNT", requires = "racks", value_parser = clap::value_parser!(u8).range(1..))]
    zones: Option<u8>,
    /// Compare placements and methods for this code, such as rs-6-3 [default: compare the codes that fit]
    #[arg(long)]
    code: Option<Code>,
    /// How many failure domains may be lost at once
    #[arg(long, default_value_t = 1, value_name = "COUNT")]
    tolerate: u8,
    /// How much the lost node held
    #[arg(long, default_value = "8TB", value_name = "SIZE")]
    node_size: Size,
    #[command(flatten)]
    links: LinkOptions,
    /// How fast a node's disks read and write, all together
    #[arg(long, default_value = "2GB/s", value_name = "RATE")]
    disk: Rate,
    /// What it costs to send 1 GB between zones, such as 0.02
    #[arg(long, value_name = "AMOUNT", value_parser = parse_price)]
    price: Option<f64>,
    /// Also draw the result in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

fn parse_price(text: &str) -> Result<f64, String> {
    let price = text.trim().parse().ok().filter(|price| (0.0..=1e9).contains(price));
    price.ok_or_else(|| "give a number with no currency, such as 0.02".into())
}

impl Arguments {
    fn topology(&self) -> Result<Topology> {
        let (Some(racks), Some(size)) = (self.racks, self.nodes_per_rack) else {
            return self.nodes.read();
        };
        let zones = self.zones.unwrap_or(1);
        ensure!(
            racks.is_multiple_of(zones),
            "{zones} zones cannot share {racks} racks equally; --racks counts those of all zones"
        );
        let zone = vec![usize::from(size); usize::from(racks / zones)];
        Ok(Topology::of_zones(FailureDomain::Rack, &vec![&zone[..]; zones.into()]))
    }

    fn draw(&self, chart: impl FnOnce() -> Chart) -> Result<()> {
        let Some(path) = &self.svg else { return Ok(()) };
        std::fs::write(path, chart().svg()).with_context(|| format!("cannot write {}", path.display()))
    }
}

pub(crate) fn run(arguments: &Arguments, output: Output) -> Result<()> {
    let topology = arguments.topology()?;
    ensure!(
        arguments.price.is_none() || topology.zones().len() > 1,
        "--price is for traffic between zones, and the nodes are in one; give --zones, or nodes with zone labels"
    );
    let cluster = Cluster {
        topology: &topology,
        tolerate: arguments.tolerate,
        node_size: arguments.node_size,
        disk: arguments.disk,
        price: arguments.price,
        links: arguments.links.read(&topology)?,
        speeds: arguments.links.speeds(&topology)?,
    };

    if let Some(code) = &arguments.code {
        let comparison = methods::compare(&cluster, code)?;
        arguments.draw(|| comparison.chart())?;
        output.print(&comparison, methods::Comparison::text)
    } else {
        let comparison = codes::compare(&cluster)?;
        arguments.draw(|| comparison.chart())?;
        output.print(&comparison, codes::Comparison::text)
    }
}
