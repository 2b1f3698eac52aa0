//! Finds the moves that even out nodes, and then each node's volumes.

use std::collections::BTreeMap;

use reweave_planner::{Damaged, Plan, Site, plan_levelling};
use reweave_types::VolumeId;

use crate::{
    Policy,
    health::{Health, chunk_bytes},
    ledger::Known,
};

/// Stripes that one round chooses among.
const SAMPLE: usize = 20_000;
/// Unaided, nodes are evened out only once they differ by this many chunks, and by this part of their mean.
const LEAST_CHUNKS: f64 = 4.0;
const LEAST_PART: f64 = 0.1;

/// A plan, and its volume if not just any of its node's will do.
pub(crate) type Move = (Known, Plan, Option<VolumeId>);

pub(crate) struct Loads<'a> {
    health: &'a Health,
    /// Those that are whole.
    stripes: Vec<Known>,
    /// The longest chunk, which is the unit of the rest.
    unit: f64,
    volumes: BTreeMap<VolumeId, f64>,
}

impl<'a> Loads<'a> {
    pub(crate) fn new(health: &'a Health, mut stripes: Vec<Known>) -> Self {
        let unit = stripes
            .iter()
            .map(|stripe| chunk_bytes(stripe))
            .max()
            .unwrap_or(0)
            .max(1) as f64;
        let mut volumes = BTreeMap::new();
        for stripe in &stripes {
            let size = chunk_bytes(stripe) as f64 / unit;
            stripe
                .chunks
                .iter()
                .for_each(|chunk| *volumes.entry(chunk.volume).or_default() += size);
        }
        stripes.retain(|stripe| stripe.blocks > 0 && health.view(stripe).readable == stripe.code.all());
        Self {
            health,
            stripes,
            unit,
            volumes,
        }
    }

    fn of(&self, volume: VolumeId) -> f64 {
        self.volumes.get(&volume).copied().unwrap_or(0.0)
    }

    /// People add nodes one after another, so it waits until the cluster has stayed the same for a while.
    pub(crate) fn is_due(&self, policy: &Policy) -> bool {
        let volumes = self
            .health
            .members
            .topology
            .nodes()
            .flat_map(|node| self.health.volumes_of(node));
        let sizes: Vec<_> = volumes
            .map(|volume| (self.of(volume.id), volume.space.capacity_bytes.max(1) as f64))
            .collect();
        let fill = sizes.iter().map(|(load, _)| load).sum::<f64>() / sizes.iter().map(|(_, size)| size).sum::<f64>();
        let is_off =
            |&(load, size): &(f64, f64)| (load - fill * size).abs() > LEAST_CHUNKS.max(LEAST_PART * fill * size);
        self.health.seen >= self.health.steady_since + policy.repair_after && sizes.iter().any(is_off)
    }

    pub(crate) fn moves(&self, site: &Site, usable: impl Fn(&Known) -> bool, limit: usize) -> Vec<Move> {
        let stride = self.stripes.len().div_ceil(SAMPLE).max(1);
        let sample = self
            .stripes
            .iter()
            .skip(reweave_types::random::<u32>() as usize % stride)
            .step_by(stride);
        let sample: Vec<&Known> = sample.filter(|stripe| usable(stripe)).collect();
        let view = |stripe: &&Known| Damaged {
            size: chunk_bytes(stripe) as f64 / self.unit,
            ..self.health.view(stripe)
        };
        let load = |node| self.health.volumes_of(node).map(|volume| self.of(volume.id)).sum();
        let (views, loads): (Vec<_>, Vec<_>) = (
            sample.iter().map(view).collect(),
            site.topology.nodes().map(load).collect(),
        );
        let plans = plan_levelling(site, &views, &loads, limit);
        if plans.is_empty() {
            return self.within_nodes(site, &sample, limit);
        }
        plans
            .into_iter()
            .map(|plan| (sample[plan.stripe].clone(), plan, None))
            .collect()
    }

    fn within_nodes(&self, site: &Site, stripes: &[&Known], limit: usize) -> Vec<Move> {
        let mut loads = self.volumes.clone();
        let relieve = |(at, &stripe): (usize, &&Known)| {
            let size = chunk_bytes(stripe) as f64 / self.unit;
            stripe.chunks.iter().enumerate().find_map(|(index, chunk)| {
                let node = self
                    .health
                    .members
                    .holder(chunk.volume)
                    .filter(|node| site.writable[node.0])?;
                let fill = |volume: &reweave_datapath::VolumeStatus, more: f64| {
                    (loads.get(&volume.id).unwrap_or(&0.0) + more) / volume.space.capacity_bytes.max(1) as f64
                };
                let from = self.health.volumes_of(node).find(|volume| volume.id == chunk.volume)?;
                let targets = self.health.targets(node, reweave_volume::Purpose::Rebuild);
                let to = targets.min_by(|a, b| fill(a, size).total_cmp(&fill(b, size)));
                let to = to.filter(|to| fill(to, size + 0.25) < fill(from, 0.0))?.id;
                *loads.entry(chunk.volume).or_default() -= size;
                *loads.entry(to).or_default() += size;
                Some((stripe.clone(), Plan::within_node(at, index, node), Some(to)))
            })
        };
        stripes.iter().enumerate().filter_map(relieve).take(limit).collect()
    }
}
