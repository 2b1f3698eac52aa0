//! `reweave plan repair`: the plans that would rebuild the failed nodes of a layout.

use std::{path::PathBuf, time::Instant};

use anyhow::{Context, Result, bail};
use reweave_codes::ChunkSet;
use reweave_placement::{NodeId, Topology};
use reweave_planner::{Crossings, Damaged, Method, Plan, Planned, Site, Step, Stuck, Traffic, Transfer, plan};
use serde::{Serialize, Serializer};

use super::{layout::Layout, links::LinkOptions};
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
    links: LinkOptions,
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
struct NamedTransfer<'a> {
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
    transfers: Vec<NamedTransfer<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Repairs<'a> {
    repairs: Vec<Repair<'a>>,
    cross_rack_chunks: Chunks,
    cross_zone_chunks: Chunks,
    balance: f64,
    plan_seconds: f64,
}

pub(super) fn run(arguments: &Arguments, output: Output) -> Result<()> {
    let layout = Layout::read(&arguments.layout)?;
    let Layout { code, topology, .. } = &layout;
    let failed: Vec<NodeId> = arguments
        .fail
        .iter()
        .map(|name| layout.find(name))
        .collect::<Result<_>>()?;
    let site = site(arguments, &layout, &failed)?;

    // The planner sees only the damaged stripes, so their numbers in the layout are kept beside them.
    let mut damaged = Vec::new();
    let mut numbers = Vec::new();
    for (number, nodes) in layout.stripes.iter().enumerate() {
        let stripe = Damaged::without(code, nodes, &failed);
        if !stripe.rebuild.is_empty() {
            damaged.push(stripe);
            numbers.push(number);
        }
    }

    let began = Instant::now();
    let planned = plan(arguments.method, &site, &damaged, arguments.seed)?;
    let plan_seconds = began.elapsed().as_secs_f64();
    ensure_none_is_stuck(&planned, &numbers, &site)?;

    let mut repairs = Vec::new();
    let mut transfers = Vec::new();
    for plan in &planned.plans {
        let steps = plan
            .weave(code)
            .context("a plan does not rebuild its chunks; please report this")?;
        repairs.extend(repairs_of(&layout, numbers[plan.stripe], plan, &steps));
        transfers.extend(plan.transfers(code, &steps));
    }
    let crossings = Crossings::of(topology, transfers.iter().copied());
    let traffic = Traffic::of(topology, transfers);
    let result = Repairs {
        repairs,
        cross_rack_chunks: Chunks(crossings.racks),
        cross_zone_chunks: Chunks(crossings.zones),
        balance: traffic.balance(),
        plan_seconds,
    };
    output.print(&result, |result| describe(result, topology, &traffic))
}

fn site<'a>(arguments: &Arguments, layout: &'a Layout, failed: &[NodeId]) -> Result<Site<'a>> {
    let to = arguments.to.as_deref().map(|name| layout.find(name)).transpose()?;
    let mut site = Site {
        to,
        tolerate: arguments.tolerate.into(),
        ..Site::new(&layout.topology, failed)
    };
    if let Some(speeds) = arguments.links.speeds(&layout.topology)? {
        site = site.with_speeds(speeds);
    }
    if let Some(node) = to {
        site.writable[node.0] = true;
    }
    for node in layout.stripes.iter().flatten() {
        site.fill[node.0] += 1.0;
    }
    Ok(site)
}

fn ensure_none_is_stuck(planned: &Planned, numbers: &[usize], site: &Site) -> Result<()> {
    let Some(&(first, _, why)) = planned.stuck.first() else {
        return Ok(());
    };
    let stripes = count(planned.stuck.len() as u64, "stripe");
    let which = format!("{stripes} cannot be repaired; the first is stripe {}", numbers[first]);
    if site.to.is_some() && why == Stuck::NoRoom {
        bail!("{which}: the --to node holds a chunk of it, or its failure domain has too many; choose another node");
    }
    bail!("{which}: {why}")
}

/// One for each chunk that the plan rebuilds.
fn repairs_of<'a>(layout: &'a Layout, stripe: usize, plan: &Plan, steps: &[Step]) -> Vec<Repair<'a>> {
    let topology = &layout.topology;
    let named = |transfer: &Transfer, size: f64| NamedTransfer {
        from: topology.name(transfer.from),
        to: topology.name(transfer.to),
        size: Chunks(size),
    };
    let reads: ChunkSet = plan.reads(steps).iter().map(|symbol| symbol.chunk).collect();

    // Chunks that are rebuilt in one pass share its sums equally, and each but the first has its own last hop.
    let chunks = plan.stores.len();
    let all = plan.transfers(&layout.code, steps);
    let (sums, last_hops) = all.split_at(all.len() + 1 - chunks);

    let mut repairs = Vec::new();
    for (position, &(index, node)) in plan.stores.iter().enumerate() {
        let mut transfers: Vec<_> = sums.iter().map(|sum| named(sum, sum.size / chunks as f64)).collect();
        if position > 0 {
            transfers.push(named(&last_hops[position - 1], 1.0));
        }
        repairs.push(Repair {
            stripe,
            index,
            to: topology.name(node),
            reads: reads.iter().collect(),
            transfers,
        });
    }
    repairs
}

fn describe(result: &Repairs, topology: &Topology, traffic: &Traffic) -> String {
    let rows = topology.domains().iter().enumerate().map(|(rack, domain)| {
        let up = traffic.up[rack];
        let down = traffic.down[rack];
        [
            domain.name.clone(),
            format!("{up:.1}"),
            bar(up, traffic.busiest(), 16),
            format!("{down:.1}"),
            bar(down, traffic.busiest(), 16),
        ]
    });
    let crossing = |Chunks(chunks): &Chunks, what: &str| {
        let each = chunks / result.repairs.len().max(1) as f64;
        format!("{chunks:.1} cross {what}, {each:.2} for each. ")
    };
    let mut traffic = crossing(&result.cross_rack_chunks, "racks");
    if topology.zones().len() > 1 {
        traffic += &crossing(&result.cross_zone_chunks, "zones");
    }
    let level = topology.level().to_string().to_uppercase();
    format!(
        "{} to rebuild. {traffic}Balance {:.3}.\n\n{}",
        count(result.repairs.len() as u64, "chunk"),
        result.balance,
        table([&level, ">UP", "", ">DOWN", ""], rows),
    )
}
