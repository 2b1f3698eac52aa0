//! Real agents, and a catalogue whose state can be saved and put back.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use rand::{SeedableRng, rngs::SmallRng};
use reweave_agent::{Agent, NodeConfig};
use reweave_catalog::{
    Batch, Catalog, Entry, Found,
    records::{Node, Waiting},
};
use reweave_datapath::{Peer, Peers};
use reweave_placement::NodeId;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::harness::{objects::Objects, world::World};

/// Agents check every two seconds.
pub(super) const NOTICE: Duration = Duration::from_secs(3);
pub(super) const NODES: usize = 4;

pub(super) struct Running {
    pub(super) agent: Arc<Agent>,
    /// Ends with the reason for which the node was refused.
    pub(super) task: AbortOnDropHandle<String>,
}

#[derive(Clone, Default)]
pub(super) struct State {
    pub(super) entries: BTreeMap<Vec<u8>, Entry>,
    pub(super) revision: u64,
}

/// A cluster with a few objects, and no coordinator.
pub(super) struct Story {
    pub(super) world: World,
    pub(super) catalog: Catalog,
    pub(super) objects: Objects,
    pub(super) rng: SmallRng,
    pub(super) nodes: BTreeMap<usize, Running>,
}

impl Story {
    pub(super) async fn new(seed: u64) -> Self {
        let mut world = World::with_all_nodes("rs-2-1", &[1; NODES], 30).await;
        world.coordinators.clear();
        world.dismiss_referee();
        world.cut_all_power();
        let mut story = Self {
            catalog: world.observer.catalog(),
            objects: Objects::new(&world).await,
            world,
            rng: SmallRng::seed_from_u64(seed),
            nodes: BTreeMap::new(),
        };
        story.start_all().await;
        for node in 0..NODES {
            story.put(node).await;
        }
        story
    }

    pub(super) fn agent(&self, node: usize) -> Agent {
        let name = self.world.name(node);
        let host = self.world.observer.named(&name);
        let config = NodeConfig {
            name: name.clone(),
            location: self.world.topology.member(NodeId(node)).location.clone(),
            address: name.clone(),
            disks: vec![(name, Arc::new(self.world.disks[node].clone()))],
        };
        Agent::new(host.catalog(), Peers::new(Arc::new(host.clone())), config)
    }

    pub(super) fn start(&mut self, node: usize) {
        self.run(node, self.agent(node));
    }

    pub(super) fn run(&mut self, node: usize, agent: Agent) {
        let host = self.world.observer.named(&self.world.name(node));
        let agent = Arc::new(agent);
        let running = agent.clone();
        let task = tokio::spawn(async move { format!("{:#}", running.run(host.listen()).await.unwrap_err()) });
        let task = AbortOnDropHandle::new(task);
        self.nodes.insert(node, Running { agent, task });
    }

    pub(super) async fn start_all(&mut self) {
        for node in 0..NODES {
            self.start(node);
        }
        sleep(NOTICE).await;
    }

    /// Returns the object's key.
    pub(super) async fn put(&mut self, node: usize) -> String {
        let gateway = self.nodes[&node].agent.gateway();
        self.objects.put(&gateway, 5000, &mut self.rng).await.unwrap()
    }

    pub(super) fn save(&self) -> State {
        let catalog = &self.world.observer.network.lock().catalog;
        State {
            entries: catalog.entries.clone(),
            revision: catalog.revision,
        }
    }

    pub(super) fn load(&self, state: State) {
        let catalog = &mut self.world.observer.network.lock().catalog;
        catalog.entries = state.entries;
        catalog.revision = state.revision;
    }

    /// Puts a state back as a filling does, which spares the records of those who wait.
    pub(super) fn refill(&self, state: State) {
        let catalog = &mut self.world.observer.network.lock().catalog;
        catalog.entries.extend(state.entries);
        catalog.revision = catalog.revision.max(state.revision);
    }

    pub(super) async fn commit(&self, batch: Batch) {
        self.catalog.commit(batch).await.unwrap().unwrap();
    }

    pub(super) fn members(&self) -> usize {
        self.nodes.values().filter(|node| node.agent.is_member()).count()
    }

    /// How many volumes each waiting node says that it has. It must serve as many.
    pub(super) async fn waiting(&self) -> Vec<u32> {
        let peers = Peers::new(Arc::new(self.world.observer.clone()));
        let mut counts = Vec::new();
        for Found { key, record, .. } in self.catalog.all::<Waiting>().await.unwrap() {
            let peer = Peer {
                name: key,
                address: record.address,
            };
            assert_eq!(
                peers.status(&peer).await.unwrap().volumes.len(),
                record.volumes as usize
            );
            counts.push(record.volumes);
        }
        counts
    }

    pub(super) async fn node(&self, node: usize) -> Option<Found<Node>> {
        self.catalog.get(&self.world.name(node)).await.unwrap()
    }

    pub(super) async fn assert_whole(&mut self) {
        sleep(NOTICE).await;
        assert_eq!(self.members(), NODES);
        assert_eq!(self.waiting().await, [0; 0]);
        for node in 0..NODES {
            self.put(node).await;
        }
        assert_eq!(self.objects.unreadable(&self.world).await, BTreeSet::new());
    }
}
