//! The status, as Prometheus sees it.

use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::{Gauge, IntGauge, IntGaugeVec, Opts, Registry};
use reweave_placement::Topology;
use strum::VariantArray;

use super::status::{ClusterHealth, NodeReport, NodeState, Overview, Status, StripeCounts};
use crate::{
    archive::ArchiveStatus,
    failures::{Stalled, Task},
    job::{Job, JobKind, Phase},
    metrics::{Metrics, register},
};

pub(crate) struct Gauges {
    metrics: Arc<Metrics>,
    usable_bytes: IntGauge,
    reclaimable_bytes: IntGauge,
    hold: IntGauge,
    catalog_full: IntGauge,
    leftover_files: IntGauge,
    leftover_bytes: IntGauge,
    job_bytes: IntGaugeVec,
    pending_bytes: IntGauge,
    balance: Gauge,
    archive_age: Gauge,
    archive_bytes: IntGauge,
    archive_sound: IntGauge,
    stalled: IntGaugeVec,
    stripes: IntGaugeVec,
    health: IntGaugeVec,
    nodes: IntGaugeVec,
    stored_bytes: IntGaugeVec,
    capacity_bytes: IntGaugeVec,
    free_bytes: IntGaugeVec,
    slow: IntGaugeVec,
    /// What the gauges were last set for, so that those of nodes that have left can be dropped.
    topology: Mutex<Option<Topology>>,
}

impl Gauges {
    pub(crate) fn register(registry: &Registry, metrics: &Arc<Metrics>) -> prometheus::Result<Self> {
        let gauge = |name: &str, help: &str| register(registry, IntGauge::new(name, help));
        let gauges =
            |name: &str, help: &str, labels| register(registry, IntGaugeVec::new(Opts::new(name, help), labels));
        Ok(Self {
            metrics: metrics.clone(),
            topology: Mutex::new(None),
            usable_bytes: gauge(
                "reweave_usable_bytes",
                "Bytes of objects that the nodes could hold in all.",
            )?,
            reclaimable_bytes: gauge(
                "reweave_reclaimable_bytes",
                "Bytes of chunks that compaction could free.",
            )?,
            hold: gauge(
                "reweave_hold",
                "1 while nothing is deleted, until `catalog keep` is run.",
            )?,
            catalog_full: gauge(
                "reweave_catalog_full",
                "1 while uploads are refused because the catalogue is full.",
            )?,
            leftover_files: gauge(
                "reweave_leftover_files",
                "Files of stripes that the catalogue does not know.",
            )?,
            leftover_bytes: gauge(
                "reweave_leftover_bytes",
                "Bytes of the files that the catalogue does not know.",
            )?,
            job_bytes: gauges(
                "reweave_job_pending_bytes",
                "Bytes that unfinished jobs have left.",
                &["kind"],
            )?,
            pending_bytes: gauge("reweave_repair_pending_bytes", "Bytes of all missing chunks.")?,
            balance: register(
                registry,
                Gauge::new(
                    "reweave_repair_balance",
                    "The busiest link of running jobs over the mean link.",
                ),
            )?,
            archive_age: register(
                registry,
                Gauge::new(
                    "reweave_archive_age_seconds",
                    "How long the oldest commit that the archive lacks has waited. It is +Inf with no whole archive.",
                ),
            )?,
            archive_bytes: gauge("reweave_archive_bytes", "Bytes of all copies of the archive.")?,
            archive_sound: gauge(
                "reweave_archive_sound",
                "1 while the archive is whole, up to date and has its copies, and otherwise 0.",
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
            slow: gauges(
                "reweave_node_slow",
                "1 while a node, or one of its volumes, is far slower than the others.",
                &["rack", "node"],
            )?,
        })
    }

    /// Sets the gauges, and gives each counter's labels a first sample, so that its first rise can be seen.
    pub(crate) fn publish(&self, topology: &Topology, overview: &Overview) {
        let status = &overview.status;
        self.publish_stalled(&overview.stalled);
        self.hold.set(overview.hold.is_some().into());
        self.leftover_files.set(overview.leftovers.count as i64);
        self.leftover_bytes.set(overview.leftovers.bytes as i64);
        self.publish_cluster(status);
        self.publish_jobs(&status.jobs);
        if let Some(archive) = &overview.archive {
            self.publish_archive(archive);
        }

        let previous = self.topology.lock().replace(topology.clone());
        if previous.as_ref() != Some(topology) {
            for gauges in [
                &self.nodes,
                &self.stored_bytes,
                &self.capacity_bytes,
                &self.free_bytes,
                &self.slow,
            ] {
                gauges.reset();
            }
        }
        for nodes in status.nodes.chunk_by(|a, b| a.rack == b.rack) {
            self.publish_rack(&nodes[0].rack, nodes);
        }
        for node in &status.nodes {
            let is_slow = overview.slow.iter().any(|slow| slow.node == node.name);
            self.slow
                .with_label_values(&[&node.rack, &node.name])
                .set(is_slow.into());
        }
    }

    fn publish_archive(&self, archive: &ArchiveStatus) {
        let age = archive.age_seconds.map_or(f64::INFINITY, |seconds| seconds as f64);
        self.archive_age.set(age);
        self.archive_bytes.set(archive.bytes as i64);
        self.archive_sound.set(archive.problem.is_none().into());
    }

    pub(crate) fn publish_full(&self, is_full: bool) {
        self.catalog_full.set(is_full.into());
    }

    fn publish_stalled(&self, stalled: &[Stalled]) {
        for task in Task::VARIANTS.iter().map(Task::to_string) {
            let of_task = stalled.iter().filter(|stalled| stalled.task == task);
            let items: u64 = of_task.map(|stalled| stalled.items).sum();
            self.stalled.with_label_values(&[task]).set(items as i64);
        }
    }

    fn publish_cluster(&self, status: &Status) {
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
            self.stripes.with_label_values(&[state]).set(count as i64);
        }
        for &health in ClusterHealth::VARIANTS {
            let gauge = self.health.with_label_values(&[health.to_string()]);
            gauge.set(i64::from(health == status.health));
        }
        self.usable_bytes.set(status.usable_bytes as i64);
        self.reclaimable_bytes.set(status.reclaimable_bytes as i64);
        self.pending_bytes.set(status.pending_bytes as i64);
    }

