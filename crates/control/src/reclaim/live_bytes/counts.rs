//! Each stripe's count, and which of them can be relied on. Nothing here does I/O.

use std::collections::{BTreeMap, BTreeSet};

use reweave_catalog::{
    Commit, Entry, Found, Revision, Table,
    records::{Body, Reference, StoredObject},
};
use reweave_types::StripeId;

use super::Counted;
use crate::state::stripe_bytes;

/// Later than any commit.
const NEVER: Revision = Revision(u64::MAX);
/// No compaction wants a stripe with this percentage live, unless it is short.
const DENSE_PERCENT: u8 = 85;
const WASTE_UNIT_BYTES: u64 = 4096;

type Operation = fn(u64, u64) -> u64;

/// What one record has in a stripe.
pub(super) struct Usage {
    stripe: StripeId,
    bytes: u64,
    is_copy: bool,
}

impl Usage {
    pub(super) fn of(key: &[u8], value: &[u8]) -> Option<Self> {
        let entry = || Entry {
            key: key.to_vec(),
            value: value.to_vec(),
            revision: Revision(0),
        };
        if key.first() == Some(&(Table::Reference as u8)) {
            let reference = Found::<Reference>::try_from(entry()).ok()?;
            let (stripe, blob, _end) = reference.key;
            return Some(Self {
                stripe,
                bytes: reference.bytes,
                is_copy: blob.is_copy(),
            });
        }
        if key.first() == Some(&(Table::Object as u8))
            && let Body::Inline(extent) = Found::<StoredObject>::try_from(entry()).ok()?.body
        {
            return Some(Self {
                stripe: extent.stripe,
                bytes: extent.len.into(),
                is_copy: false,
            });
        }
        None
    }
}

/// There may be millions, so it is small.
#[derive(Clone, Copy, Default)]
struct Count {
    live_bytes: u64,
    /// What it has added to the total, in units, while it is shown.
    waste: u32,
    /// While it is shown, the percentage under which it is listed.
    rank: Option<u8>,
    /// Its references may overlap, so adding them up will not do.
    has_copies: bool,
}

/// How far the feed has been followed.
#[derive(Clone, Copy)]
pub(super) struct Following {
    pub(super) reached: Revision,
    /// The first pass may or may not have seen the commits up to this one.
    passed: Revision,
}

#[derive(Default)]
pub(super) struct Counts {
    pub(super) following: Option<Following>,
    /// While the feed is followed, a stripe that is not here holds nothing.
    by_stripe: BTreeMap<StripeId, Count>,
    /// To be shown afresh, once they have settled.
    pub(super) pending: BTreeSet<StripeId>,
    /// To be counted from their records before that.
    doubtful: BTreeSet<StripeId>,
    /// Such a count may or may not have seen the commits up to this one.
    recounted: BTreeMap<StripeId, Revision>,
    ranking: BTreeSet<(u8, StripeId)>,
    waste: u64,
}

/// Following the feed.
impl Counts {
    /// Forgets all counts, for a pass over the catalogue beside a feed that begins `after` a revision.
    pub(super) fn begin_pass(&mut self, after: Revision) {
        let mut pending = std::mem::take(&mut self.pending);
        pending.extend(self.by_stripe.keys());
        let following = Following {
            reached: after,
            passed: NEVER,
        };
        *self = Self {
            following: Some(following),
            pending,
            ..Self::default()
        };
    }

    pub(super) fn end_pass(&mut self, revision: Revision) {
        if let Some(following) = &mut self.following {
            following.passed = revision;
        }
    }

    pub(super) fn is_in_pass(&self) -> bool {
        self.following.is_some_and(|following| following.passed == NEVER)
    }

    pub(super) fn add(&mut self, usage: &Usage) {
        self.change(usage, u64::saturating_add);
    }

    fn change(&mut self, usage: &Usage, by: Operation) {
        let count = self.by_stripe.entry(usage.stripe).or_default();
        count.live_bytes = by(count.live_bytes, usage.bytes);
        count.has_copies |= usage.is_copy;
        if count.has_copies {
            self.doubtful.insert(usage.stripe);
        }
        self.pending.insert(usage.stripe);
    }

