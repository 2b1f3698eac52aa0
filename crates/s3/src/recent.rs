//! The buckets and access keys that requests have named lately.
//!
//! None is trusted. A request that uses one sends its revision with its own call, and starts afresh if that has changed.
//! So they need no timer, and a revoked key fails at once.

use std::{num::NonZeroUsize, sync::Arc, time::Duration};

use lru::LruCache;
use parking_lot::Mutex;
use reweave_catalog::{Found, Record, Revision};
use reweave_datapath::Gateway;
use tokio::time::Instant;

const KEPT: NonZeroUsize = NonZeroUsize::new(1024).expect("it is not 0");

pub(crate) struct Recent<R: Record> {
    gateway: Gateway,
    records: Mutex<LruCache<String, Noted<R>>>,
}

type Noted<R> = (Moment, Arc<Found<R>>);

/// When a read began.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    /// Revisions can be compared only while this is the same.
    restarts: u64,
    began: Instant,
}

impl<R: Record> Recent<R> {
    pub(crate) fn new(gateway: &Gateway) -> Self {
        Self {
            gateway: gateway.clone(),
            records: Mutex::new(LruCache::new(KEPT)),
        }
    }

    /// To be asked before the read whose answer is to be kept.
    pub(crate) fn moment(&self) -> Moment {
        Moment {
            restarts: self.gateway.restarts(),
            began: Instant::now(),
        }
    }

    pub(crate) fn get(&self, name: &str) -> Option<Arc<Found<R>>> {
        let (moment, found) = self.records.lock().get(name)?.clone();
        (moment.restarts == self.gateway.restarts()).then_some(found)
    }

    pub(crate) fn was_read_within(&self, name: &str, revision: Revision, age: Duration) -> bool {
        let records = self.records.lock();
        records
            .peek(name)
            .is_some_and(|(moment, found)| found.revision == revision && moment.began.elapsed() < age)
    }

    /// Keeps what a read has found, or forgets what it has not.
    pub(crate) fn note(&self, moment: Moment, name: &str, found: Option<Found<R>>) -> Option<Arc<Found<R>>> {
        let mut records = self.records.lock();
        let old = records.pop(name);
        let found = found?;
        // The old one has its policy parsed already.
        let same = old.filter(|(then, old)| then.restarts == moment.restarts && old.revision == found.revision);
        let found = same.map_or_else(|| Arc::new(found), |(_, old)| old);
        records.put(name.into(), (moment, found.clone()));
        Some(found)
    }
}