    fn publish_jobs(&self, jobs: &[Job]) {
        for &kind in JobKind::VARIANTS {
            for phase in [Phase::Succeeded, Phase::Failed] {
                self.metrics
                    .jobs
                    .with_label_values(&[kind.to_string(), phase.to_string()]);
            }
            let of_kind = jobs.iter().filter(|job| job.spec.kind == kind);
            let left: u64 = of_kind.map(|job| job.report.bytes_left).sum();
            self.job_bytes.with_label_values(&[kind.to_string()]).set(left as i64);
        }
        let worst_balance = jobs.iter().map(|job| job.report.balance).fold(1.0, f64::max);
        self.balance.set(worst_balance);
    }

    fn publish_rack(&self, rack: &str, nodes: &[NodeReport]) {
        for direction in ["up", "down"] {
            self.metrics.cross_rack_bytes.with_label_values(&[rack, direction]);
        }
        for &state in NodeState::VARIANTS {
            let count = nodes.iter().filter(|node| node.state == state).count();
            let gauge = self.nodes.with_label_values(&[rack, &state.to_string()]);
            gauge.set(count as i64);
        }
        for node in nodes {
            for (gauges, bytes) in [
                (&self.stored_bytes, node.bytes),
                (&self.capacity_bytes, node.capacity_bytes),
                (&self.free_bytes, node.free_bytes),
            ] {
                gauges.with_label_values(&[rack, &node.name]).set(bytes as i64);
            }
        }
    }
}
