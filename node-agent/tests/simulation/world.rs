//! Real nodes, gateways and coordinators on the simulated network and disks.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use prometheus::Registry;
use reweave_agent::{NodeConfig, join};
use reweave_catalog::{Catalog, records::Settings};
use reweave_control::{ClusterHealth, Control, JobKind, JobSpec, Phase, Policy, Report, establish};
use reweave_datapath::Peers;
use reweave_placement::{Placement, Topology};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::{disk::SimDisk, network::Host, referee::Referee, trouble::Trouble};

pub(crate) struct World {
    pub(crate) cluster: reweave_types::ClusterId,
    pub(crate) settings: Settings,
    /// The last node joins when the faults next stop.
    pub(crate) grown: bool,
    /// A node has been told to drain in this storm.
    pub(crate) drained: bool,
    pub(crate) finished_drains: BTreeSet<String>,
    pub(crate) topology: Topology,
    pub(crate) disks: Vec<SimDisk>,
    pub(crate) control: Control,
    /// Of `control`.
    metrics: Registry,
    /// Nothing cuts this one off.
    pub(crate) observer: Host,
    nodes: Vec<Option<AbortOnDropHandle<()>>>,
    /// The last leads. The others have been replaced, but may not know it.
    pub(crate) coordinators: Vec<AbortOnDropHandle<()>>,
}

pub(crate) fn connect(host: &Host, name: &str) -> (Catalog, Peers) {
    let host = Host {
        name: name.into(),
        ..host.clone()
    };
    (Catalog::new(host.clone()), Peers::new(Arc::new(host)))
}

async fn coordinator(host: &Host, number: usize) -> (Control, Registry, AbortOnDropHandle<()>) {
    let seconds = Duration::from_secs;
    let policy = Policy {
        repair_after: seconds(8),
        domain_repair_after: seconds(20),
        delete_grace: seconds(3),
        ..Policy::default()
    };
    let (catalog, peers) = connect(host, &format!("coordinator{number}"));
    loop {
        let metrics = Registry::new();
        if let Ok(control) = Control::start(catalog.clone(), peers.clone(), policy.clone(), &metrics).await {
            let running = control.clone();
            return (
                control,
                metrics,
                AbortOnDropHandle::new(tokio::spawn(async move { drop(running.run().await) })),
            );
        }
    }
}

impl World {
    pub(crate) async fn start(code: &str, racks: &[usize]) -> Self {
        Self::without_last_node(code, racks, 3).await
    }

    /// With all its nodes, and so many blocks in each symbol of a chunk.
    pub(crate) async fn whole(code: &str, racks: &[usize], blocks: usize) -> Self {
        let mut world = Self::without_last_node(code, racks, blocks).await;
        world.grown = true;
        world.calm().await;
        world
    }

    async fn without_last_node(code: &str, racks: &[usize], blocks: usize) -> Self {
        let (topology, observer) = (
            Topology::of_racks(racks),
            Host {
                name: "observer".into(),
                network: Arc::default(),
            },
        );
        let code: reweave_codes::Code = code.parse().unwrap();
        let chunk_bytes = (code.symbols() * blocks * reweave_volume::BLOCK) as u64;
        let settings = Settings {
            code,
            placement: Placement::D3,
            failure_domain: topology.level(),
            tolerate: 1,
            chunk_bytes,
        };
        observer.network.lock().referee = Some(Referee::default());
        let cluster = establish(&Catalog::new(observer.clone()), &settings).await.unwrap();
        let (control, metrics, running) = coordinator(&observer, 0).await;
        let (disks, nodes) = topology.nodes().map(|_| (SimDisk::default(), None)).unzip();
        let ((grown, drained, finished_drains), coordinators) = (Default::default(), vec![running]);
        let mut world = Self {
            cluster,
            settings,
            grown,
            drained,
            finished_drains,
            topology,
            disks,
            control,
            metrics,
            observer,
            nodes,
            coordinators,
        };
        world.show_disks();
        world.calm().await;
        world
    }

    fn show_disks(&self) {
        self.observer
            .network
            .lock()
            .referee
            .iter_mut()
            .for_each(|referee| referee.disks.clone_from(&self.disks));
    }

    /// Ends all passing faults.
    pub(crate) async fn calm(&mut self) {
        {
            let network = &mut *self.observer.network.lock();
            (
                network.cuts,
                network.flaky_catalog,
                network.flips,
                network.garble_one_in,
            ) = Default::default();
        }
        for disk in &self.disks {
            disk.set(Trouble::None);
            disk.end_refusals();
        }
        for node in 0..self.disks.len() - usize::from(!self.grown) {
            self.boot(node).await;
        }
    }

    pub(crate) fn blank(&mut self, node: usize) {
        (self.nodes[node], self.disks[node]) = (None, SimDisk::default());
        self.show_disks();
    }

