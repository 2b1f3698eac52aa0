//! Loses a few nodes, one at a time, and measures the plans that rebuild each.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;
use reweave_codes::Code;
use reweave_placement::{FailureDomain, NodeId, Placement, Topology};
use reweave_planner::{Crossings, Damaged, Method, Site, Speeds, Traffic, Transfer, chance_of_loss_with_margin, plan};
use reweave_types::{Rate, Size};
use serde::Serialize;

use crate::offline::{
    layout,
    links::{Links, Pair},
};

/// Nodes that are lost, one at a time.
const TRIALS: usize = 4;
const GIGABYTE: f64 = 1e9;

pub(super) struct Cluster<'a> {
    pub(super) topology: &'a Topology,
    pub(super) tolerate: u8,
    pub(super) node_size: Size,
    pub(super) disk: Rate,
    /// Of a gigabyte between zones.
    pub(super) price: Option<f64>,
    pub(super) links: Links,
    /// The same links, as planners see them.
    pub(super) speeds: Option<Speeds>,
}

/// The loss of one node.
pub(super) struct Trial {
    failed: NodeId,
    damaged: Vec<Damaged>,
}

/// Means over the trials.
#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Figures {
    pub(super) cross_rack_per_byte: f64,
    /// If there are several zones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) cross_zone_per_byte: Option<f64>,
    /// If there is a price.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) rebuild_cost: Option<f64>,
    pub(super) balance: f64,
    pub(super) seconds: f64,
    pub(super) chance_of_loss: f64,
}

impl Figures {
    pub(super) fn remark(&self) -> String {
        let mut text = format!("{:.2} cross-rack", self.cross_rack_per_byte);
        if let Some(per_byte) = self.cross_zone_per_byte {
            text += &format!(", {per_byte:.2} cross-zone");
        }
        if let Some(cost) = self.rebuild_cost {
            text += &format!(", bill {cost:.2}");
        }
        text + &format!(", risk {:.1e}", self.chance_of_loss)
    }
}

/// What all of a trial's plans do, in chunks.
struct Effort {
    transfers: Vec<Transfer>,
    /// What each node reads and writes.
    disks: Vec<f64>,
}

impl Cluster<'_> {
    pub(super) fn describe(&self) -> String {
        let topology = self.topology;
        let nodes = topology.nodes().len();
        let text = format!("{nodes} nodes in {} {}s", topology.domains().len(), topology.level());
        match topology.zones().len() {
            zones if zones > 1 && topology.level() != FailureDomain::Zone => format!("{text} of {zones} zones"),
            _ => text,
        }
    }

    /// Of so many bytes between zones.
    pub(super) fn cost(&self, bytes: f64) -> Option<f64> {
        self.price.map(|price| price * bytes / GIGABYTE)
    }

    /// Enough stripes to give each node about `chunks`.
    pub(super) fn deal(&self, code: &Code, placement: Placement, chunks: usize) -> Result<Vec<Vec<NodeId>>> {
        let mut placer = layout::placer(self.topology, code, placement, self.tolerate)?;
        let count = chunks * self.topology.nodes().len() / code.chunks();
        Ok((0..count as u64).map(|ordinal| placer.place(ordinal)).collect())
    }

    pub(super) fn trials(&self, code: &Code, stripes: &[Vec<NodeId>]) -> Vec<Trial> {
        let holds_a_chunk = |node: &NodeId| stripes.iter().any(|stripe| stripe.contains(node));
        let holders: Vec<NodeId> = self.topology.nodes().filter(holds_a_chunk).collect();

        let mut trials = Vec::new();
        for &failed in holders.iter().step_by(holders.len().div_ceil(TRIALS)) {
            let damaged = stripes
                .iter()
                .filter(|stripe| stripe.contains(&failed))
                .map(|stripe| Damaged::without(code, stripe, &[failed]))
                .collect();
            trials.push(Trial { failed, damaged });
        }
        trials
    }

    /// The error says why the method does not suit this cluster.
    pub(super) fn measure(&self, code: &Code, method: Method, trials: &[Trial]) -> Result<Figures, String> {
        let node_bytes = self.node_size.0 as f64;
        let share = 1.0 / trials.len() as f64;
        let mut mean = Figures::default();
        let mut cross_zone = 0.0;
        for trial in trials {
            let Effort { transfers, disks } = self.effort(code, method, trial)?;
            let traffic = Traffic::of(self.topology, transfers.iter().copied());
            let crossings = Crossings::of(self.topology, transfers.iter().copied());
            let busiest_disk = disks.into_iter().fold(0.0, f64::max) / self.disk.0 as f64;
            let chunks = trial.damaged.len() as f64;
            mean.cross_rack_per_byte += share * crossings.racks / chunks;
            cross_zone += share * crossings.zones / chunks;
            mean.balance += share * traffic.balance();
            mean.seconds += share * self.busiest_link(&traffic, &transfers).max(busiest_disk) * node_bytes / chunks;
        }

        mean.cross_zone_per_byte = (self.topology.zones().len() > 1).then_some(cross_zone);
        mean.rebuild_cost = self.cost(cross_zone * node_bytes);
        mean.chance_of_loss = self.chance_of_loss(code, trials, mean.seconds);
        Ok(mean)
    }

    fn chance_of_loss(&self, code: &Code, trials: &[Trial], seconds: f64) -> f64 {
        let topology = self.topology;
        let stripes = trials.iter().flat_map(|trial| &trial.damaged);
        let group_sizes = stripes.flat_map(|stripe| stripe.nodes.iter().counts_by(|&node| topology.domain_of(node)));
        let largest_group = group_sizes.map(|(_, size)| size).max().unwrap_or(0);
        let margin = code.tolerance().saturating_sub(largest_group);
        let (nodes, domains) = (topology.nodes().len(), topology.domains().len());
        chance_of_loss_with_margin(nodes, domains, code.tolerance(), margin, seconds)
    }

    fn effort(&self, code: &Code, method: Method, trial: &Trial) -> Result<Effort, String> {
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

        let mut effort = Effort {
            transfers: Vec::new(),
            disks: vec![0.0; self.topology.nodes().len()],
        };
        for plan in &planned.plans {
            let steps = plan.weave(code).unwrap_or_default();
            effort.transfers.extend(plan.transfers(code, &steps));
            for symbol in plan.reads(&steps) {
                effort.disks[trial.damaged[plan.stripe].nodes[symbol.chunk].0] += 1.0 / code.symbols() as f64;
            }
            for &(_, node) in &plan.stores {
                effort.disks[node.0] += 1.0;
            }
        }
        Ok(effort)
    }

    /// The time of the transfers if each chunk were one byte: that of the link with the most to do.
    fn busiest_link(&self, traffic: &Traffic, transfers: &[Transfer]) -> f64 {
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