    pub(super) fn apply(&mut self, commit: &Commit) {
        let Some(following) = &mut self.following else { return };
        following.reached = commit.revision;
        let passed = following.passed;
        for change in &commit.changes {
            let effects: [(_, Operation); 2] = [
                (&change.replaced, u64::saturating_sub),
                (&change.value, u64::saturating_add),
            ];
            for (value, by) in effects {
                let Some(usage) = value.as_ref().and_then(|value| Usage::of(&change.key, value)) else {
                    continue;
                };
                let seen = self
                    .recounted
                    .get(&usage.stripe)
                    .map_or(passed, |&seen| seen.max(passed));
                if commit.revision > seen {
                    self.change(&usage, by);
                } else {
                    self.doubt(usage.stripe);
                }
            }
        }
    }

    /// Drops the marks that the feed has gone past.
    pub(super) fn tidy(&mut self) {
        let reached = self.following.map_or(NEVER, |following| following.reached);
        self.recounted.retain(|_, seen| *seen > reached);
    }
}

/// Counting one stripe from its records.
impl Counts {
    pub(super) fn doubt(&mut self, stripe: StripeId) {
        self.doubtful.insert(stripe);
        self.pending.insert(stripe);
    }

    pub(super) fn doubt_all(&mut self) {
        self.doubtful.extend(self.by_stripe.keys());
        self.pending.extend(self.by_stripe.keys());
    }

    pub(super) fn is_doubtful(&self, stripe: StripeId) -> bool {
        self.doubtful.contains(&stripe)
    }

    pub(super) fn begin_recount(&mut self, stripe: StripeId) {
        self.doubtful.remove(&stripe);
        self.recounted.insert(stripe, NEVER);
    }

    /// It is void if a pass has begun meanwhile.
    pub(super) fn end_recount(&mut self, stripe: StripeId, live_bytes: u64, has_copies: bool, revision: Revision) {
        if let Some(seen) = self.recounted.get_mut(&stripe) {
            *seen = revision;
            let count = self.by_stripe.entry(stripe).or_default();
            count.live_bytes = live_bytes;
            count.has_copies = has_copies;
        }
    }
}

/// What is shown.
impl Counts {
    pub(super) fn live_bytes(&self, stripe: StripeId) -> u64 {
        self.by_stripe.get(&stripe).map_or(0, |count| count.live_bytes)
    }

    pub(super) fn show(&mut self, counted: &Counted) {
        let id = counted.stripe.key;
        self.hide(id);
        let share = counted.live_share();
        let rank = if counted.is_short() { 0 } else { (share * 100.0) as u8 };
        let waste_bytes = stripe_bytes(&counted.stripe) as f64 * (1.0 - share);

        let count = self.by_stripe.entry(id).or_default();
        count.rank = Some(rank);
        count.waste = (waste_bytes / WASTE_UNIT_BYTES as f64).round() as u32;
        self.waste += u64::from(count.waste);
        if rank < DENSE_PERCENT {
            self.ranking.insert((rank, id));
        }
        if !self.doubtful.contains(&id) {
            self.pending.remove(&id);
        }
    }

    pub(super) fn hide(&mut self, stripe: StripeId) {
        if let Some(count) = self.by_stripe.get_mut(&stripe)
            && let Some(rank) = count.rank.take()
        {
            self.waste -= u64::from(count.waste);
            self.ranking.remove(&(rank, stripe));
        }
    }

    pub(super) fn remove(&mut self, stripe: StripeId) {
        self.hide(stripe);
        self.by_stripe.remove(&stripe);
        self.pending.remove(&stripe);
        self.doubtful.remove(&stripe);
        self.recounted.remove(&stripe);
    }

    /// The stripes that are short, or have less than this share live.
    pub(super) fn wasteful(&self, live_share: f64) -> impl Iterator<Item = StripeId> {
        let end = ((live_share * 100.0).ceil() as u8, StripeId(0));
        self.ranking.range(..end).map(|&(_, id)| id)
    }

    pub(super) fn waste_bytes(&self) -> u64 {
        self.waste * WASTE_UNIT_BYTES
    }
}
