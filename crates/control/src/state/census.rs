//! Sums over all stripes, and the few stripes that need looking at. A stripe that changes is counted again alone, so
//! no recurring task need pass over them all. Only a change of the members or their health takes such a pass.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use reweave_catalog::{Found, records::Stripe};
use reweave_types::{StripeId, VolumeId};

use super::{
    file::{chunk_bytes, payload_bytes},
    health::Health,
};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Open,
    /// Sealed with no row.
    Empty,
    /// Some chunk of it is missing.
    Lacking,
    Misplaced,
}

/// Of the stripes that have a row.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Totals {
    pub(crate) stripes: u64,
    pub(crate) payload_bytes: u64,
    /// Only those that hold any chunk.
    pub(crate) volumes: BTreeMap<VolumeId, Holding>,
    /// How many stripes have chunks of each length.
    chunk_lengths: BTreeMap<u64, u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Holding {
    pub(crate) chunks: u64,
    pub(crate) bytes: u64,
}

impl Totals {
    pub(crate) fn longest_chunk_bytes(&self) -> u64 {
        self.chunk_lengths.keys().next_back().copied().unwrap_or(0)
    }

    fn add(&mut self, stripe: &Stripe) {
        self.change(stripe, u64::saturating_add);
    }

    pub(crate) fn remove(&mut self, stripe: &Stripe) {
        self.change(stripe, u64::saturating_sub);
    }

    fn change(&mut self, stripe: &Stripe, by: fn(u64, u64) -> u64) {
        if stripe.blocks == 0 {
            return;
        }
        let bytes = chunk_bytes(stripe);
        self.stripes = by(self.stripes, 1);
        self.payload_bytes = by(self.payload_bytes, payload_bytes(stripe));
        match by(self.chunk_lengths.get(&bytes).copied().unwrap_or(0), 1) {
            0 => self.chunk_lengths.remove(&bytes),
            count => self.chunk_lengths.insert(bytes, count),
        };
        for chunk in &stripe.chunks {
            let holding = self.volumes.entry(chunk.volume).or_default();
            holding.chunks = by(holding.chunks, 1);
            holding.bytes = by(holding.bytes, bytes);
            if holding.chunks == 0 {
                self.volumes.remove(&chunk.volume);
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Census {
    pub(super) totals: Totals,
    kinds: BTreeSet<(Kind, StripeId)>,
    /// By which stripes are lacking or misplaced. None is before the first look at the nodes.
    health: Option<Arc<Health>>,
}

impl Census {
    pub(super) fn of_kind(&self, kind: Kind) -> impl Iterator<Item = StripeId> {
        let all = (kind, StripeId(0))..=(kind, StripeId(u64::MAX));
        self.kinds.range(all).map(|&(_, id)| id)
    }

    pub(super) fn add(&mut self, stripe: &Found<Stripe>) {
        self.totals.add(stripe);
        self.sort(stripe);
    }

    pub(super) fn remove(&mut self, stripe: &Found<Stripe>) {
        self.totals.remove(stripe);
        for kind in [Kind::Open, Kind::Empty, Kind::Lacking, Kind::Misplaced] {
            self.kinds.remove(&(kind, stripe.key));
        }
    }

    /// Sorts all stripes again, unless each would come out as before.
    pub(super) fn set_health<'a>(&mut self, health: &Arc<Health>, stripes: impl Iterator<Item = &'a Found<Stripe>>) {
        let before = self.health.replace(health.clone());
        let is_same = |before: Arc<Health>| {
            let is_as_before = |&volume: &VolumeId| before.is_up(volume) == health.is_up(volume);
            before.members == health.members && health.volumes.keys().all(is_as_before)
        };
        if !before.is_some_and(is_same) {
            self.kinds.clear();
            stripes.for_each(|stripe| self.sort(stripe));
        }
    }

    fn sort(&mut self, stripe: &Found<Stripe>) {
        let health = self.health.as_deref();
        let kinds = [
            (Kind::Open, stripe.writer.is_some()),
            (Kind::Empty, stripe.writer.is_none() && stripe.blocks == 0),
            (
                Kind::Lacking,
                health.is_some_and(|health| !health.missing(stripe).is_empty()),
            ),
            (
                Kind::Misplaced,
                health.is_some_and(|health| !health.misplaced(stripe).is_empty()),
            ),
        ];
        let its_kinds = kinds.into_iter().filter(|&(_, is_of_it)| is_of_it);
        self.kinds.extend(its_kinds.map(|(kind, _)| (kind, stripe.key)));
    }
}
