//! The metrics that the parts keep as they work. Those that follow from the status are in `manage::gauges`.

use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry, core::Collector};

pub(crate) struct Metrics {
    pub(crate) rebuilt_bytes: IntCounter,
    pub(crate) read_bytes: IntCounter,
    pub(crate) cross_rack_bytes: IntCounterVec,
    pub(crate) chunks: IntCounter,
    pub(crate) failed_plans: IntCounter,
    pub(crate) damaged: IntCounter,
    pub(crate) jobs: IntCounterVec,
    pub(crate) removed_bytes: IntCounter,
    pub(crate) backup_time: IntGauge,
    pub(crate) backup_interval: IntGauge,
}

pub(crate) fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> prometheus::Result<M> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

impl Metrics {
    pub(crate) fn register(registry: &Registry) -> prometheus::Result<Self> {
        let counter = |name: &str, help: &str| register(registry, IntCounter::new(name, help));
        let counters =
            |name: &str, help: &str, labels| register(registry, IntCounterVec::new(Opts::new(name, help), labels));
        let gauge = |name: &str, help: &str| register(registry, IntGauge::new(name, help));
        Ok(Self {
            rebuilt_bytes: counter("reweave_repair_bytes_total", "Bytes rebuilt.")?,
            read_bytes: counter("reweave_repair_read_bytes_total", "Bytes that repair read from disks.")?,
            cross_rack_bytes: counters(
                "reweave_repair_cross_rack_bytes_total",
                "Bytes that repair sent out of (up) and into (down) each failure domain.",
                &["rack", "direction"],
            )?,
            chunks: counter("reweave_repair_chunks_total", "Chunks rebuilt and committed.")?,
            failed_plans: counter(
                "reweave_repair_failed_plans_total",
                "Plans that failed and were made again.",
            )?,
            damaged: counter(
                "reweave_damaged_chunks_total",
                "Chunks found missing or corrupt on a working volume.",
            )?,
            jobs: counters(
                "reweave_jobs_total",
                "Jobs that ended, by their last phase.",
                &["kind", "phase"],
            )?,
            removed_bytes: counter(
                "reweave_compaction_removed_bytes_total",
                "Bytes of the chunks of compacted stripes.",
            )?,
            backup_time: gauge(
                "reweave_backup_timestamp_seconds",
                "When the last scheduled backup began.",
            )?,
            backup_interval: gauge(
                "reweave_backup_interval_seconds",
                "The time between backups, or 0 for none.",
            )?,
        })
    }
}
