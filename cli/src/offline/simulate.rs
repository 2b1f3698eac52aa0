//! Runs the real placers and planners on a described cluster, and turns their traffic into time and risk.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Context, Result};
use reweave_catalog::records::Settings;
use reweave_codes::Code;
use reweave_placement::{NodeId, Placement, Placer, Topology};
use reweave_planner::{Damaged, Method, Site, Traffic, Transfer, chance_of_loss, plan};
use reweave_types::Size;
use serde::Serialize;

use super::{
    links::{LinkOptions, Links},
    nodes::NodeList,
    picture,
};
use crate::output::Output;

/// Nodes that are lost, one at a time, and about how many of each one's chunks are planned.
const TRIALS: usize = 4;
const SAMPLE_CHUNKS: usize = 600;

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
    #[arg(conflicts_with_all = ["topology", "failure_domain", "zone_label", "rack_label"], value_parser = clap::value_parser!(u8).range(1..=100))]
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

/// Means over the trials.
#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Figures {
    pub(super) cross_rack_per_byte: f64,
    pub(super) balance: f64,
    pub(super) seconds: f64,
    pub(super) chance_of_loss: f64,
}

#[derive(Serialize)]
pub(super) struct Row {
    pub(super) placement: Placement,
    pub(super) method: Method,
    #[serde(flatten)]
    pub(super) figures: Option<Figures>,
    /// Why there are no figures.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) unsuited: Option<String>,
}

#[derive(Serialize)]
pub(super) struct Simulation {
    pub(super) title: String,
    pub(super) results: Vec<Row>,
}

/// The time of the transfers if each chunk were one byte: that of the link with the most to do.
fn bottleneck(topology: &Topology, links: &Links, transfers: &[Transfer]) -> f64 {
    let traffic = Traffic::of(topology, transfers.iter().copied());
    let (mut nodes, mut pairs) = (vec![[0.0; 2]; links.nodes.len()], BTreeMap::<_, f64>::new());
    for &Transfer { from, to, size } in transfers {
        nodes[from.0][0] += size / links.nodes[from.0];
        nodes[to.0][1] += size / links.nodes[to.0];
        *pairs.entry((from, to)).or_default() += links.pairs.get(&(from, to)).map_or(0.0, |speed| size / speed);
    }
    let racks = [traffic.up, traffic.down]
        .into_iter()
        .flat_map(|loads| loads.into_iter().zip(&links.uplinks).map(|(load, speed)| load / speed));
    racks
        .chain(nodes.into_iter().flatten())
        .chain(pairs.into_values())
        .fold(0.0, f64::max)
}

pub(crate) fn run(arguments: &Arguments, output: Output) -> Result<()> {
    let &Arguments {
        ref code,
        tolerate,
        node_size,
        ..
    } = arguments;
    let made_up = arguments
        .racks
        .zip(arguments.nodes_per_rack)
        .map(|(racks, size)| Topology::of_racks(&vec![size.into(); racks.into()]));
    let topology = &made_up.map_or_else(|| arguments.nodes.read(), Ok)?;
    let (links, speeds) = (arguments.links.read(topology)?, arguments.links.speeds(topology)?);
    let (nodes, domains) = (topology.nodes().len(), topology.domains().len());

    let figures = |method: Method, trials: &[(NodeId, Vec<Damaged>)]| -> Result<Figures, String> {
        let mut mean = Figures::default();
        for (failed, damaged) in trials {
            // The lost node is replaced by a blank one, which only CAR sends everything to.
            let site = Site {
                tolerate: tolerate.into(),
                to: (method == Method::Car).then_some(*failed),
                ..Site::new(topology, &[])
            };
            let planned = plan(
                method,
                &speeds.clone().into_iter().fold(site, Site::with_speeds),
                damaged,
                0,
            )
            .map_err(|error| error.reason)?;
            planned
                .stuck
                .first()
                .map_or(Ok(()), |(_, _, why)| Err(format!("cannot rebuild a stripe: {why}")))?;
            let transfers: Vec<_> = planned
                .plans
                .iter()
                .flat_map(|plan| plan.transfers(code, &plan.weave(code).unwrap_or_default()))
                .collect();
            let (traffic, chunks, share) = (
                Traffic::of(topology, transfers.iter().copied()),
                damaged.len() as f64,
                1.0 / trials.len() as f64,
            );
            mean.cross_rack_per_byte += share * traffic.total() / chunks;
            mean.balance += share * traffic.balance();
            mean.seconds += share * bottleneck(topology, &links, &transfers) * node_size.0 as f64 / chunks;
        }
        Ok(Figures {
            chance_of_loss: chance_of_loss(nodes, domains, code.tolerance(), mean.seconds),
            ..mean
        })
    };
    let mut results = Vec::new();
    for placement in Placement::ALL {
        let shape = Settings {
            code: code.clone(),
            placement,
            failure_domain: topology.level(),
            tolerate,
            chunk_bytes: 0,
        }
        .shape();
        let mut placer =
            Placer::new(topology.clone(), shape, placement).with_context(|| format!("cannot place {code}"))?;
        let stripes: Vec<_> = (0..(SAMPLE_CHUNKS * nodes / code.chunks()) as u64)
            .map(|ordinal| placer.place(ordinal))
            .collect();
        let holders: Vec<NodeId> = topology
            .nodes()
            .filter(|node| stripes.iter().any(|stripe| stripe.contains(node)))
            .collect();
        let lose = |&node: &NodeId| {
            (
                node,
                stripes
                    .iter()
                    .filter(|stripe| stripe.contains(&node))
                    .map(|stripe| Damaged::without(code, stripe, &[node]))
                    .collect(),
            )
        };
        let trials: Vec<_> = holders
            .iter()
            .step_by(holders.len().div_ceil(TRIALS))
            .map(lose)
            .collect();
        results.extend(Method::ALL.map(|method| {
            let outcome = figures(method, &trials);
            Row {
                placement,
                method,
                figures: outcome.as_ref().ok().copied(),
                unsuited: outcome.err(),
            }
        }));
    }
    let simulation = Simulation {
        title: format!(
            "Rebuilding {node_size} of {code} on {nodes} nodes in {domains} {}s",
            topology.level()
        ),
        results,
    };
    if let Some(path) = &arguments.svg {
        std::fs::write(path, picture::svg(&simulation)).with_context(|| format!("cannot write {}", path.display()))?;
    }
    output.print(&simulation, picture::text)
}
