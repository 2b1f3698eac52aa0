//! The buckets and access keys that requests have named lately.
//!
//! None is trusted. A request that uses one sends its revision with its own call, and starts afresh if that has changed.
//! So they need no timer, and a revoked key fails at once.

use std::{num::NonZeroUsize, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;
use reweave_catalog::{Found, Record};
use reweave_datapath::Gateway;

const KEPT: NonZeroUsize = NonZeroUsize::new(1024).expect("it is not 0");

pub(crate) struct Recent<R: Record> {
    gateway: Gateway,
    records: Mutex<LruCache<String, Noted<R>>>,
}

type Noted<R> = (Era, Arc<Found<R>>);

/// Revisions can be compared only within one.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Era(u64);

impl<R: Record> Recent<R> {
    pub(crate) fn new(gateway: &Gateway) -> Self {
        Self {
            gateway: gateway.clone(),
            records: Mutex::new(LruCache::new(KEPT)),
        }
    }

    /// To be asked before the read whose answer is to be kept.
    pub(crate) fn era(&self) -> Era {
        Era(self.gateway.restarts())
    }

    pub(crate) fn get(&self, name: &str) -> Option<Arc<Found<R>>> {
        let (era, found) = self.records.lock().get(name)?.clone();
        (era == self.era()).then_some(found)
    }

    /// Keeps what a read has found, or forgets what it has not.
    pub(crate) fn note(&self, era: Era, name: &str, found: Option<Found<R>>) -> Option<Arc<Found<R>>> {
        let found = found.map(Arc::new);
        let mut records = self.records.lock();
        match &found {
            Some(found) => records.put(name.into(), (era, found.clone())),
            None => records.pop(name),
        };
        found
    }
}
