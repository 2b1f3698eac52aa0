//! Real nodes, gateways and coordinators on the simulated network and disks.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use reweave_agent::{NodeConfig, join};
use reweave_catalog::records::Settings;
use reweave_codes::Code;
use reweave_control::{ClusterHealth, Control, JobKind, JobSpec, Phase, Report, establish};
use reweave_datapath::{Gateway, Peers};
use reweave_placement::{NodeId, Placement, Topology};
use reweave_types::{ClusterId, random};
use reweave_volume::BLOCK;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::{
    catalog::SimCatalog,
    coordinator::{self, Coordinator, Metrics},
    disk::{SimDisk, fault::DiskFault},
    network::Host,
    referee::Referee,
    shape::Racks,
};

pub(crate) struct World {
    pub(crate) cluster: ClusterId,
    pub(crate) settings: Settings,
    /// The last node joins when the faults next stop.
    pub(crate) grown: bool,
    /// A node has been told to drain in this storm.
    pub(crate) drained: bool,
    pub(crate) finished_drains: BTreeSet<String>,
    pub(crate) topology: Topology,
    pub(crate) disks: Vec<SimDisk>,
    /// By node. The referee does not see them.
    pub(crate) second_disks: BTreeMap<usize, SimDisk>,
    pub(crate) control: Control,
    /// Of `control`.
    pub(crate) metrics: Metrics,
    /// Nothing cuts this one off.
    pub(crate) observer: Host,
    nodes: Vec<Option<RunningNode>>,
    /// The last leads. The others have been replaced, but may not know it.
    pub(crate) coordinators: Vec<AbortOnDropHandle<()>>,
}

struct RunningNode {
    peers: Peers,
    _task: AbortOnDropHandle<()>,
}

impl World {
    pub(crate) const SECOND_DISK: &str = "second";

    /// With three blocks in each symbol of a chunk.
    pub(crate) async fn without_last_node(code: &str, racks: impl Into<Racks<'_>>) -> Self {
        Self::start(code, racks, 3, false).await
    }

    /// The same, with a catalogue that can move.
    pub(crate) async fn movable(code: &str, racks: impl Into<Racks<'_>>) -> Self {
        Self::start(code, racks, 3, true).await
    }

    /// With so many blocks in each symbol of a chunk.
    pub(crate) async fn with_all_nodes(code: &str, racks: impl Into<Racks<'_>>, blocks: usize) -> Self {
        let mut world = Self::start(code, racks, blocks, false).await;
        world.grown = true;
        world.end_faults().await;
        world
    }

    async fn start(code: &str, racks: impl Into<Racks<'_>>, blocks: usize, is_movable: bool) -> Self {
        let topology = racks.into().topology();
        let code: Code = code.parse().unwrap();
        let chunk_bytes = (code.symbols() * blocks * BLOCK) as u64;
        let settings = Settings {
            code,
            placement: Placement::D3,
            failure_domain: topology.level(),
            tolerate: 1,
            chunk_bytes,
        };

        let observer = Host {
            name: "observer".into(),
            network: Arc::default(),
            uses_second: false,
        };
        observer.network.lock().is_movable = is_movable;
        observer.network.lock().catalog.referee = Some(Referee::default());
        let cluster = establish(&observer.catalog(), &settings).await.unwrap();
        let first = Coordinator::start(observer.named(&coordinator::name(0))).await;

        let mut world = Self {
            cluster,
            settings,
            grown: false,
            drained: false,
            finished_drains: BTreeSet::new(),
            disks: topology.nodes().map(|_| SimDisk::default()).collect(),
            second_disks: BTreeMap::new(),
            nodes: topology.nodes().map(|_| None).collect(),
            topology,
            control: first.control,
            metrics: first.metrics,
            observer,
            coordinators: vec![first.task],
        };
        world.show_disks_to_referee();
        world.end_faults().await;
        world
    }

    /// Where there are zones, `gateway0` counts as the first node of the first, and so on.
    pub(crate) fn gateway(&self, name: &str) -> Gateway {
        let host = self.observer.named(name);
        let zones = self.topology.zones();
        let number = name
            .strip_prefix("gateway")
            .and_then(|number| number.parse::<usize>().ok());
        let zone = number.and_then(|number| zones.get(number)).filter(|_| zones.len() > 1);
        let node = zone.map_or(name, |zone| self.topology.name(zone.nodes[0]));
        Gateway::new(node, host.catalog(), host.peers())
    }

    /// What a gateway on a running node calls others with. The node tells the coordinator what that has learnt.
    pub(crate) fn peers_of(&self, node: usize) -> Peers {
        self.nodes[node].as_ref().unwrap().peers.clone()
    }

    fn show_disks_to_referee(&self) {
        if let Some(referee) = &mut self.observer.network.lock().catalog.referee {
            referee.disks.clone_from(&self.disks);
        }
    }

