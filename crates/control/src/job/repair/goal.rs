//! Which chunks a job is after.

use reweave_catalog::records::Stripe;
use reweave_codes::ChunkSet;
use reweave_placement::{NodeId, Placer};
use reweave_planner::{Damaged, Site, plan_moves};
use reweave_types::{StripeId, VolumeId};
use reweave_volume::Purpose;

use super::{JobKind, JobSpec};
use crate::{Policy, health::Health};

pub(crate) struct Goal<'a> {
    spec: &'a JobSpec,
    health: &'a Health,
    policy: Policy,
    site: Site<'a>,
    /// Says where chunks belong, for a job that brings them back to a node.
    placer: Option<Placer>,
}

impl<'a> Goal<'a> {
    pub(crate) fn new(spec: &'a JobSpec, health: &'a Health, policy: Policy) -> Self {
        let settings = &health.members.cluster.settings;
        let homing = spec.kind == JobKind::Rebalance && spec.to.is_some();
        let placer = homing
            .then(|| Placer::new(health.members.placeable(), settings.shape(), settings.placement).ok())
            .flatten();
        Self {
            spec,
            health,
            policy,
            site: site(health, spec, |_| true),
            placer,
        }
    }

    /// The chunks of a stripe that the job must give a new file. One that has `touched` the stripe also mends the
    /// damage that it found there, as does one that cannot do without. Asking in the order of the stripes is fastest.
    pub(crate) fn wanted(&mut self, id: StripeId, stripe: &Stripe, touched: bool) -> ChunkSet {
        let (spec, health) = (self.spec, self.health);
        let holder = |index: usize| {
            health
                .members
                .volumes
                .get(&stripe.chunks[index].volume)
                .map(|volume| &volume.node)
        };
        match (spec.kind, &mut self.placer) {
            (JobKind::Scrub, _) => health
                .missing(stripe)
                .iter()
                .filter(|&index| stripe.chunks[index].damaged)
                .collect(),
            (JobKind::Repair, _) if spec.automatic => health.overdue(stripe, &self.policy),
            (JobKind::Repair, _) => {
                let named = |index: usize| holder(index).is_some_and(|node| spec.nodes.contains(node));
                let missing = health.missing(stripe);
                let mends_damage = touched || (missing.iter().any(named) && health.is_past_repair(stripe));
                let asked = |&index: &usize| {
                    spec.nodes.is_empty() || named(index) || (mends_damage && stripe.chunks[index].damaged)
                };
                missing.iter().filter(asked).collect()
            }
            (JobKind::Compact, _) => ChunkSet::EMPTY,
            (JobKind::Drain, _) if stripe.blocks == 0 => ChunkSet::EMPTY,
            (JobKind::Drain, _) => {
                let leaves = |&index: &usize| match health.members.holder(stripe.chunks[index].volume) {
                    Some(node) if spec.nodes.is_empty() => health.members.node(node).draining,
                    _ => holder(index).is_some_and(|node| spec.nodes.contains(node)),
                };
                let (leaving, missing): (ChunkSet, _) = (
                    stripe.code.all().iter().filter(leaves).collect(),
                    health.missing(stripe),
                );
                // Unaided, what cannot be copied is left to repair, which gives a silent node its grace.
                if spec.automatic || (leaving & missing).is_empty() {
                    leaving - missing
                } else {
                    leaving & missing
                }
            }
            (JobKind::Rebalance, Some(placer))
                if stripe.code == health.members.cluster.settings.code && stripe.blocks > 0 =>
            {
                let home = placer
                    .place(id.0)
                    .iter()
                    .position(|&node| Some(placer.topology().name(node)) == spec.to.as_deref());
                self.movable(
                    stripe,
                    home.into_iter()
                        .filter(|&index| holder(index) != spec.to.as_ref())
                        .collect(),
                )
            }
            (JobKind::Rebalance, _) if spec.to.is_some() => ChunkSet::EMPTY,
            // While the nodes that were stood in for are still away, there is nothing to start a job for.
            (JobKind::Rebalance, _) if spec.automatic => self.movable(stripe, health.misplaced(stripe)),
            (JobKind::Rebalance, _) => health.misplaced(stripe),
        }
    }

    /// Those of `chunks` that have somewhere safe to go.
    fn movable(&self, stripe: &Stripe, chunks: ChunkSet) -> ChunkSet {
        let view = (!chunks.is_empty()).then(|| Damaged {
            rebuild: chunks,
            ..self.health.view(stripe)
        });
        view.iter()
            .flat_map(|view| plan_moves(&self.site, std::slice::from_ref(view)).plans)
            .map(|plan| plan.stores[0].0)
            .collect()
    }
}

/// The cluster as planners see it, where only volumes that are `fit` take chunks.
pub(crate) fn site<'a>(health: &'a Health, spec: &JobSpec, fit: impl Fn(VolumeId) -> bool) -> Site<'a> {
    let topology = &health.members.topology;
    let fill = |node: NodeId| {
        let (free, capacity) = health.volumes_of(node).fold((0.0, 1.0), |(free, all), volume| {
            (
                free + volume.space.free_bytes as f64,
                all + volume.space.capacity_bytes as f64,
            )
        });
        1.0 - free / capacity
    };
    let leaving = |node| spec.kind == JobKind::Drain && spec.nodes.iter().any(|name| name == topology.name(node));
    Site {
        writable: topology
            .nodes()
            .map(|node| !leaving(node) && health.targets(node, Purpose::Rebuild).any(|volume| fit(volume.id)))
            .collect(),
        fill: topology.nodes().map(fill).collect(),
        tolerate: health.members.cluster.settings.tolerate.max(1).into(),
        to: spec.to.as_ref().and_then(|name| topology.find(name)),
        ..Site::new(topology, &[])
    }
}
