//! The records of the stripes that were read lately.

use std::{num::NonZeroUsize, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;
use reweave_catalog::{Catalog, records::Stripe};
use reweave_types::StripeId;

use crate::error::DataError;

const CACHED_STRIPES: NonZeroUsize = NonZeroUsize::new(8192).expect("it is not 0");

/// A stale record can only name a file that is gone, and any failure reads the record again.
pub(super) struct StripeCache {
    catalog: Catalog,
    records: Mutex<LruCache<StripeId, Arc<Stripe>>>,
}

impl StripeCache {
    pub(super) fn new(catalog: Catalog) -> Self {
        Self {
            catalog,
            records: Mutex::new(LruCache::new(CACHED_STRIPES)),
        }
    }

    pub(super) fn cached(&self, id: StripeId) -> Option<Arc<Stripe>> {
        self.records.lock().get(&id).cloned()
    }

    /// Reads the record, and caches it.
    pub(super) async fn load(&self, id: StripeId) -> Result<Arc<Stripe>, DataError> {
        let found = self.catalog.get::<Stripe>(&id).await?.ok_or(DataError::Vanished)?;
        let stripe = Arc::new(found.record);
        self.records.lock().put(id, stripe.clone());
        Ok(stripe)
    }
}
