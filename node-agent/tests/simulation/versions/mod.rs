//! Versions and locks, held to a `model` through a storm, a compaction, a repair, a rewind and a lost catalogue.

mod client;
mod model;
mod owner;
mod races;

use std::time::Duration;

use futures::future::join_all;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_catalog::{
    Span,
    records::{NamePage, Signpost, StoredObject, Stripe, Time},
};
use reweave_control::{JobKind, Phase, RewindSpec, archive::Recovery};
use tokio::time::sleep;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use self::{
    client::Client,
    owner::{KEYS, Owner, Tally},
};
use crate::{
    harness::{clients::GATEWAYS, faults, s3, shape::ClusterShape, usage, world::World},
    seeds, simulate,
};

const OWNERS: usize = 3;

fn serve(world: &World) -> [AbortOnDropHandle<()>; 2] {
    GATEWAYS.map(|name| s3::serve(&world.observer.named(name)))
}

struct Story {
    world: World,
    rng: SmallRng,
    owners: Vec<Owner>,
    gateways: Vec<AbortOnDropHandle<()>>,
}

impl Story {
    async fn new(seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let ClusterShape { code, racks } = ClusterShape::for_seed(seed);
        let world = World::without_last_node(code, racks).await;
        let gateways = serve(&world).into();
        let mut owners = Vec::new();
        for number in 0..OWNERS {
            let bucket = format!("owner{number}");
            let client = Client {
                host: world.observer.named(&bucket),
                bucket,
                rng: SmallRng::seed_from_u64(rng.random()),
            };
            owners.push(Owner::new(client).await);
        }
        Self {
            world,
            rng,
            owners,
            gateways,
        }
    }

    async fn work_during(&mut self, event: impl AsyncFnOnce(&mut World, &mut SmallRng)) {
        let stop = CancellationToken::new();
        let work = self.owners.iter_mut().map(async |owner| {
            while !stop.is_cancelled() {
                owner.step().await;
            }
        });
        let event = async {
            event(&mut self.world, &mut self.rng).await;
            stop.cancel();
        };
        tokio::join!(biased; join_all(work), event);
    }

    async fn check(&mut self) {
        join_all(self.owners.iter_mut().map(Owner::check_all)).await;
        usage::check(&self.world).await;
    }

    /// Versions are dated by the real clock, which must tell those before from those after.
    fn mark_moment(&mut self) -> Time {
        self.owners.iter_mut().for_each(|owner| owner.model.mark_moment());
        let moment = Time::now();
        std::thread::sleep(Duration::from_millis(2));
        moment
    }

    /// Each may be taken up by another coordinator.
    async fn rewind(&mut self, to: Time) {
        for owner in &mut self.owners {
            owner.enable_versioning().await;
            let name = owner.client.bucket.clone();
            let mut spec = RewindSpec::default();
            spec.bucket.clone_from(&name);
            spec.to = to.to_string();
            self.world.control.start_rewind(&name, spec).await.unwrap();
            if self.rng.random() {
                sleep(Duration::from_millis(self.rng.random_range(0..30))).await;
                self.world.replace_coordinator().await;
            }
            while !self.world.control.rewind(&name).await.unwrap().phase.has_ended() {
                sleep(Duration::from_millis(100)).await;
            }
            let rewind = self.world.control.rewind(&name).await.unwrap();
            assert_eq!(rewind.phase, Phase::Succeeded, "{rewind:?}");

            let listing = owner.client.listing().await;
            for key in KEYS {
                let wanted = owner.model.rewound(key);
                let id = listing.iter().find(|entry| entry.key == key).map(|entry| &entry.id);
                let is_new = id != owner.model.versions(key).first().map(|latest| &latest.id);
                // The same bytes may have had another ETag.
                if is_new || wanted != owner.model.current(key) {
                    owner.model.write(key, id.unwrap(), wanted);
                    owner.tally.rewound_keys += 1;
                }
            }
        }
    }

    async fn recover_from_disks(&mut self) {
        sleep(Duration::from_secs(45)).await;
        self.gateways.clear();
        let world = &mut self.world;
        world.lose_catalogue();
        let disks = (0..world.disks.len()).flat_map(|node| world.node_config(node).disks);
        let recovery = Recovery::from_disks(disks.collect(), None).await.unwrap();
        recovery.fill(&world.observer.catalog()).await.unwrap();
        world.recall_referee();
        world.end_faults().await;
        world.replace_coordinator().await;
        world.control.keep_catalog().await.unwrap();

        self.gateways = serve(world).into();
        for Owner { client, .. } in &mut self.owners {
            client.host = world.observer.named(&client.bucket);
        }
    }

    async fn delete_all_and_expect_nothing_left(&mut self) {
        for owner in &mut self.owners {
            for key in KEYS {
                while let Some(version) = owner.model.versions(key).last().cloned() {
                    if version.is_held {
                        owner.flip_hold(key, &version).await;
                    } else {
                        owner.remove(key, &version).await;
                    }
                }
            }
            let client = &mut owner.client;
            assert_eq!(client.insist(&client.request("DELETE", "")).await.status, 204);
        }

        let catalog = self.world.observer.catalog();
        for span in [Span::all::<StoredObject>(), Span::all::<Signpost>()] {
            assert_eq!(catalog.store().range(&span, 1).await.unwrap(), []);
        }
        for _ in 0..20 {
            self.world.run(JobKind::Compact).await;
            sleep(Duration::from_secs(20)).await;
            let stripes = catalog.all::<Stripe>().await.unwrap();
            if stripes.iter().all(|stripe| stripe.blocks == 0) {
                return assert!(catalog.all::<NamePage>().await.unwrap().is_empty());
            }
        }
        panic!("{:?} stay", catalog.all::<Stripe>().await);
    }
}

async fn run(seed: u64) -> Vec<Tally> {
    let mut story = Story::new(seed).await;
    story
        .work_during(async |_, _| sleep(Duration::from_secs(5)).await)
        .await;
    let moment = story.mark_moment();

    story.work_during(faults::storm).await;
    story.world.end_drains().await;
    story.world.settle().await;
    let compact = async |world: &mut World, _: &mut SmallRng| drop(world.run(JobKind::Compact).await);
    story.work_during(compact).await;
    story.check().await;

    story.rewind(moment).await;
    story
        .world
        .replace_disk(story.rng.random_range(0..story.world.disks.len()));
    story.world.end_faults().await;
    story.world.settle().await;
    story.recover_from_disks().await;
    story.check().await;

    story.delete_all_and_expect_nothing_left().await;
    story.owners.iter().map(|owner| owner.tally).collect()
}

#[test]
fn every_version_is_as_the_model_has_it_and_deleting_them_frees_all_space() {
    let tallies = Vec::from_iter(seeds(0..6).flat_map(|seed| simulate(seed, move || run(seed))));
    let sum = |count: fn(&Tally) -> usize| tallies.iter().map(count).sum::<usize>();
    let counts = [
        ("writes", sum(|tally| tally.writes)),
        ("removals", sum(|tally| tally.removals)),
        ("refused by locks", sum(|tally| tally.refused_by_locks)),
        ("in doubt", sum(|tally| tally.in_doubt)),
        ("rewound keys", sum(|tally| tally.rewound_keys)),
    ];
    println!("{counts:?}");
    // A few seeds that are replayed need not meet every case.
    assert!(tallies.len() < 6 * OWNERS || counts.iter().all(|&(_, count)| count > 0));
}
