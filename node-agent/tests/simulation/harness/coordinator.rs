//! A real coordinator, with short waits, and what Prometheus would see of it.

use std::time::Duration;

use prometheus::{Registry, proto::Metric};
use reweave_control::{Control, Policy};
use tokio_util::task::AbortOnDropHandle;

use super::network::Host;

pub(super) struct Coordinator {
    pub(super) control: Control,
    pub(super) metrics: Metrics,
    pub(super) task: AbortOnDropHandle<()>,
}

pub(crate) struct Metrics(Registry);

pub(crate) fn name(number: usize) -> String {
    format!("coordinator{number}")
}

impl Coordinator {
    /// Tries until it has started.
    pub(super) async fn start(host: Host) -> Self {
        let policy = Policy {
            repair_after: Duration::from_secs(8),
            domain_repair_after: Duration::from_secs(20),
            delete_grace: Duration::from_secs(3),
            ..Policy::default()
        };
        let catalog = host.catalog();
        let peers = host.peers();
        loop {
            let registry = Registry::new();
            let Ok(control) = Control::start(catalog.clone(), peers.clone(), policy.clone(), &registry).await else {
                continue;
            };
            let running = control.clone();
            let task = tokio::spawn(async move { drop(running.run().await) });
            return Self {
                control,
                metrics: Metrics(registry),
                task: AbortOnDropHandle::new(task),
            };
        }
    }
}

impl Metrics {
    pub(crate) fn show_healthy(&self) -> bool {
        let states = self.series("reweave_cluster_health");
        let mut current = states.iter().filter(|state| state.get_gauge().get_value() > 0.0);
        current.any(|state| state.get_label()[0].value() == "healthy")
    }

    pub(crate) fn stalled_items(&self) -> usize {
        let tasks = self.series("reweave_stalled_items");
        tasks.iter().map(|task| task.get_gauge().get_value() as usize).sum()
    }

    fn series(&self, name: &str) -> Vec<Metric> {
        let family = self.0.gather().into_iter().find(|family| family.name() == name);
        family.map_or_else(Vec::new, |family| family.get_metric().to_vec())
    }
}
