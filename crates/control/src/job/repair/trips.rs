//! Times a job's running plans, so that `speeds` can learn from them.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::speeds::Sample;
use crate::job::resource::LinkUse;

/// One plan's run.
pub(super) struct Trip {
    links: Vec<LinkUse>,
    began: Instant,
    ended: Mutex<Option<Instant>>,
    /// Of each chunk, since the last sample.
    bytes: AtomicU64,
}

impl Trip {
    pub(super) fn advance(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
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

    pub(super) fn begin(&mut self, links: Vec<LinkUse>) -> Arc<Trip> {
        if self.trips.is_empty() {
            self.last_sampled = Instant::now();
        }
        let trip = Arc::new(Trip {
            links,
            began: Instant::now(),
            ended: Mutex::new(None),
            bytes: AtomicU64::new(0),
        });
        self.trips.push(trip.clone());
        trip
    }

    /// What each plan did since the last call, and how many seconds ago that was.
    pub(super) fn sample(&mut self) -> (Vec<Sample>, f64) {
        let now = Instant::now();
        let since = std::mem::replace(&mut self.last_sampled, now);
        let mut samples = Vec::new();
        self.trips.retain(|trip| {
            let ended = *trip.ended.lock();
            samples.push(Sample {
                links: trip.links.clone(),
                bytes: trip.bytes.swap(0, Ordering::Relaxed) as f64,
                seconds: (ended.unwrap_or(now) - trip.began.max(since)).as_secs_f64(),
            });
            ended.is_none()
        });
        (samples, (now - since).as_secs_f64())
    }
}