    /// It may be refused, or never arrive.
    pub(crate) fn submit(&self, spec: JobSpec) {
        let (control, name) = (self.control.clone(), format!("job-{}", reweave_types::random::<u32>()));
        tokio::spawn(async move { control.submit(&name, spec).await });
    }

    /// A drain may have taken the room that a repair needs.
    pub(crate) async fn end_drains(&mut self) {
        for job in self.control.jobs().iter().filter(|job| job.spec.kind == JobKind::Drain) {
            self.control.cancel(&job.name).await.unwrap();
        }
        let nodes: Vec<_> = self
            .control
            .status()
            .await
            .unwrap()
            .nodes
            .into_iter()
            .map(|node| node.name)
            .collect();
        self.control.set_draining(&nodes, false).await.unwrap();
        self.drained = false;
    }

    pub(crate) fn name(&self, node: usize) -> String {
        self.topology.name(reweave_placement::NodeId(node)).into()
    }

    pub(crate) fn cut_power(&mut self, node: usize) {
        self.nodes[node] = None;
        self.disks[node] = self.disks[node].after_power_cut();
        self.show_disks();
    }

    pub(crate) async fn boot(&mut self, node: usize) {
        let (name, disk) = (self.name(node), Arc::new(self.disks[node].clone()));
        let (catalog, peers) = connect(&self.observer, &name);
        let location = self.topology.member(reweave_placement::NodeId(node)).location.clone();
        let config = NodeConfig {
            name: name.clone(),
            location,
            address: name.clone(),
            disks: vec![(name.clone(), disk)],
        };
        while self.nodes[node].is_none() {
            let serve = |service: reweave_datapath::PeerService| {
                tokio::spawn(
                    service.serve(
                        Host {
                            name: name.clone(),
                            ..self.observer.clone()
                        }
                        .listen(),
                    ),
                )
            };
            self.nodes[node] = join(&catalog, peers.clone(), &config)
                .await
                .ok()
                .map(serve)
                .map(AbortOnDropHandle::new);
        }
    }

    pub(crate) async fn replace_coordinator(&mut self) {
        let running;
        (self.control, self.metrics, running) = coordinator(&self.observer, self.coordinators.len()).await;
        self.coordinators.push(running);
    }

    /// Waits for the cluster to mend itself. Returns what a scrub of all of it then finds corrupt.
    pub(crate) async fn settle(&self) -> u64 {
        for waited in 0.. {
            let status = self.control.status().await.unwrap();
            if status.health == ClusterHealth::Healthy && status.jobs.is_empty() {
                break;
            }
            assert!(
                waited < 400,
                "it never became healthy: {status:?}\n{:?}",
                self.control.jobs().last()
            );
            sleep(Duration::from_secs(3)).await;
        }
        let scrub = self.run(JobKind::Scrub).await;
        assert_eq!(scrub.phase, Phase::Succeeded, "{scrub:?}");
        scrub.corrupt
    }

    pub(crate) async fn run(&self, kind: JobKind) -> Report {
        self.run_spec(JobSpec {
            kind,
            ..JobSpec::default()
        })
        .await
    }

    pub(crate) async fn run_spec(&self, spec: JobSpec) -> Report {
        let name = format!("{}-{}", spec.kind, reweave_types::random::<u32>());
        self.control.submit(&name, spec).await.unwrap();
        for _ in 0..6000 {
            sleep(Duration::from_millis(200)).await;
            let report = self.control.job(&name).unwrap().report;
            if report.phase.has_ended() {
                return report;
            }
        }
        panic!("it never ended: {:?}", self.control.job(&name));
    }

    /// Waits until no job has been seen running for longer than any grace.
    pub(crate) async fn wait_until_idle(&self) {
        let mut idle_seconds = 0;
        for _ in 0..1200 {
            sleep(Duration::from_secs(1)).await;
            idle_seconds = if self.control.last_status().jobs.is_empty() {
                idle_seconds + 1
            } else {
                0
            };
            if idle_seconds > 20 {
                return;
            }
        }
        panic!("it never came to rest: {:?}", self.control.jobs().last());
    }

    /// As Prometheus would see it.
    pub(crate) fn is_shown_as_healthy(&self) -> bool {
        let families = self.metrics.gather();
        let health = families
            .iter()
            .filter(|family| family.name() == "reweave_cluster_health");
        let mut states = health.flat_map(|family| family.get_metric());
        states.any(|state| state.get_label()[0].value() == "healthy" && state.get_gauge().get_value() > 0.0)
    }

    /// As Prometheus would see it.
    pub(crate) fn stalled_items(&self) -> usize {
        let families = self.metrics.gather();
        let stalled = families
            .iter()
            .filter(|family| family.name() == "reweave_stalled_items");
        stalled
            .flat_map(|family| family.get_metric())
            .map(|task| task.get_gauge().get_value() as usize)
            .sum()
    }
}
