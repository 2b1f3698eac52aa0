//! The latest write of a stripe that the coordinator has seen. A catalogue that no longer has it has lost commits.
//!
//! The archive shows most such losses, but not one of commits that its feed had yet to bring. The cache of stripes may
//! have those all the same, and would then miss the stripes that take their ordinals.

use parking_lot::Mutex;
use reweave_catalog::{Catalog, CatalogError, Revision, records::Stripe};
use reweave_types::StripeId;
use tokio::sync::watch;

#[derive(Default)]
pub(super) struct Witness {
    latest: Mutex<Write>,
    is_lost: watch::Sender<bool>,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Write {
    /// `None` once the stripe may have been removed.
    stripe: Option<StripeId>,
    revision: Revision,
}

impl Witness {
    pub(super) fn note(&self, stripe: StripeId, revision: Revision) {
        let mut latest = self.latest.lock();
        if revision > latest.revision {
            latest.stripe = Some(stripe);
            latest.revision = revision;
        }
    }

    /// Comes before the commit that removes the stripe.
    pub(super) fn excuse(&self, stripe: StripeId) {
        self.latest.lock().stripe.take_if(|latest| *latest == stripe);
    }

    pub(super) async fn check(&self, catalog: &Catalog) -> Result<(), CatalogError> {
        let seen = *self.latest.lock();
        let Some(stripe) = seen.stripe else { return Ok(()) };
        let is_there = match catalog.get::<Stripe>(&stripe).await {
            Err(CatalogError::Unreadable(_)) => true,
            found => found?.is_some_and(|found| found.revision >= seen.revision),
        };
        if !is_there && *self.latest.lock() == seen {
            self.is_lost.send_replace(true);
        }
        Ok(())
    }

    pub(super) async fn until_lost(&self) {
        let _ = self.is_lost.subscribe().wait_for(|&is_lost| is_lost).await;
    }
}
