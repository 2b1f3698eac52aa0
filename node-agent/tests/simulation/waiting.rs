//! Agents whose catalogue is lost, is another cluster's, goes back in time, or has removed them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use rand::{SeedableRng, rngs::SmallRng};
use reweave_agent::{Agent, NodeConfig};
use reweave_catalog::{
    Batch, Catalog, CatalogError, Entry, Found,
    records::{Bucket, DiskContent, Node, Stripe, Timeline, VersionedCluster, Waiting},
};
use reweave_control::establish;
use reweave_datapath::{Peer, Peers};
use reweave_placement::NodeId;
use reweave_volume::{Disk, Identity};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    harness::{disk::SimDisk, objects::Objects, world::World},
    seeds, simulate,
};

/// Agents check every two seconds.
const NOTICE: Duration = Duration::from_secs(3);
const NODES: usize = 4;

struct Running {
    agent: Arc<Agent>,
    /// Ends with the reason for which the node was refused.
    task: AbortOnDropHandle<String>,
}

#[derive(Clone, Default)]
struct State {
    entries: BTreeMap<Vec<u8>, Entry>,
    revision: u64,
}

/// A cluster with a few objects, and no coordinator.
struct Story {
    world: World,
    catalog: Catalog,
    objects: Objects,
    rng: SmallRng,
    nodes: BTreeMap<usize, Running>,
}

