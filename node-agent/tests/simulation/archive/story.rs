//! A cluster that has a whole archive, and what can be asked of its holders.

use std::{collections::BTreeSet, time::Duration};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_catalog::{
    Batch, Revision,
    records::{Hold, Stripe},
};
use reweave_control::archive::Recovery;
use reweave_volume::Identity;
use tokio::time::sleep;

use crate::harness::{objects::Objects, shape::ClusterShape, world::World};

/// Longer than the coordinator waits for a node, and for a snapshot's turn.
pub(super) const SETTLE: Duration = Duration::from_secs(45);

pub(super) struct Story {
    pub(super) world: World,
    pub(super) objects: Objects,
    pub(super) rng: SmallRng,
}

impl Story {
    pub(super) async fn new(seed: u64) -> Self {
        let ClusterShape { code, racks } = ClusterShape::for_seed(seed);
        let world = World::with_all_nodes(code, racks, 3).await;
        let mut story = Self {
            objects: Objects::new(&world).await,
            world,
            rng: SmallRng::seed_from_u64(seed),
        };
        story.put(8).await;
        sleep(SETTLE).await;
        story
    }

    pub(super) async fn put(&mut self, count: usize) -> Vec<String> {
        let gateway = self.world.gateway("writer");
        let mut keys = Vec::new();
        for _ in 0..count {
            keys.push(self.objects.put(&gateway, 9000, &mut self.rng).await.unwrap());
        }
        keys
    }

    pub(super) fn revision(&self) -> Revision {
        Revision(self.world.observer.network.lock().catalog.revision)
    }

    pub(super) async fn commit_past(&self, revision: Revision) {
        let stripe = &self.objects.catalog.all::<Stripe>().await.unwrap()[0];
        let batch = Batch::default().put(&stripe.key, &stripe.record);
        while self.revision() <= revision {
            self.objects.catalog.commit(batch.clone()).await.unwrap();
        }
    }

    pub(super) fn holders(&self) -> Vec<usize> {
        let nodes = 0..self.world.disks.len();
        nodes
            .filter(|&node| !self.world.disks[node].archive_files().is_empty())
            .collect()
    }

    pub(super) fn any_holder(&mut self) -> usize {
        let holders = self.holders();
        holders[self.rng.random_range(0..holders.len())]
    }

    /// They have the same files, and are more of some stripe's volumes than it can lose.
    pub(super) async fn check_holders(&self) {
        let status = self.world.control.archive();
        assert_eq!((status.age_seconds, &status.problem), (Some(0), &None));

        let disks: Vec<_> = self.holders().into_iter().map(|node| &self.world.disks[node]).collect();
        let parity = self.world.settings.code.parity_chunks();
        assert_eq!(disks.len(), parity + 1);
        for disk in &disks {
            assert_eq!(disk.archive_files(), disks[0].archive_files());
            for name in disk.archive_files() {
                assert!(disk.read_archive(&name) == disks[0].read_archive(&name), "{name}");
            }
        }

        let volume_of = |disk| Identity::read(disk).unwrap().unwrap().volume;
        let volumes: BTreeSet<_> = disks.iter().map(|&disk| volume_of(disk)).collect();
        let is_lost_with_them = |stripe: &Stripe| {
            let chunks = stripe.chunks.iter();
            chunks.filter(|chunk| volumes.contains(&chunk.volume)).count() > parity
        };
        let stripes = self.objects.catalog.all::<Stripe>().await.unwrap();
        assert!(stripes.iter().any(|stripe| is_lost_with_them(stripe)));
    }

    pub(super) async fn is_held(&self) -> bool {
        self.objects.catalog.get::<Hold>(&()).await.unwrap().is_some()
    }

    /// The revision that a recovery of that timeline reaches.
    pub(super) async fn recover(&mut self, timeline: Option<u64>) -> Revision {
        self.world.lose_catalogue();
        let nodes = 0..self.world.disks.len();
        let disks = nodes.flat_map(|node| self.world.node_config(node).disks).collect();
        let recovery = Recovery::from_disks(disks, timeline).await.unwrap();
        Revision(recovery.fill(&self.world.observer.catalog()).await.unwrap().revision)
    }
}
