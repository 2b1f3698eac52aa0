//! The time for which garbage and dead files are kept.

use reweave_catalog::{Catalog, CatalogError, Revision};

use crate::{policy::SharedPolicy, state::RevisionClock};

pub(crate) struct Grace {
    policy: SharedPolicy,
    clock: RevisionClock,
}

impl Grace {
    pub(crate) fn new(catalog: &Catalog, policy: &SharedPolicy) -> Self {
        Self {
            policy: policy.clone(),
            clock: RevisionClock::new(catalog),
        }
    }

    /// The latest revision whose records have had their grace.
    pub(super) async fn expired(&self) -> Result<Option<Revision>, CatalogError> {
        self.clock.older_than(self.policy.get().delete_grace).await
    }
}