    pub(crate) fn dismiss_referee(&self) {
        self.observer.network.lock().catalog.referee = None;
    }

    /// Ends all passing faults, and boots the nodes that are down.
    pub(crate) async fn end_faults(&mut self) {
        self.observer.network.lock().end_faults();
        for disk in &self.disks {
            disk.set_fault(DiskFault::None);
            disk.end_refusals();
        }
        let joined = if self.grown {
            self.disks.len()
        } else {
            self.disks.len() - 1
        };
        for node in 0..joined {
            self.boot(node).await;
        }
    }

    /// Stops the node, and gives it a blank disk.
    pub(crate) fn replace_disk(&mut self, node: usize) {
        self.nodes[node] = None;
        self.disks[node] = SimDisk::default();
        self.show_disks_to_referee();
    }

    /// It may be refused, or never arrive.
    pub(crate) fn submit(&self, spec: JobSpec) {
        let control = self.control.clone();
        let name = format!("job-{}", random::<u32>());
        tokio::spawn(async move { control.submit(&name, spec).await });
    }

    /// A drain may have taken the room that a repair needs.
    pub(crate) async fn end_drains(&mut self) {
        for job in self.control.jobs().iter().filter(|job| job.spec.kind == JobKind::Drain) {
            self.control.cancel(&job.name).await.unwrap();
        }
        let status = self.control.status().await.unwrap();
        let nodes: Vec<_> = status.nodes.into_iter().map(|node| node.name).collect();
        self.control.set_draining(&nodes, false).await.unwrap();
        self.drained = false;
    }

    pub(crate) fn name(&self, node: usize) -> String {
        self.topology.name(NodeId(node)).into()
    }

    pub(crate) fn cut_power(&mut self, node: usize) {
        self.nodes[node] = None;
        self.disks[node] = self.disks[node].after_power_cut();
        if let Some(disk) = self.second_disks.get_mut(&node) {
            *disk = disk.after_power_cut();
        }
        self.show_disks_to_referee();
    }

    pub(crate) fn cut_all_power(&mut self) {
        for node in 0..self.disks.len() {
            self.cut_power(node);
        }
    }

    /// Ends every process, and returns the catalogue. What is still on its way is lost with the old network.
    pub(crate) fn lose_catalogue(&mut self) -> SimCatalog {
        self.coordinators.clear();
        self.cut_all_power();
        let lost = std::mem::take(&mut self.observer.network.lock().catalog);
        self.observer.network = Arc::default();
        for disk in &self.disks {
            disk.end_refusals();
        }
        lost
    }

    /// For a catalogue that has been filled again.
    pub(crate) fn recall_referee(&self) {
        for disk in &self.disks {
            disk.take_removed();
        }
        self.observer.network.lock().catalog.referee = Some(Referee::default());
        self.show_disks_to_referee();
    }

    pub(crate) fn node_config(&self, node: usize) -> NodeConfig {
        let name = self.name(node);
        let mut disks = vec![(name.clone(), Arc::new(self.disks[node].clone()) as _)];
        if let Some(disk) = self.second_disks.get(&node) {
            disks.push((Self::SECOND_DISK.into(), Arc::new(disk.clone()) as _));
        }
        NodeConfig {
            name: name.clone(),
            location: self.topology.member(NodeId(node)).location.clone(),
            address: name,
            disks,
        }
    }

    /// Tries until the node runs, which it may do already.
    pub(crate) async fn boot(&mut self, node: usize) {
        self.boot_at(node, self.name(node)).await;
    }

    pub(crate) async fn boot_at(&mut self, node: usize, address: String) {
        let host = self.observer.named(&address);
        let catalog = host.catalog();
        let peers = host.peers();
        let config = NodeConfig {
            address,
            ..self.node_config(node)
        };
        while self.nodes[node].is_none() {
            if let Ok(service) = join(&catalog, peers.clone(), &config).await {
                let task = tokio::spawn(service.serve(host.listen()));
                self.nodes[node] = Some(RunningNode {
                    peers: peers.clone(),
                    _task: AbortOnDropHandle::new(task),
                });
            }
        }
    }

    pub(crate) async fn replace_coordinator(&mut self) {
        let name = coordinator::name(self.coordinators.len());
        let new = Coordinator::start(self.observer.named(&name)).await;
        self.control = new.control;
        self.metrics = new.metrics;
        self.coordinators.push(new.task);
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
        let name = format!("{}-{}", spec.kind, random::<u32>());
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
            if self.control.last_status().jobs.is_empty() {
                idle_seconds += 1;
            } else {
                idle_seconds = 0;
            }
            if idle_seconds > 20 {
                return;
            }
        }
        panic!("it never came to rest: {:?}", self.control.jobs().last());
    }
}
