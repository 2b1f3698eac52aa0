//! Finds the moves that even out nodes, and then each node's volumes.

use std::collections::BTreeMap;

use reweave_datapath::VolumeStatus;
use reweave_placement::NodeId;
use reweave_planner::{Damaged, Plan, Site, plan_levelling};
use reweave_types::VolumeId;
use reweave_volume::Purpose;

use crate::{
    policy::Policy,
    state::{CachedStripe, Health, StripeCache, chunk_bytes},
};

/// Stripes that one round chooses among.
const SAMPLE: usize = 20_000;
/// An automatic job evens out nodes only once they differ by this many chunks, and by this part of their mean.
const MIN_CHUNKS: f64 = 4.0;
const MIN_PART: f64 = 0.1;

pub(super) struct Move {
    pub(super) stripe: CachedStripe,
    pub(super) plan: Plan,
    /// Given if not just any of its node's will do.
    pub(super) volume: Option<VolumeId>,
}

/// What each volume holds, in chunks of the greatest length.
#[derive(Clone, Default)]
struct VolumeLoads(BTreeMap<VolumeId, f64>);

impl VolumeLoads {
    fn of(&self, volume: VolumeId) -> f64 {
        self.0.get(&volume).copied().unwrap_or(0.0)
    }

    fn add(&mut self, volume: VolumeId, size: f64) {
        *self.0.entry(volume).or_default() += size;
    }

    /// How full the volume would be with `more`.
    fn fill(&self, volume: &VolumeStatus, more: f64) -> f64 {
        (self.of(volume.id) + more) / capacity(volume)
    }
}

fn capacity(volume: &VolumeStatus) -> f64 {
    volume.space.capacity_bytes.max(1) as f64
}

pub(super) struct Loads<'a> {
    health: &'a Health,
    stripes: &'a StripeCache,
    /// The bytes of the longest chunk, which is the unit of the rest.
    unit: f64,
    volumes: VolumeLoads,
}

impl<'a> Loads<'a> {
    pub(super) fn new(health: &'a Health, stripes: &'a StripeCache) -> Self {
        let known = stripes.known();
        let unit = known.totals().longest_chunk_bytes().max(1) as f64;
        let mut volumes = VolumeLoads::default();
        for (&volume, holding) in &known.totals().volumes {
            volumes.add(volume, holding.bytes as f64 / unit);
        }
        Self {
            health,
            stripes,
            unit,
            volumes,
        }
    }

    fn chunk_size(&self, stripe: &CachedStripe) -> f64 {
        chunk_bytes(stripe) as f64 / self.unit
    }

    /// People add nodes one after another, so it waits until the cluster has stayed the same for a while.
    pub(super) fn is_due(&self, policy: &Policy) -> bool {
        let health = self.health;
        let all_load: f64 = health.working_volumes().map(|volume| self.volumes.of(volume.id)).sum();
        let all_capacity: f64 = health.working_volumes().map(capacity).sum();
        let fill = all_load / all_capacity;
        let is_uneven = |volume: &VolumeStatus| {
            let excess = self.volumes.of(volume.id) - fill * capacity(volume);
            excess.abs() > MIN_CHUNKS.max(MIN_PART * fill * capacity(volume))
        };
        let is_steady = health.seen >= health.steady_since + policy.repair_after;
        is_steady && health.working_volumes().any(is_uneven)
    }

    pub(super) fn moves(&self, site: &Site, is_usable: impl Fn(&CachedStripe) -> bool, limit: usize) -> Vec<Move> {
        let is_whole =
            |stripe: &CachedStripe| stripe.blocks > 0 && self.health.view(stripe).readable == stripe.code.all();
        let sample = self.stripes.known().sample(SAMPLE);
        let sample: Vec<&CachedStripe> = sample
            .iter()
            .filter(|stripe| is_whole(stripe) && is_usable(stripe))
            .collect();

        let moves = self.between_nodes(site, &sample, limit);
        if moves.is_empty() {
            return self.within_nodes(site, &sample, limit);
        }
        moves
    }

    fn between_nodes(&self, site: &Site, stripes: &[&CachedStripe], limit: usize) -> Vec<Move> {
        let view = |stripe: &&CachedStripe| Damaged {
            size: self.chunk_size(stripe),
            ..self.health.view(stripe)
        };
        let load = |node| {
            self.health
                .volumes_of(node)
                .map(|volume| self.volumes.of(volume.id))
                .sum()
        };
        let views: Vec<_> = stripes.iter().map(view).collect();
        let loads: Vec<f64> = site.topology.nodes().map(load).collect();

        let to_move = |plan: Plan| Move {
            stripe: stripes[plan.stripe].clone(),
            plan,
            volume: None,
        };
        plan_levelling(site, &views, &loads, limit)
            .into_iter()
            .map(to_move)
            .collect()
    }

    /// At most one chunk of each stripe.
    fn within_nodes(&self, site: &Site, stripes: &[&CachedStripe], limit: usize) -> Vec<Move> {
        let mut loads = self.volumes.clone();
        let mut moves = Vec::new();
        for (position, &stripe) in stripes.iter().enumerate() {
            if moves.len() == limit {
                break;
            }
            let size = self.chunk_size(stripe);
            for (index, chunk) in stripe.chunks.iter().enumerate() {
                if let Some(node) = self.health.members.holder(chunk.volume)
                    && site.writable[node.0]
                    && let Some(to) = self.emptier_volume(&loads, node, chunk.volume, size)
                {
                    loads.add(chunk.volume, -size);
                    loads.add(to, size);
                    moves.push(Move {
                        stripe: stripe.clone(),
                        plan: Plan::within_node(position, index, node),
                        volume: Some(to),
                    });
                    break;
                }
            }
        }
        moves
    }

    /// The node's emptiest volume, if with a chunk of `size` it would still be clearly emptier than `from` is.
    fn emptier_volume(&self, loads: &VolumeLoads, node: NodeId, from: VolumeId, size: f64) -> Option<VolumeId> {
        let from = self.health.volumes_of(node).find(|volume| volume.id == from)?;
        let targets = self.health.targets(node, Purpose::Rebuild);
        let to = targets.min_by(|a, b| loads.fill(a, size).total_cmp(&loads.fill(b, size)))?;
        (loads.fill(to, size + 0.25) < loads.fill(from, 0.0)).then_some(to.id)
    }
}
