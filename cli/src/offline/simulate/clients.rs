//! What uploads and reads of whole rows send between zones, through a gateway in the client's own.

use reweave_codes::{Code, Symbol};
use reweave_placement::{FailureDomain, NodeId, Topology};
use reweave_planner::{Damaged, ReadPlanner, plan_upload};
use serde::Serialize;

const SAMPLE_STRIPES: usize = 120;

/// For each byte of an object, as the mean over the zones.
#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ClientTraffic {
    pub(super) upload_cross_zone_per_byte: f64,
    pub(super) read_cross_zone_per_byte: f64,
}

impl ClientTraffic {
    pub(super) fn of(topology: &Topology, code: &Code, stripes: &[Vec<NodeId>]) -> Self {
        let sample = &stripes[..stripes.len().min(SAMPLE_STRIPES)];
        let share = 1.0 / (sample.len() * topology.zones().len() * code.data_chunks()) as f64;
        let mut traffic = Self::default();
        for nodes in sample {
            let stripe = Damaged::without(code, nodes, &[]);
            for gateway in topology.zones().iter().map(|zone| zone.nodes[0]) {
                traffic.upload_cross_zone_per_byte += share * upload(topology, &stripe, gateway) as f64;
                traffic.read_cross_zone_per_byte += share * read(topology, &stripe, gateway);
            }
        }
        traffic
    }
}

fn remote(topology: &Topology, nodes: &[NodeId], gateway: NodeId) -> usize {
    let is_remote = |&&node: &&NodeId| !topology.shares(FailureDomain::Zone, node, gateway);
    nodes.iter().filter(is_remote).count()
}

/// The chunks that cross.
fn upload(topology: &Topology, stripe: &Damaged, gateway: NodeId) -> usize {
    let fan_outs = plan_upload(topology, &stripe.code, &stripe.nodes, gateway);
    let derived: usize = fan_outs.iter().map(|fan_out| fan_out.derived.len()).sum();
    remote(topology, &stripe.nodes, gateway) - derived
}

fn read(topology: &Topology, stripe: &Damaged, gateway: NodeId) -> f64 {
    let code = &stripe.code;
    let data = code.symbols_of(0..code.data_chunks());
    let row: Vec<(Symbol, usize)> = data.into_iter().map(|symbol| (symbol, 1)).collect();
    match ReadPlanner::new(topology, stripe, Some(gateway), 0).at_once(&row, 1) {
        Some(step) => step.across_zones(topology, gateway) as f64 / code.symbols() as f64,
        None => remote(topology, &stripe.nodes[..code.data_chunks()], gateway) as f64,
    }
}
