use std::{path::PathBuf, time::Instant};

use anyhow::{Context, Result, bail, ensure};
use reweave_codes::ChunkSet;
use reweave_planner::{Damaged, Method, Site, Traffic, plan};
use serde::{Serialize, Serializer};

use super::layout::Layout;
use crate::output::{Output, bar, count, table};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A layout, as `plan placement -o json` prints it, or - for standard input
    #[arg(long, value_name = "FILE")]
    layout: PathBuf,
    /// The nodes that are lost
    #[arg(long, required = true, num_args = 1.., value_name = "NODE")]
    fail: Vec<String>,
    /// How to plan the repair
    #[arg(long, default_value = "auto")]
    method: Method,
    /// Put every rebuilt chunk on this node. A failed one stands for its replacement
    #[arg(long, value_name = "NODE")]
    to: Option<String>,
    /// How many failure domains a stripe must still be able to lose at once
    #[arg(long, default_value_t = 1, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..))]
    tolerate: u8,
    #[command(flatten)]
    links: super::links::LinkOptions,
    /// Varies the random choices
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

/// An amount in chunks, written without a fraction if it has none.
struct Chunks(f64);

impl Serialize for Chunks {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if (self.0 - self.0.round()).abs() < 1e-9 {
            serializer.serialize_u64(self.0.round() as u64)
        } else {
            serializer.serialize_f64(self.0)
        }
    }
}

#[derive(Serialize)]
struct Transfer<'a> {
    from: &'a str,
    to: &'a str,
    size: Chunks,
}

#[derive(Serialize)]
struct Repair<'a> {
    stripe: usize,
    index: usize,
    to: &'a str,
    reads: Vec<usize>,
    transfers: Vec<Transfer<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Repairs<'a> {
    repairs: Vec<Repair<'a>>,
    cross_rack_chunks: Chunks,
    balance: f64,
    plan_seconds: f64,
}

pub(super) fn run(arguments: &Arguments, output: Output) -> Result<()> {
    let layout = Layout::read(&arguments.layout)?;
    let (code, topology) = (&layout.code, &layout.topology);
    let failed = arguments
        .fail
        .iter()
        .map(|name| layout.find(name))
        .collect::<Result<Vec<_>>>()?;
    let to = arguments.to.as_deref().map(|name| layout.find(name)).transpose()?;
    let mut site = Site {
        to,
        tolerate: arguments.tolerate.into(),
        ..Site::new(topology, &failed)
    };
    site = arguments
        .links
        .speeds(topology)?
        .into_iter()
        .fold(site, Site::with_speeds);
    to.into_iter().for_each(|node| site.writable[node.0] = true);
    layout
        .stripes
        .iter()
        .flatten()
        .for_each(|node| site.fill[node.0] += 1.0);
    let all = layout
        .stripes
        .iter()
        .map(|nodes| Damaged::without(code, nodes, &failed))
        .enumerate();
    let (numbers, damaged): (Vec<usize>, Vec<Damaged>) = all.filter(|(_, stripe)| !stripe.rebuild.is_empty()).unzip();

    let began = Instant::now();
    let planned = plan(arguments.method, &site, &damaged, arguments.seed)?;
    let plan_seconds = began.elapsed().as_secs_f64();
    if let Some(&(at, _, why)) = planned.stuck.first() {
        let which = format!(
            "{} cannot be repaired; the first is stripe {}",
            count(planned.stuck.len() as u64, "stripe"),
            numbers[at]
        );
        ensure!(
            to.is_none() || why != reweave_planner::Stuck::NoRoom,
            "{which}: the --to node holds a chunk of it, or its failure domain has too many; choose another node"
        );
        bail!("{which}: {why}");
    }

    let (mut repairs, mut all) = (Vec::new(), Vec::new());
    for plan in &planned.plans {
        let lanes = plan
            .weave(code)
            .context("a plan does not rebuild its chunks; please report this")?;
        let reads: ChunkSet = plan.reads(&lanes).iter().map(|symbol| symbol.chunk).collect();
        let transfers = plan.transfers(code, &lanes);
        // Chunks that are rebuilt in one pass share its sums equally, and each has its own last hop.
        let (sums, forwards) = transfers.split_at(transfers.len() + 1 - plan.stores.len());
        for (at, &(index, node)) in plan.stores.iter().enumerate() {
            let shares = sums
                .iter()
                .map(|sum| (sum, sum.size / plan.stores.len() as f64))
                .chain(at.checked_sub(1).map(|at| (&forwards[at], 1.0)));
            let transfers = shares.map(|(hop, size)| Transfer {
                from: topology.name(hop.from),
                to: topology.name(hop.to),
                size: Chunks(size),
            });
            repairs.push(Repair {
                stripe: numbers[plan.stripe],
                index,
                to: topology.name(node),
                reads: reads.iter().collect(),
                transfers: transfers.collect(),
            });
        }
        all.extend(transfers);
    }
    let traffic = Traffic::of(topology, all);
    let result = Repairs {
        repairs,
        cross_rack_chunks: Chunks(traffic.total()),
        balance: traffic.balance(),
        plan_seconds,
    };
    output.print(&result, |result| {
        let load = |chunks: f64| [format!("{chunks:.1}"), bar(chunks, traffic.busiest(), 16)];
        let rows = topology.domains().iter().enumerate().map(|(at, domain)| {
            let ([up, up_bar], [down, down_bar]) = (load(traffic.up[at]), load(traffic.down[at]));
            [domain.name.clone(), up, up_bar, down, down_bar]
        });
        format!(
            "{} to rebuild. {:.1} cross racks, {:.2} for each. Balance {:.3}.\n\n{}",
            count(result.repairs.len() as u64, "chunk"),
            traffic.total(),
            traffic.total() / result.repairs.len().max(1) as f64,
            result.balance,
            table(["RACK", ">UP", "", ">DOWN", ""], rows),
        )
    })
}
