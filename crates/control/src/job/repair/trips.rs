//! Times a job's running plans, so that `speeds` can learn from them.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::speeds::Sample;
use crate::job::resource::{LinkUse, Resource};

/// One plan's run.
pub(super) struct Trip {
    links: Vec<LinkUse>,
    began: Instant,
    ended: Mutex<Option<Instant>>,
    /// Of each chunk: its length, how much has arrived, and how much had at the last sample.
    length: u64,
    arrived: AtomicU64,
    sampled: AtomicU64,
}

impl Trip {
    pub(super) fn advance(&self, bytes: u64) {
        self.arrived.fetch_add(bytes, Ordering::Relaxed);
    }

    pub(super) fn end(&self) {
        *self.ended.lock() = Some(Instant::now());
    }
}

pub(super) struct Trips {
    trips: Vec<Arc<Trip>>,
    pub(super) last_sampled: Instant,
}

impl Trips {
    pub(super) fn new() -> Self {
        Self {
            trips: Vec::new(),
            last_sampled: Instant::now(),
        }
    }

    pub(super) fn begin(&mut self, links: Vec<LinkUse>, chunk_bytes: u64) -> Arc<Trip> {
        if self.trips.is_empty() {
            self.last_sampled = Instant::now();
        }
        let trip = Arc::new(Trip {
            links,
            began: Instant::now(),
            ended: Mutex::new(None),
            length: chunk_bytes,
            arrived: AtomicU64::new(0),
            sampled: AtomicU64::new(0),
        });
        self.trips.push(trip.clone());
        trip
    }

    /// The bytes that the running plans have yet to send over each link.
    pub(super) fn under_way(&self) -> BTreeMap<Resource, f64> {
        let mut bytes = BTreeMap::new();
        for trip in self.trips.iter().filter(|trip| trip.ended.lock().is_none()) {
            let left = trip.length.saturating_sub(trip.arrived.load(Ordering::Relaxed));
            for LinkUse { link, chunks } in &trip.links {
                *bytes.entry(link.clone()).or_default() += chunks * left as f64;
            }
        }
        bytes
    }

    /// What each plan did since the last call, and how many seconds ago that was.
    pub(super) fn sample(&mut self) -> (Vec<Sample>, f64) {
        let now = Instant::now();
        let since = std::mem::replace(&mut self.last_sampled, now);
        let mut samples = Vec::new();
        self.trips.retain(|trip| {
            let ended = *trip.ended.lock();
            let arrived = trip.arrived.load(Ordering::Relaxed);
            samples.push(Sample {
                links: trip.links.clone(),
                bytes: (arrived - trip.sampled.swap(arrived, Ordering::Relaxed)) as f64,
                seconds: (ended.unwrap_or(now) - trip.began.max(since)).as_secs_f64(),
            });
            ended.is_none()
        });
        (samples, (now - since).as_secs_f64())
    }
}
