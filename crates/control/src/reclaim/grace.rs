//! The time for which garbage and dead files are kept.

use std::{sync::Arc, time::Duration};

use reweave_catalog::{Catalog, CatalogError, Revision};

use crate::{
    policy::SharedPolicy,
    state::{Fullness, RevisionClock},
};

/// The most that garbage is kept in a full catalogue. Uploads then matter more than long reads of deleted objects.
const WHEN_FULL: Duration = Duration::from_secs(3);

pub(crate) struct Grace {
    policy: SharedPolicy,
    fullness: Arc<Fullness>,
    clock: RevisionClock,
    clock_when_full: RevisionClock,
}

impl Grace {
    pub(crate) fn new(catalog: &Catalog, policy: &SharedPolicy, fullness: &Arc<Fullness>) -> Self {
        Self {
            policy: policy.clone(),
            fullness: fullness.clone(),
            clock: RevisionClock::new(catalog),
            clock_when_full: RevisionClock::new(catalog),
        }
    }

    /// The latest revision whose records have had their grace.
    pub(super) async fn expired(&self) -> Result<Option<Revision>, CatalogError> {
        self.clock.older_than(self.policy.get().delete_grace).await
    }

    /// The same for garbage, which takes up room in the catalogue. Files always get their whole grace.
    pub(super) async fn garbage_expired(&self) -> Result<Option<Revision>, CatalogError> {
        let expired = self.expired().await?;
        if !self.fullness.is_full() {
            return Ok(expired);
        }
        Ok(expired.max(self.clock_when_full.older_than(WHEN_FULL).await?))
    }
}
