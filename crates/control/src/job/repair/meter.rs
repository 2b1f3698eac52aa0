//! Counts a running plan's bytes into its job, and holds it to the job's limit.

use std::sync::atomic::{AtomicU64, Ordering};

use reweave_datapath::{Moved, Pace};
use reweave_placement::Topology;

use super::backlog::Share;
use crate::{
    job::{
        model::{Job, JobKind},
        queue::Handle,
        resource::{LinkUse, domain_name},
        throttle::{Charge, Throttle},
    },
    metrics::Metrics,
};

/// Dropping it takes back the progress that was not committed.
pub(super) struct Meter<'a> {
    throttle: &'a Throttle,
    metrics: &'a Metrics,
    job: &'a Handle,
    topology: &'a Topology,
    share: &'a Share,
    uncommitted_bytes: AtomicU64,
}

impl<'a> Meter<'a> {
    pub(super) fn new(
        throttle: &'a Throttle,
        metrics: &'a Metrics,
        job: &'a Handle,
        topology: &'a Topology,
        share: &'a Share,
    ) -> Self {
        Self {
            throttle,
            metrics,
            job,
            topology,
            share,
            uncommitted_bytes: AtomicU64::new(0),
        }
    }

    pub(super) fn committed(&self, chunks: u64) {
        self.uncommitted_bytes.store(0, Ordering::Relaxed);
        let mut job = self.job.lock();
        job.report.chunks += chunks;
        job.report.chunks_left = job.report.chunks_left.saturating_sub(chunks);
        if let Some(metrics) = self.metrics_for(&job) {
            metrics.chunks.inc_by(chunks);
        }
    }

    /// The metrics count only the work of repair jobs.
    fn metrics_for(&self, job: &Job) -> Option<&'a Metrics> {
        (job.spec.kind == JobKind::Repair).then_some(self.metrics)
    }
}

impl Pace for Meter<'_> {
    async fn admit(&self, bytes: u64) {
        let charge = |used: &LinkUse| Charge {
            link: used.link.clone(),
            bytes: used.chunks * bytes as f64,
        };
        let charges: Vec<_> = self.share.links().iter().map(charge).collect();
        self.throttle.admit(self.job, &charges).await;
        self.share.sent(bytes);
    }

    fn lag_bytes(&self) -> u64 {
        self.share.lag_bytes()
    }

    fn moved(&self, moved: Moved) {
        let mut job = self.job.lock();
        let metrics = self.metrics_for(&job);
        self.uncommitted_bytes.fetch_add(moved.rebuilt, Ordering::Relaxed);
        job.report.bytes += moved.rebuilt;
        job.report.bytes_left = job.report.bytes_left.saturating_sub(moved.rebuilt);
        job.report.read_bytes += moved.read;
        if let Some(metrics) = metrics {
            metrics.rebuilt_bytes.inc_by(moved.rebuilt);
            metrics.read_bytes.inc_by(moved.read);
        }

        for (sender, receiver, bytes) in moved.transfers {
            let from = domain_name(self.topology, sender);
            let to = domain_name(self.topology, receiver);
            if from == to {
                continue;
            }
            job.report.count_crossing(from, to, bytes);
            if let Some(metrics) = metrics {
                metrics.cross_rack_bytes.with_label_values(&[from, "up"]).inc_by(bytes);
                metrics.cross_rack_bytes.with_label_values(&[to, "down"]).inc_by(bytes);
            }
        }
    }
}

impl Drop for Meter<'_> {
    fn drop(&mut self) {
        let bytes = *self.uncommitted_bytes.get_mut();
        let report = &mut self.job.lock().report;
        report.bytes = report.bytes.saturating_sub(bytes);
        report.bytes_left += bytes;
    }
}
