//! Which chunks a job is after.

use reweave_catalog::records::Stripe;
use reweave_codes::ChunkSet;
use reweave_placement::Placer;
use reweave_planner::{Damaged, Site, plan_moves};

use super::site::site;
use crate::{
    job::model::{JobKind, JobSpec},
    policy::Policy,
    state::{CachedStripe, Health, chunk_bytes},
};

/// The chunks of a stripe that a job must give new files.
#[derive(Clone)]
pub(super) struct Wanted {
    pub(super) stripe: CachedStripe,
    pub(super) chunks: ChunkSet,
}

impl Wanted {
    pub(super) fn bytes(&self) -> u64 {
        chunk_bytes(&self.stripe) * self.chunks.len() as u64
    }
}

pub(super) struct Goal<'a> {
    spec: &'a JobSpec,
    health: &'a Health,
    policy: Policy,
    site: Site<'a>,
    /// Says where chunks belong, for a job that brings them back to a node.
    placer: Option<Placer>,
}

impl<'a> Goal<'a> {
    pub(super) fn new(spec: &'a JobSpec, health: &'a Health, policy: Policy) -> Self {
        let settings = &health.members.cluster.settings;
        let placer = if spec.kind == JobKind::Rebalance && spec.to.is_some() {
            settings.placer(health.members.placeable()).ok()
        } else {
            None
        };
        Self {
            spec,
            health,
            policy,
            site: site(health, spec, |_| true),
            placer,
        }
    }

    /// `has_failed` says whether one of the job's plans for the stripe has. Asking in the order of the stripes is
    /// fastest.
    pub(super) fn wanted(&mut self, stripe: &CachedStripe, has_failed: bool) -> ChunkSet {
        let health = self.health;
        match self.spec.kind {
            JobKind::Repair if self.spec.automatic => health.overdue(stripe, &self.policy),
            JobKind::Repair => self.asked_for(stripe, has_failed),
            JobKind::Scrub => {
                let missing = health.missing(stripe);
                missing.iter().filter(|&index| stripe.chunks[index].damaged).collect()
            }
            JobKind::Drain => self.leaving(stripe),
            JobKind::Rebalance if self.spec.to.is_some() => self.away_from_home(stripe),
            // While the nodes that were stood in for are still away, there is nothing to start a job for.
            JobKind::Rebalance if self.spec.automatic => self.movable(stripe, health.misplaced(stripe)),
            JobKind::Rebalance => health.misplaced(stripe),
            JobKind::Compact => ChunkSet::EMPTY,
        }
    }

    /// The missing chunks of the job's nodes, or of all. It also repairs the damage that its plans have met in the
    /// stripe, and the damage that it cannot get around.
    fn asked_for(&self, stripe: &Stripe, has_failed: bool) -> ChunkSet {
        let missing = self.health.missing(stripe);
        if self.spec.nodes.is_empty() {
            return missing;
        }
        let is_named = |index: usize| self.is_on_named_node(stripe, index);
        let repairs_damage = has_failed || (missing.iter().any(is_named) && self.health.is_past_repair(stripe));
        let is_wanted = |&index: &usize| is_named(index) || (repairs_damage && stripe.chunks[index].damaged);
        missing.iter().filter(is_wanted).collect()
    }

    /// The chunks on the job's nodes, or on all that drain.
    fn leaving(&self, stripe: &Stripe) -> ChunkSet {
        if stripe.blocks == 0 {
            return ChunkSet::EMPTY;
        }
        let leaves = |&index: &usize| {
            if self.spec.nodes.is_empty() {
                self.health.is_draining(stripe.chunks[index].volume)
            } else {
                self.is_on_named_node(stripe, index)
            }
        };
        let leaving: ChunkSet = stripe.code.all().iter().filter(leaves).collect();
        let missing = self.health.missing(stripe);
        // An automatic drain leaves what cannot be copied to repair, which gives a silent node its grace.
        if self.spec.automatic || (leaving & missing).is_empty() {
            leaving - missing
        } else {
            leaving & missing
        }
    }

    /// The chunk that belongs on the job's target, if it is elsewhere and can go there.
    fn away_from_home(&mut self, stripe: &CachedStripe) -> ChunkSet {
        let Some(placer) = &mut self.placer else {
            return ChunkSet::EMPTY;
        };
        if stripe.code != self.health.members.cluster.settings.code || stripe.blocks == 0 {
            return ChunkSet::EMPTY;
        }
        let target = self.spec.to.as_deref();
        let homes = placer.place(stripe.key.ordinal());
        match homes
            .iter()
            .position(|&node| Some(placer.topology().name(node)) == target)
        {
            Some(index) if self.holder(stripe, index) != target => self.movable(stripe, ChunkSet::of(index)),
            _ => ChunkSet::EMPTY,
        }
    }

    /// Those of `chunks` that have somewhere safe to go.
    fn movable(&self, stripe: &Stripe, chunks: ChunkSet) -> ChunkSet {
        if chunks.is_empty() {
            return ChunkSet::EMPTY;
        }
        let view = Damaged {
            rebuild: chunks,
            ..self.health.view(stripe)
        };
        let plans = plan_moves(&self.site, &[view]).plans;
        plans
            .iter()
            .map(|plan| plan.stores[0])
            .map(|(index, _node)| index)
            .collect()
    }

    fn holder(&self, stripe: &Stripe, index: usize) -> Option<&str> {
        let volume = self.health.members.volumes.get(&stripe.chunks[index].volume)?;
        Some(&volume.node)
    }

    fn is_on_named_node(&self, stripe: &Stripe, index: usize) -> bool {
        let holder = self.holder(stripe, index);
        holder.is_some_and(|holder| self.spec.nodes.iter().any(|name| name == holder))
    }
}
