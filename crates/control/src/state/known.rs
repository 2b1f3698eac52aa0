//! The records of all stripes, with their census. Nothing here does I/O.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    sync::Arc,
};

use reweave_catalog::{Found, records::Stripe};
use reweave_types::{ChunkId, StripeId};

use super::{
    census::{Census, Kind, Totals},
    health::Health,
};

/// A stripe's record as it was at some revision.
pub(crate) type CachedStripe = Arc<Found<Stripe>>;

#[derive(Default)]
pub(crate) struct Known {
    stripes: BTreeMap<StripeId, CachedStripe>,
    census: Census,
    /// Stripes from this number on have not been seen.
    pub(super) next: StripeId,
    /// Those that are new, have changed or have gone since the count of live bytes last asked.
    changed: BTreeSet<StripeId>,
}

impl Known {
    pub(crate) fn get(&self, id: StripeId) -> Option<CachedStripe> {
        self.stripes.get(&id).cloned()
    }

    /// The chunk's stripe, if it names this copy.
    pub(crate) fn naming(&self, chunk: ChunkId) -> Option<CachedStripe> {
        let stripe = self.get(chunk.stripe)?;
        let is_named = stripe.files(stripe.key).any(|(_, named)| named == chunk);
        is_named.then_some(stripe)
    }

    /// Whether it is absent for another reason than being too new.
    pub(crate) fn is_gone(&self, id: StripeId) -> bool {
        id < self.next && !self.stripes.contains_key(&id)
    }

    pub(crate) fn last(&self) -> Option<StripeId> {
        self.stripes.keys().next_back().copied()
    }

    /// For a job. A recurring task goes by the totals and the kinds.
    pub(crate) fn all(&self) -> Vec<CachedStripe> {
        self.stripes.values().cloned().collect()
    }

    pub(crate) fn page(&self, after: Option<StripeId>, limit: usize) -> Vec<CachedStripe> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let later = self.stripes.range((start, Bound::Unbounded));
        later.take(limit).map(|(_, stripe)| stripe.clone()).collect()
    }

    /// At most so many, evenly spread.
    pub(crate) fn sample(&self, most: usize) -> Vec<CachedStripe> {
        let stride = self.stripes.len().div_ceil(most).max(1);
        let first = reweave_types::random::<u32>() as usize % stride;
        self.stripes.values().skip(first).step_by(stride).cloned().collect()
    }

    /// In order, and as of the last look at the nodes.
    pub(crate) fn of_kind(&self, kind: Kind) -> Vec<CachedStripe> {
        self.census.of_kind(kind).filter_map(|id| self.get(id)).collect()
    }

    pub(crate) fn totals(&self) -> &Totals {
        &self.census.totals
    }

    pub(crate) fn take_changed(&mut self) -> BTreeSet<StripeId> {
        std::mem::take(&mut self.changed)
    }

    pub(super) fn set_health(&mut self, health: &Arc<Health>) {
        self.census.set_health(health, self.stripes.values().map(Arc::as_ref));
    }

    /// False if it is no newer than the one that is known.
    pub(super) fn insert(&mut self, stripe: CachedStripe) -> bool {
        let id = stripe.key;
        self.next = self.next.max(StripeId(id.0.saturating_add(1)));
        if self.stripes.get(&id).is_some_and(|old| old.revision >= stripe.revision) {
            return false;
        }
        if let Some(old) = self.stripes.insert(id, stripe.clone()) {
            self.census.remove(&old);
        }
        self.census.add(&stripe);
        self.changed.insert(id);
        true
    }

    pub(super) fn remove(&mut self, id: StripeId) {
        if let Some(old) = self.stripes.remove(&id) {
            self.census.remove(&old);
            self.changed.insert(id);
        }
    }
}
