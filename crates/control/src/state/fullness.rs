//! Whether the catalogue is full.

use std::time::Duration;

use parking_lot::Mutex;
use reweave_catalog::{Catalog, CatalogError};
use tokio::time::timeout;

/// A member of etcd that is silent must not hold up the status.
const BRIEFLY: Duration = Duration::from_millis(500);

pub(crate) struct Fullness {
    catalog: Catalog,
    refusal: Mutex<Option<String>>,
}

impl Fullness {
    pub(crate) fn new(catalog: &Catalog) -> Self {
        Self {
            catalog: catalog.clone(),
            refusal: Mutex::default(),
        }
    }

    /// Why gateways refuse uploads, as of the last look.
    pub(crate) fn refusal(&self) -> Option<String> {
        self.refusal.lock().clone()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.refusal.lock().is_some()
    }

    pub(crate) async fn look(&self) -> Result<(), CatalogError> {
        let room = self.catalog.room().await?;
        *self.refusal.lock() = room.refusal();
        Ok(())
    }

    /// The last look stands if this one fails.
    pub(crate) async fn look_briefly(&self) {
        let _ = timeout(BRIEFLY, self.look()).await;
    }
}
