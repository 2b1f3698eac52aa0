use anyhow::{Context, Result};
use reweave_catalog::records::Settings;
use reweave_codes::Code;
use reweave_placement::{Domain, Placement, Placer};

use super::{layout::Layout, nodes::NodeList};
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

pub(super) fn run(arguments: &Arguments, output: Output) -> Result<()> {
    let (
        topology,
        &Arguments {
            ref code,
            placement,
            tolerate,
            ..
        },
    ) = (arguments.nodes.read()?, arguments);
    let shape = Settings {
        code: code.clone(),
        placement,
        failure_domain: topology.level(),
        tolerate,
        chunk_bytes: 0,
    }
    .shape();
    let mut placer = Placer::new(topology.clone(), shape, placement).with_context(|| format!("cannot place {code}"))?;
    let layout = Layout {
        code: code.clone(),
        topology,
        stripes: (0..arguments.stripes).map(|ordinal| placer.place(ordinal)).collect(),
    };
    output.print(&layout.written(), |_| describe(&layout, placer.rule()))
}

fn describe(
    Layout {
        code,
        topology,
        stripes,
    }: &Layout,
    rule: &str,
) -> String {
    let mut loads = vec![0usize; topology.nodes().len()];
    stripes.iter().flatten().for_each(|node| loads[node.0] += 1);
    let row = |domain: &Domain| {
        let held = || domain.nodes.iter().map(|node| loads[node.0]);
        let [nodes, chunks, least, most] = [
            held().count(),
            held().sum(),
            held().min().unwrap_or(0),
            held().max().unwrap_or(0),
        ]
        .map(|number| number.to_string());
        [domain.name.clone(), nodes, chunks, least, most]
    };
    let fullest =
        (loads.iter().max().unwrap_or(&0) * loads.len()) as f64 / (stripes.len() * code.chunks()).max(1) as f64;
    format!(
        "{} of {code} by the {rule} rule. The fullest node has {fullest:.3} times the mean.\n\n{}\nAdd -o json for the layout.",
        count(stripes.len() as u64, "stripe"),
        table(
            [
                &topology.level().to_string().to_uppercase(),
                ">NODES",
                ">CHUNKS",
                ">EMPTIEST",
                ">FULLEST"
            ],
            topology.domains().iter().map(row)
        ),
    )
}
