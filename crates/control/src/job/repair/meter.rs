//! Counts a running plan's bytes into its job, and holds it to the job's limit.

use std::sync::atomic::{AtomicU64, Ordering};

use reweave_datapath::{Cause, Moved, Pace};
use reweave_placement::Topology;

use super::{backlog::Share, trips::Trip};
use crate::{
    job::{
        context::JobContext,
        model::{Job, JobKind},
        queue::Handle,
        resource::{LinkUse, domain_name},
        throttle::Charge,
    },
    metrics::Metrics,
};

/// Dropping it takes back the progress that was not committed.
pub(super) struct Meter<'a> {
    context: &'a JobContext,
    job: &'a Handle,
    topology: &'a Topology,
    share: &'a Share,
    trip: &'a Trip,
    /// How many the plan makes.
    chunks: u64,
    uncommitted_bytes: AtomicU64,
}

impl<'a> Meter<'a> {
    pub(super) fn new(
        context: &'a JobContext,
        job: &'a Handle,
        topology: &'a Topology,
        share: &'a Share,
        trip: &'a Trip,
        chunks: u64,
    ) -> Self {
        Self {
            context,
            job,
            topology,
            share,
            trip,
            chunks,
            uncommitted_bytes: AtomicU64::new(0),
        }
    }

    /// `is_by_auto` if `auto` made the plan in place of the job's method.
    pub(super) fn committed(&self, is_by_auto: bool) {
        self.uncommitted_bytes.store(0, Ordering::Relaxed);
        let mut job = self.job.lock();
        job.report.chunks += self.chunks;
        job.report.chunks_left = job.report.chunks_left.saturating_sub(self.chunks);
        if is_by_auto {
            job.chunks_by_auto += self.chunks;
        }
        if let Some(metrics) = self.metrics_for(&job) {
            metrics.chunks.inc_by(self.chunks);
        }
    }

    /// The metrics count only the work of repair jobs.
    fn metrics_for(&self, job: &Job) -> Option<&'a Metrics> {
        (job.spec.kind == JobKind::Repair).then_some(&self.context.metrics)
    }
}

impl Pace for Meter<'_> {
    async fn admit(&self, bytes: u64) {
        let charge = |used: &LinkUse| Charge {
            link: used.link.clone(),
            bytes: used.chunks * bytes as f64,
        };
        let charges: Vec<_> = self.share.links().iter().map(charge).collect();
        self.context.throttle.admit(self.job, &charges).await;
        self.share.sent(bytes);
    }

    fn lag_bytes(&self) -> u64 {
        self.share.lag_bytes()
    }

    fn moved(&self, moved: Moved) {
        self.trip.advance(moved.rebuilt / self.chunks);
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

        let crossed_before = job.cross_zone_bytes;
        for (sender, receiver, bytes) in moved.transfers {
            job.count_transfer(self.topology, sender, receiver, bytes);
            let from = domain_name(self.topology, sender);
            let to = domain_name(self.topology, receiver);
            if let Some(metrics) = metrics.filter(|_| from != to) {
                metrics.cross_rack_bytes.with_label_values(&[from, "up"]).inc_by(bytes);
                metrics.cross_rack_bytes.with_label_values(&[to, "down"]).inc_by(bytes);
            }
        }

        let cause = match job.spec.kind {
            JobKind::Repair | JobKind::Scrub => Cause::Repair,
            JobKind::Drain | JobKind::Rebalance | JobKind::Compact => Cause::Move,
        };
        let crossed = job.cross_zone_bytes - crossed_before;
        self.context.peers.cross_zone().add(cause, crossed);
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