impl Story {
    async fn new(seed: u64) -> Self {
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

    fn agent(&self, node: usize) -> Agent {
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

    fn start(&mut self, node: usize) {
        self.run(node, self.agent(node));
    }

    fn run(&mut self, node: usize, agent: Agent) {
        let host = self.world.observer.named(&self.world.name(node));
        let agent = Arc::new(agent);
        let running = agent.clone();
        let task = tokio::spawn(async move { format!("{:#}", running.run(host.listen()).await.unwrap_err()) });
        let task = AbortOnDropHandle::new(task);
        self.nodes.insert(node, Running { agent, task });
    }

    async fn start_all(&mut self) {
        for node in 0..NODES {
            self.start(node);
        }
        sleep(NOTICE).await;
    }

    /// Returns the object's key.
    async fn put(&mut self, node: usize) -> String {
        let gateway = self.nodes[&node].agent.gateway();
        self.objects.put(&gateway, 5000, &mut self.rng).await.unwrap()
    }

    fn save(&self) -> State {
        let catalog = &self.world.observer.network.lock().catalog;
        State {
            entries: catalog.entries.clone(),
            revision: catalog.revision,
        }
    }

    fn load(&self, state: State) {
        let catalog = &mut self.world.observer.network.lock().catalog;
        catalog.entries = state.entries;
        catalog.revision = state.revision;
    }

    /// Puts a state back as a filling does, which spares the records of those who wait.
    fn refill(&self, state: State) {
        let catalog = &mut self.world.observer.network.lock().catalog;
        catalog.entries.extend(state.entries);
        catalog.revision = catalog.revision.max(state.revision);
    }

    async fn commit(&self, batch: Batch) {
        self.catalog.commit(batch).await.unwrap().unwrap();
    }

    fn members(&self) -> usize {
        self.nodes.values().filter(|node| node.agent.is_member()).count()
    }

    /// How many volumes each waiting node says that it has. It must serve as many.
    async fn waiting(&self) -> Vec<u32> {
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

    async fn node(&self, node: usize) -> Option<Found<Node>> {
        self.catalog.get(&self.world.name(node)).await.unwrap()
    }

    async fn assert_whole(&mut self) {
        sleep(NOTICE).await;
        assert_eq!(self.members(), NODES);
        assert_eq!(self.waiting().await, [0; 0]);
        for node in 0..NODES {
            self.put(node).await;
        }
        assert_eq!(self.objects.unreadable(&self.world).await, BTreeSet::new());
    }
}

fn tell<F: Future<Output = ()> + 'static>(story: fn(Story) -> F) {
    for seed in seeds(0..3) {
        simulate(seed, move || async move { story(Story::new(seed).await).await });
    }
}

#[test]
fn running_agents_wait_for_a_lost_catalogue_and_leave_it_blank() {
    tell(|mut story| async move {
        let before = story.save();
        story.load(State::default());
        let for_clients = story.nodes[&0].agent.catalog();
        let name = String::from("new");
        let bucket = Bucket::new(String::new(), String::new(), String::new());
        let made = for_clients.commit(Batch::default().create(&name, &bucket)).await;
        assert!(!matches!(made, Ok(Some(_))));

        // The second time, their records have vanished.
        for _ in 0..2 {
            sleep(NOTICE).await;
            assert_eq!(story.members(), 0);
            assert_eq!(story.waiting().await, [1; NODES]);
            assert_eq!(story.save().entries.len(), NODES);
            let answer = for_clients.get::<Bucket>(&name).await;
            assert!(matches!(answer, Err(CatalogError::Unavailable(_))));
            story.load(State::default());
        }

        establish(&story.catalog, &story.world.settings).await.unwrap();
        sleep(NOTICE).await;
        assert_eq!(story.waiting().await, [1; NODES]);
        story.refill(before);
        story.assert_whole().await;
        assert!(for_clients.get::<Bucket>(&name).await.is_ok());
    });
}

#[test]
fn agents_that_start_beside_an_unused_cluster_wait_and_so_does_a_blank_one() {
    tell(|mut story| async move {
        story.nodes.clear();
        let before = story.save();
        story.load(State::default());
        story.world.replace_disk(0);
        story.world.disks.swap(1, 2);
        story.start_all().await;
        establish(&story.catalog, &story.world.settings).await.unwrap();
        sleep(NOTICE).await;

        assert_eq!(story.members(), 0);
        assert_eq!(story.waiting().await, [0, 1, 1, 1]);
        assert_eq!(Identity::read(&story.world.disks[0]).unwrap(), None);
        story.refill(before);
        story.assert_whole().await;
    });
}

#[test]
fn an_agent_with_etcds_disk_serves_the_found_disk_that_has_chunks_and_leaves_the_other_blank() {
    tell(|mut story| async move {
        story.nodes.clear();
        let before = story.save();
        story.load(State::default());
        story.start_all().await;

        let chunks = story.world.disks[0].clone();
        let blank = SimDisk::default();
        story.world.replace_disk(0);
        let own = story.world.disks[0].clone();
        for disk in [&own, &chunks] {
            disk.make_dir("etcd-1").unwrap();
        }
        let mut agent = story.agent(0);
        let found: Vec<(_, Arc<dyn Disk>)> =
            vec![("x".into(), Arc::new(chunks)), ("y".into(), Arc::new(blank.clone()))];
        agent.add_found_disks(found).await;
        story.run(0, agent);
        sleep(NOTICE).await;

        let report = story.catalog.get::<Waiting>(&story.world.name(0)).await.unwrap();
        let contents: Vec<_> = report.unwrap().record.disks.into_values().collect();
        assert_eq!(contents, [DiskContent::Etcd, DiskContent::Volume, DiskContent::Nothing]);
        story.refill(before);
        story.assert_whole().await;
        assert_eq!(story.node(0).await.unwrap().volumes.len(), 2);
        assert!(own.list("").unwrap().contains(&"etcd-1".into()));
        assert!(blank.list("").unwrap().is_empty());
    });
}

#[test]
fn a_volume_is_refused_beside_another_cluster_that_is_in_use() {
    tell(|mut story| async move {
        story.load(State::default());
        sleep(NOTICE).await;
        story.nodes.clear();
        establish(&story.catalog, &story.world.settings).await.unwrap();

        // The records of nodes that have stopped hold nobody up.
        story.world.replace_disk(0);
        story.start(0);
        sleep(NOTICE).await;
        assert_eq!(story.members(), 1);

        story.start(1);
        let refusal = story.nodes.remove(&1).unwrap().task.await.unwrap();
        assert!(refusal.contains("which the catalogue does not know"), "{refusal}");
    });
}

#[test]
fn a_gateway_leaves_its_stripe_when_the_catalogue_goes_back_in_time() {
    for is_told_by_timeline in [false, true] {
        simulate(0, move || async move {
            let mut story = Story::new(0).await;
            story.commit(Batch::default().put(&(), &Timeline(1 << 32))).await;
            sleep(NOTICE).await;
            let before = story.save();
            let forgotten = story.put(0).await;
            story.objects.stored.remove(&forgotten);
            if !is_told_by_timeline {
                // The gateway sees a revision that the catalogue does not reach again.
                let for_clients = story.nodes[&0].agent.catalog();
                for_clients
                    .commit(Batch::default().put(&(), &Timeline(1 << 32)))
                    .await
                    .unwrap();
            }
            let stripes = story.catalog.all::<Stripe>().await.unwrap();
            let name = story.world.name(0);
            let open = stripes.iter().find(|stripe| stripe.writer.as_ref() == Some(&name));
            let open = open.unwrap();

            // The stripe is sealed at the very revision that its gateway remembers.
            let revision = open.revision.0 - 1;
            story.load(State { revision, ..before });
            let mut sealed = story.catalog.get::<Stripe>(&open.key).await.unwrap().unwrap().record;
            sealed.writer = None;
            story.commit(Batch::default().put(&open.key, &sealed)).await;
            if is_told_by_timeline {
                story.commit(Batch::default().put(&(), &Timeline(2 << 32))).await;
            }

            story.assert_whole().await;
            let stripe = story.catalog.get::<Stripe>(&open.key).await.unwrap().unwrap();
            assert_eq!(stripe.record, sealed);
        });
    }
}

#[test]
fn a_registration_that_was_lost_is_made_again_and_one_that_was_removed_is_not() {
    tell(|mut story| async move {
        let name = story.world.name(0);
        story.commit(Batch::default().delete::<Node>(&name)).await;
        story.assert_whole().await;
        assert!(story.node(0).await.is_some());

        // It is drained and removed between two of its checks.
        let before = story.save();
        let cluster = story.catalog.get::<VersionedCluster>(&()).await.unwrap().unwrap();
        let drain = Batch::default().replace(&cluster, &cluster.record);
        story.commit(drain.delete::<Node>(&name)).await;
        sleep(NOTICE).await;
        story.commit(Batch::default().put(&(), &Timeline(7 << 32))).await;
        sleep(10 * NOTICE).await;
        assert!(story.node(0).await.is_none());
        assert_eq!(story.members(), NODES - 1);

        // An earlier state needs it.
        story.load(before);
        story.assert_whole().await;
    });
}
