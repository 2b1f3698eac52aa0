use prometheus::{Gauge, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, core::Collector};
use reweave_placement::Topology;
use strum::VariantArray;

use crate::{ClusterHealth, Control, JobKind, NodeState, Overview, Phase, Status, StripeCounts, setbacks::Task};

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
    usable_bytes: IntGauge,
    reclaimable_bytes: IntGauge,
    job_bytes: IntGaugeVec,
    pending_bytes: IntGauge,
    balance: Gauge,
    stalled: IntGaugeVec,
    stripes: IntGaugeVec,
    health: IntGaugeVec,
    nodes: IntGaugeVec,
    stored_bytes: IntGaugeVec,
    capacity_bytes: IntGaugeVec,
    free_bytes: IntGaugeVec,
    /// What the gauges were last set for, so that those of nodes that have left can be dropped.
    topology: parking_lot::Mutex<Option<Topology>>,
}

fn add<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> prometheus::Result<M> {
    metric.and_then(|metric| registry.register(Box::new(metric.clone())).map(|()| metric))
}

impl Metrics {
    pub(crate) fn register(registry: &Registry) -> prometheus::Result<Self> {
        let counter = |name: &str, help: &str| add(registry, IntCounter::new(name, help));
        let counters =
            |name: &str, help: &str, labels| add(registry, IntCounterVec::new(Opts::new(name, help), labels));
        let gauge = |name: &str, help: &str| add(registry, IntGauge::new(name, help));
        let gauges = |name: &str, help: &str, labels| add(registry, IntGaugeVec::new(Opts::new(name, help), labels));
        Ok(Self {
            topology: None.into(),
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
            usable_bytes: gauge(
                "reweave_usable_bytes",
                "Bytes of objects that the nodes could hold in all.",
            )?,
            reclaimable_bytes: gauge(
                "reweave_reclaimable_bytes",
                "Bytes of chunks that compaction could free.",
            )?,
            job_bytes: gauges(
                "reweave_job_pending_bytes",
                "Bytes that unfinished jobs have left.",
                &["kind"],
            )?,
            pending_bytes: gauge("reweave_repair_pending_bytes", "Bytes of all missing chunks.")?,
            balance: add(
                registry,
                Gauge::new(
                    "reweave_repair_balance",
                    "The busiest link of running jobs over the mean link.",
                ),
            )?,
            stalled: gauges(
                "reweave_stalled_items",
                "Items of background work that keep failing.",
                &["task"],
            )?,
            stripes: gauges(
                "reweave_stripes",
                "Stripes by state. Misplaced ones are also counted in another.",
                &["state"],
            )?,
            health: gauges(
                "reweave_cluster_health",
                "1 for the cluster's present health, 0 for the others.",
                &["health"],
            )?,
            nodes: gauges(
                "reweave_nodes",
                "Nodes by failure domain and state.",
                &["rack", "state"],
            )?,
            stored_bytes: gauges(
                "reweave_node_stored_bytes",
                "Bytes of a node's chunks.",
                &["rack", "node"],
            )?,
            capacity_bytes: gauges(
                "reweave_node_capacity_bytes",
                "Size of a node's working volumes.",
                &["rack", "node"],
            )?,
            free_bytes: gauges(
                "reweave_node_free_bytes",
                "Free space on a node's working volumes.",
                &["rack", "node"],
            )?,
        })
    }
}

impl Control {
    /// Sets the gauges, and gives each counter's labels a first sample, so that its first rise can be seen.
    pub(crate) fn publish(&self, topology: &Topology, status: Status) {
        let metrics = &self.metrics;
        let Overview { status, stalled } = self.overview(status);
        for task in Task::VARIANTS.iter().map(Task::to_string) {
            let items: u64 = stalled
                .iter()
                .filter(|stalled| stalled.task == task)
                .map(|stalled| stalled.items)
                .sum();
            metrics.stalled.with_label_values(&[task]).set(items as i64);
        }
        let StripeCounts {
            total,
            degraded,
            unreadable,
            misplaced,
        } = status.stripes;
        for (state, count) in [
            ("healthy", total - degraded - unreadable),
            ("degraded", degraded),
            ("unreadable", unreadable),
            ("misplaced", misplaced),
        ] {
            metrics.stripes.with_label_values(&[state]).set(count as i64);
        }
        for &health in ClusterHealth::VARIANTS {
            metrics
                .health
                .with_label_values(&[health.to_string()])
                .set((health == status.health).into());
        }
        for kind in JobKind::VARIANTS {
            for phase in [Phase::Succeeded, Phase::Failed] {
                metrics.jobs.with_label_values(&[kind.to_string(), phase.to_string()]);
            }
            let left = status
                .jobs
                .iter()
                .filter(|job| job.spec.kind == *kind)
                .map(|job| job.report.bytes_left);
            metrics
                .job_bytes
                .with_label_values(&[kind.to_string()])
                .set(left.sum::<u64>() as i64);
        }
        metrics.usable_bytes.set(status.usable_bytes as i64);
        metrics.reclaimable_bytes.set(status.reclaimable_bytes as i64);
        metrics.pending_bytes.set(status.pending_bytes as i64);
        metrics
            .balance
            .set(status.jobs.iter().map(|job| job.report.balance).fold(1.0, f64::max));
        if metrics.topology.lock().replace(topology.clone()).as_ref() != Some(topology) {
            for gauges in [
                &metrics.nodes,
                &metrics.stored_bytes,
                &metrics.capacity_bytes,
                &metrics.free_bytes,
            ] {
                gauges.reset();
            }
        }
        for nodes in status.nodes.chunk_by(|a, b| a.rack == b.rack) {
            let rack = nodes[0].rack.as_str();
            for direction in ["up", "down"] {
                metrics.cross_rack_bytes.with_label_values(&[rack, direction]);
            }
            for &state in NodeState::VARIANTS {
                let count = nodes.iter().filter(|node| node.state == state).count();
                metrics
                    .nodes
                    .with_label_values(&[rack, &state.to_string()])
                    .set(count as i64);
            }
            for node in nodes {
                let sizes = [
                    (&metrics.stored_bytes, node.bytes),
                    (&metrics.capacity_bytes, node.capacity_bytes),
                    (&metrics.free_bytes, node.free_bytes),
                ];
                sizes
                    .into_iter()
                    .for_each(|(gauge, bytes)| gauge.with_label_values(&[rack, &node.name]).set(bytes as i64));
            }
        }
    }
}
