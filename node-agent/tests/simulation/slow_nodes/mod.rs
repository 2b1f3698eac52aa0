//! Nodes, disks and links that are slow, by the simulated clock.

mod jobs;
mod requests;
mod storm;

use std::{collections::BTreeSet, time::Duration};

use futures::TryStreamExt;
use prometheus::Registry;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_catalog::{Found, records::Stripe};
use reweave_datapath::Gateway;
use tokio::time::{Instant, sleep};

use crate::harness::{objects::Objects, world::World};

/// It has a block in each cell of a row of `rs-6-3`.
const OBJECT_BYTES: usize = 24_000;

/// A cluster of `rs-6-3` with some stripes, and the gateway that wrote them, which is on the first node.
struct Story {
    world: World,
    objects: Objects,
    gateway: Gateway,
    /// Of the gateway.
    metrics: Registry,
    rng: SmallRng,
}

#[derive(Debug, Default)]
struct Latencies {
    reads: Vec<Duration>,
    writes: Vec<Duration>,
}

impl Story {
    async fn start(racks: &[usize]) -> Self {
        let world = World::with_all_nodes("rs-6-3", racks, 16).await;
        let host = world.observer.named(&world.name(0));
        let peers = world.peers_of(0);
        let metrics = Registry::new();
        peers.register(&metrics).unwrap();
        let mut story = Self {
            objects: Objects::new(&world).await,
            gateway: Gateway::new(&host.name, host.catalog(), peers),
            world,
            metrics,
            rng: SmallRng::seed_from_u64(0),
        };
        for _ in 0..100 {
            story.put(OBJECT_BYTES).await;
        }
        story.world.control.status().await.unwrap();
        story
    }

    async fn put(&mut self, len: usize) -> Duration {
        let began = Instant::now();
        self.objects.put(&self.gateway, len, &mut self.rng).await.unwrap();
        began.elapsed()
    }

    /// One of those that it started with.
    async fn get(&mut self) -> Duration {
        let blob = self.objects.stored.values().nth(self.rng.random_range(0..100)).unwrap();
        let began = Instant::now();
        let pieces = self.gateway.read(blob.id, 0..blob.bytes.len() as u64);
        assert!(pieces.try_collect::<Vec<_>>().await.unwrap().concat() == blob.bytes);
        began.elapsed()
    }

    /// So many reads and writes, with ten of each in a second.
    async fn requests(&mut self, count: usize) -> Latencies {
        let mut latencies = Latencies::default();
        for _ in 0..count {
            latencies.reads.push(self.get().await);
            latencies.writes.push(self.put(OBJECT_BYTES).await);
            sleep(Duration::from_millis(80)).await;
        }
        latencies
    }

    fn hedges(&self) -> f64 {
        let families = self.metrics.gather();
        let hedges = families.iter().find(|family| family.name() == "reweave_hedges_total");
        let series = hedges.unwrap().get_metric().iter();
        series.map(|one| one.get_counter().get_value()).sum()
    }

    fn named_as_slow(&self) -> BTreeSet<String> {
        self.world.control.slow().into_iter().map(|slow| slow.node).collect()
    }

    async fn stripes(&self) -> Vec<Found<Stripe>> {
        self.objects.catalog.all().await.unwrap()
    }

    /// The node of each chunk.
    fn holders(&self, stripe: &Stripe) -> Vec<usize> {
        let members = self.world.control.members();
        let holders = stripe.chunks.iter().map(|chunk| members.holder(chunk.volume));
        holders.map(|node| node.unwrap().0).collect()
    }

    /// How many stripes have a chunk elsewhere than the placement says.
    async fn stripes_away_from_home(&self) -> usize {
        let mut placer = self.world.settings.placer(self.world.topology.clone()).unwrap();
        let is_away = |stripe: &&Found<Stripe>| {
            let home = placer.place(stripe.key.ordinal());
            !home.iter().map(|node| node.0).eq(self.holders(stripe))
        };
        self.stripes().await.iter().filter(is_away).count()
    }
}
