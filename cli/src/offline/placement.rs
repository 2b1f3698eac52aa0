//! `reweave plan placement`: deals stripes over a list of nodes.

use anyhow::Result;
use reweave_codes::Code;
use reweave_placement::{Domain, Placement, Survival};
use serde::Serialize;

use super::{
    layout::{self, Layout, LayoutFile},
    nodes::NodeList,
};
use crate::output::{Output, count, table};

#[derive(clap::Args)]
#[command(mut_arg("topology", |topology| topology.required(true)))]
pub(crate) struct Arguments {
    #[command(flatten)]
    nodes: NodeList,
    /// The erasure code, such as rs-6-3
    #[arg(long)]
    code: Code,
    /// How many stripes to deal
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(..=5_000_000))]
    stripes: u64,
    /// How many failure domains may be lost at once
    #[arg(long, default_value_t = 1, value_name = "COUNT")]
    tolerate: u8,
    /// How stripes are dealt
    #[arg(long, default_value = "d3")]
    placement: Placement,
}

#[derive(Serialize)]
struct Dealt<'a> {
    #[serde(flatten)]
    layout: LayoutFile<&'a str>,
    survives: Survival,
}

pub(super) fn run(arguments: &Arguments, output: Output) -> Result<()> {
    let topology = arguments.nodes.read()?;
    let mut placer = layout::placer(&topology, &arguments.code, arguments.placement, arguments.tolerate)?;
    let layout = Layout {
        code: arguments.code.clone(),
        topology,
        stripes: (0..arguments.stripes).map(|ordinal| placer.place(ordinal)).collect(),
    };
    let survives = Survival::of(&layout.topology, &layout.code, arguments.tolerate.into());
    if let Some(why) = &survives.shortfall {
        eprintln!("warning: {why}");
    }
    let dealt = Dealt {
        layout: layout.to_file(),
        survives,
    };
    output.print(&dealt, |dealt| describe(&layout, placer.rule(), &dealt.survives))
}

fn describe(layout: &Layout, rule: &str, survives: &Survival) -> String {
    let Layout {
        code,
        topology,
        stripes,
    } = layout;
    let mut chunks_by_node = vec![0usize; topology.nodes().len()];
    for node in stripes.iter().flatten() {
        chunks_by_node[node.0] += 1;
    }
    let most = chunks_by_node.iter().max().unwrap_or(&0);
    let total = stripes.len() * code.chunks();
    let fullest = (most * chunks_by_node.len()) as f64 / total.max(1) as f64;

    let level = topology.level().to_string().to_uppercase();
    let rows = topology.domains().iter().map(|domain| row(domain, &chunks_by_node));
    let domains = table([&level, ">NODES", ">CHUNKS", ">EMPTIEST", ">FULLEST"], rows);
    format!(
        "{} of {code} by the {rule} rule. The fullest node has {fullest:.3} times the mean.\n\
         Each survives the loss of a {}.\n\n\
         {domains}\nAdd -o json for the layout.",
        count(stripes.len() as u64, "stripe"),
        survives.level,
    )
}

fn row(domain: &Domain, chunks_by_node: &[usize]) -> [String; 5] {
    let chunks: Vec<usize> = domain.nodes.iter().map(|node| chunks_by_node[node.0]).collect();
    let total: usize = chunks.iter().sum();
    let least = chunks.iter().min().unwrap_or(&0);
    let most = chunks.iter().max().unwrap_or(&0);
    [
        domain.name.clone(),
        domain.nodes.len().to_string(),
        total.to_string(),
        least.to_string(),
        most.to_string(),
    ]
}
