//! Keeps this coordinator's jobs and tasks from working on one stripe's files at the same time.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use reweave_types::StripeId;

/// One owner may hold several locks on a stripe. The tasks work on several volumes side by side, and a job runs
/// several plans, and those must not lock each other out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Owner {
    Inventory,
    Adoption,
    Deletion,
    /// One run of a job, or one removal of a stripe.
    Unique(u64),
}

impl Owner {
    pub(crate) fn unique() -> Self {
        Self::Unique(reweave_types::random())
    }
}

struct Holder {
    owner: Owner,
    locks: usize,
}

#[derive(Clone, Default)]
pub(super) struct StripeLocks(Arc<Mutex<BTreeMap<StripeId, Holder>>>);

impl StripeLocks {
    pub(super) fn try_lock(&self, stripe: StripeId, owner: Owner) -> Option<StripeLock> {
        let mut holders = self.0.lock();
        let holder = holders.entry(stripe).or_insert(Holder { owner, locks: 0 });
        if holder.owner != owner {
            return None;
        }
        holder.locks += 1;
        Some(StripeLock {
            locks: self.clone(),
            stripe,
        })
    }
}

/// While this lives, nobody else moves the stripe's chunks or takes its unnamed files for leftovers.
pub(crate) struct StripeLock {
    locks: StripeLocks,
    stripe: StripeId,
}

impl Drop for StripeLock {
    fn drop(&mut self) {
        let mut holders = self.locks.0.lock();
        holders.entry(self.stripe).and_modify(|holder| holder.locks -= 1);
        holders.retain(|_, holder| holder.locks > 0);
    }
}
