//! Loses a few nodes, one at a time, and measures the plans that rebuild each.

use std::collections::BTreeMap;

use anyhow::Result;
use reweave_codes::Code;
use reweave_placement::{NodeId, Placement, Topology};
use reweave_planner::{Damaged, Method, Site, Speeds, Traffic, Transfer, chance_of_loss, plan};
use reweave_types::Size;

use super::results::Figures;
use crate::offline::{
    layout,
    links::{Links, Pair},
};

/// Nodes that are lost, one at a time, and about how many of each one's chunks are planned.
const TRIALS: usize = 4;
const SAMPLE_CHUNKS: usize = 600;

pub(super) struct Cluster<'a> {
    pub(super) topology: &'a Topology,
    pub(super) code: &'a Code,
    pub(super) tolerate: u8,
    pub(super) node_size: Size,
    pub(super) links: Links,
    /// The same links, as planners see them.
    pub(super) speeds: Option<Speeds>,
}

/// The loss of one node.
pub(super) struct Trial {
    failed: NodeId,
    damaged: Vec<Damaged>,
}

impl Cluster<'_> {
    pub(super) fn trials(&self, placement: Placement) -> Result<Vec<Trial>> {
        let mut placer = layout::placer(self.topology, self.code, placement, self.tolerate)?;
        let stripe_count = SAMPLE_CHUNKS * self.topology.nodes().len() / self.code.chunks();
        let stripes: Vec<_> = (0..stripe_count as u64).map(|ordinal| placer.place(ordinal)).collect();
        let holds_a_chunk = |node: &NodeId| stripes.iter().any(|stripe| stripe.contains(node));
        let holders: Vec<NodeId> = self.topology.nodes().filter(holds_a_chunk).collect();

        let mut trials = Vec::new();
        for &failed in holders.iter().step_by(holders.len().div_ceil(TRIALS)) {
            let damaged = stripes
                .iter()
                .filter(|stripe| stripe.contains(&failed))
                .map(|stripe| Damaged::without(self.code, stripe, &[failed]))
                .collect();
            trials.push(Trial { failed, damaged });
        }
        Ok(trials)
    }

    /// The error says why the method does not suit this cluster.
    pub(super) fn measure(&self, method: Method, trials: &[Trial]) -> Result<Figures, String> {
        let share = 1.0 / trials.len() as f64;
        let mut mean = Figures::default();
        for trial in trials {
            let transfers = self.plan_transfers(method, trial)?;
            let traffic = Traffic::of(self.topology, transfers.iter().copied());
            let chunks = trial.damaged.len() as f64;
            mean.cross_rack_per_byte += share * traffic.total() / chunks;
            mean.balance += share * traffic.balance();
            mean.seconds += share * self.bottleneck(&traffic, &transfers) * self.node_size.0 as f64 / chunks;
        }

        let nodes = self.topology.nodes().len();
        let domains = self.topology.domains().len();
        mean.chance_of_loss = chance_of_loss(nodes, domains, self.code.tolerance(), mean.seconds);
        Ok(mean)
    }

    fn plan_transfers(&self, method: Method, trial: &Trial) -> Result<Vec<Transfer>, String> {
        // The lost node is replaced by a blank one, which only CAR sends everything to.
        let mut site = Site {
            tolerate: self.tolerate.into(),
            to: (method == Method::Car).then_some(trial.failed),
            ..Site::new(self.topology, &[])
        };
        if let Some(speeds) = &self.speeds {
            site = site.with_speeds(speeds.clone());
        }

        let planned = plan(method, &site, &trial.damaged, 0).map_err(|unsuited| unsuited.reason)?;
        if let Some((_, _, why)) = planned.stuck.first() {
            return Err(format!("cannot rebuild a stripe: {why}"));
        }

        let mut transfers = Vec::new();
        for plan in &planned.plans {
            let steps = plan.weave(self.code).unwrap_or_default();
            transfers.extend(plan.transfers(self.code, &steps));
        }
        Ok(transfers)
    }

    /// The time of the transfers if each chunk were one byte: that of the link with the most to do.
    fn bottleneck(&self, traffic: &Traffic, transfers: &[Transfer]) -> f64 {
        let links = &self.links;
        let mut sending = vec![0.0; links.nodes.len()];
        let mut receiving = vec![0.0; links.nodes.len()];
        let mut pairs = BTreeMap::<Pair, f64>::new();
        for &Transfer { from, to, size } in transfers {
            sending[from.0] += size / links.nodes[from.0];
            receiving[to.0] += size / links.nodes[to.0];
            let pair = Pair { from, to };
            if let Some(speed) = links.pairs.get(&pair) {
                *pairs.entry(pair).or_default() += size / speed;
            }
        }

        let mut times = [sending, receiving].concat();
        times.extend(pairs.into_values());
        for (rack, speed) in links.uplinks.iter().enumerate() {
            times.push(traffic.up[rack] / speed);
            times.push(traffic.down[rack] / speed);
        }
        times.into_iter().fold(0.0, f64::max)
    }
}
