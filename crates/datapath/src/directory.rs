//! Keeps the members in memory, so that most requests need not read them.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use reweave_catalog::{Catalog, CatalogError};
use tokio::time::Instant;

use crate::members::Members;

/// How old the members may be for an upload or a read that has met no failure.
pub(crate) const RECENT: Duration = Duration::from_secs(5);

/// A shared copy of [`Members`], read again when it is too old for the caller.
pub struct Directory {
    catalog: Catalog,
    latest: Mutex<Option<Loaded>>,
    /// Held while reading. It keeps the last failure.
    loading: tokio::sync::Mutex<Option<Failed>>,
}

struct Loaded {
    /// When the read began.
    began: Instant,
    members: Arc<Members>,
}

struct Failed {
    ended: Instant,
    error: CatalogError,
}

impl Directory {
    pub fn new(catalog: Catalog) -> Self {
        Self {
            catalog,
            latest: Mutex::default(),
            loading: tokio::sync::Mutex::default(),
        }
    }

    /// Members that were read at most `age` before the call. Callers that wait together share one read.
    pub async fn get(&self, age: Duration) -> Result<Arc<Members>, CatalogError> {
        let asked = Instant::now();
        if let Some(members) = self.cached(asked, age) {
            return Ok(members);
        }

        // Another caller's read may end while this one waits for the lock.
        let mut last_failure = self.loading.lock().await;
        if let Some(failed) = &*last_failure
            && failed.ended > asked
        {
            return Err(failed.error.clone());
        }
        if let Some(members) = self.cached(asked, age) {
            return Ok(members);
        }

        let began = Instant::now();
        match Members::load(&self.catalog).await {
            Ok(members) => {
                let members = Arc::new(members);
                *self.latest.lock() = Some(Loaded {
                    began,
                    members: members.clone(),
                });
                Ok(members)
            }
            Err(error) => {
                *last_failure = Some(Failed {
                    ended: Instant::now(),
                    error: error.clone(),
                });
                Err(error)
            }
        }
    }

    fn cached(&self, asked: Instant, age: Duration) -> Option<Arc<Members>> {
        match &*self.latest.lock() {
            Some(loaded) if loaded.began + age >= asked => Some(loaded.members.clone()),
            _ => None,
        }
    }
}
