//! The archive keeps its copies, stays small, and shows up a catalogue that is behind it.

use std::{collections::BTreeSet, time::Duration};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_catalog::{
    Batch, Revision,
    records::{Hold, Stripe},
};
use reweave_control::{JobKind, Policy, archive::Recovery};
use reweave_volume::Identity;
use tokio::time::sleep;

use crate::{
    harness::{
        disk::{SimDisk, fault::DiskFault},
        objects::Objects,
        world::{ClusterShape, World},
    },
    seeds, simulate,
};

/// Longer than the coordinator waits for a node, and for a snapshot's turn.
const SETTLE: Duration = Duration::from_secs(45);

struct Story {
    world: World,
    objects: Objects,
    rng: SmallRng,
}

impl Story {
    async fn new(seed: u64) -> Self {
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

    async fn put(&mut self, count: usize) -> Vec<String> {
        let gateway = self.world.gateway("writer");
        let mut keys = Vec::new();
        for _ in 0..count {
            keys.push(self.objects.put(&gateway, 9000, &mut self.rng).await.unwrap());
        }
        keys
    }

    fn revision(&self) -> Revision {
        Revision(self.world.observer.network.lock().catalog.revision)
    }

    async fn commit_past(&self, revision: Revision) {
        let stripe = &self.objects.catalog.all::<Stripe>().await.unwrap()[0];
        let batch = Batch::default().put(&stripe.key, &stripe.record);
        while self.revision() <= revision {
            self.objects.catalog.commit(batch.clone()).await.unwrap();
        }
    }

    fn holders(&self) -> Vec<usize> {
        let nodes = 0..self.world.disks.len();
        nodes
            .filter(|&node| !self.world.disks[node].archive_files().is_empty())
            .collect()
    }

    fn any_holder(&mut self) -> usize {
        let holders = self.holders();
        holders[self.rng.random_range(0..holders.len())]
    }

    /// They have the same files, and are more of some stripe's volumes than it can lose.
    async fn check_holders(&self) {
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

    async fn is_held(&self) -> bool {
        self.objects.catalog.get::<Hold>(&()).await.unwrap().is_some()
    }

    /// The revision that a recovery of that timeline reaches.
    async fn recover(&mut self, timeline: Option<u64>) -> Revision {
        self.world.lose_catalogue();
        let nodes = 0..self.world.disks.len();
        let disks = nodes.flat_map(|node| self.world.node_config(node).disks).collect();
        let recovery = Recovery::from_disks(disks, timeline).await.unwrap();
        Revision(recovery.fill(&self.world.observer.catalog()).await.unwrap().revision)
    }
}

#[test]
fn it_is_repaired_scrubbed_and_drained_like_other_data() {
    for seed in seeds(0..5) {
        simulate(seed, move || async move {
            let mut story = Story::new(seed).await;
            story.check_holders().await;

            let before = story.holders();
            let rebooted = story.any_holder();
            story.world.cut_power(rebooted);
            sleep(Duration::from_secs(3)).await;
            story.world.end_faults().await;
            sleep(SETTLE).await;
            assert_eq!(story.holders(), before, "a reboot moved it");

            let replaced = story.any_holder();
            story.world.replace_disk(replaced);
            story.world.end_faults().await;
            sleep(SETTLE).await;
            story.check_holders().await;

            let rotten = story.any_holder();
            for name in story.world.disks[rotten].archive_files() {
                story.world.disks[rotten].corrupt_archive(&name, story.rng.random_range(0..1000));
            }
            story.world.run(JobKind::Scrub).await;
            sleep(SETTLE).await;
            story.check_holders().await;

            let drained = story.any_holder();
            if story
                .world
                .control
                .set_draining(&[story.world.name(drained)], true)
                .await
                .is_ok()
            {
                sleep(2 * SETTLE).await;
                assert!(!story.holders().contains(&drained));
                story.check_holders().await;
            }
        });
    }
}

#[test]
fn it_does_not_grow_with_the_number_of_commits() {
    simulate(0, || async {
        let mut story = Story::new(0).await;
        let mut sizes = Vec::new();
        for _ in 0..12 {
            for key in story.put(20).await {
                story.objects.delete(&key).await;
            }
            story.world.run(JobKind::Compact).await;
            sleep(SETTLE).await;
            sizes.push(story.world.control.archive().bytes);
        }
        let most = |sizes: &[u64]| *sizes.iter().max().unwrap();
        assert!(most(&sizes[6..]) < most(&sizes[..3]) * 2, "{sizes:?}");
    });
}

#[test]
fn a_catalogue_that_goes_back_in_time_is_held_and_the_lost_commits_can_be_recovered() {
    for seed in seeds(0..12) {
        simulate(seed, move || async move {
            let mut story = Story::new(seed).await;
            let earlier = story.revision();
            story.put(3).await;
            sleep(Duration::from_secs(5)).await;
            let latest = story.revision();

            let is_running = seed.is_multiple_of(2);
            if !is_running {
                story.world.coordinators.clear();
            }
            story.world.observer.network.lock().catalog.go_back_to(earlier);
            // Other commits may take the lost ones' revisions before anybody looks.
            if !seed.is_multiple_of(3) {
                story.commit_past(latest).await;
            }

            if seed % 12 >= 6 {
                story.world.observer.network.lock().catalog.forget_history();
            }

            if is_running {
                sleep(Duration::from_secs(10)).await;
                assert!(story.is_held().await);
                assert!(story.world.coordinators[0].is_finished(), "it went on with its caches");
            }
            story.world.replace_coordinator().await;
            sleep(SETTLE).await;
            assert!(story.is_held().await);
            assert_eq!(story.world.control.archive().problem, None);
            assert_eq!(story.recover(Some(1)).await, latest);
        });
    }
}

#[test]
fn holders_that_come_up_late_still_show_the_lost_commits() {
    simulate(1, || async {
        let mut story = Story::new(1).await;
        let earlier = story.revision();
        story.put(3).await;
        sleep(Duration::from_secs(5)).await;
        let latest = story.revision();

        story.world.coordinators.clear();
        for holder in story.holders() {
            story.world.cut_power(holder);
        }
        story.world.observer.network.lock().catalog.go_back_to(earlier);
        story.commit_past(latest).await;
        story.world.replace_coordinator().await;
        let policy = Policy {
            auto_repair: false,
            delete_grace: Duration::from_secs(600),
            ..story.world.control.policy()
        };
        story.world.control.set_policy(policy);
        sleep(2 * SETTLE).await;
        assert_eq!(story.world.control.archive().age_seconds, Some(0));
        assert!(!story.is_held().await);

        story.world.end_faults().await;
        sleep(Duration::from_secs(10)).await;
        assert!(story.is_held().await);
    });
}

#[test]
fn a_holder_that_turns_read_only_is_replaced_once() {
    simulate(0, || async {
        let mut story = Story::new(0).await;
        let stuck = story.any_holder();
        story.world.disks[stuck].set_fault(DiskFault::ReadOnly);
        story.commit_past(story.revision()).await;
        sleep(SETTLE).await;

        let files = |story: &Story| -> Vec<_> { story.world.disks.iter().map(SimDisk::archive_files).collect() };
        let before = files(&story);
        for _ in 0..100 {
            sleep(Duration::from_secs(1)).await;
            assert_eq!(story.world.control.archive().problem, None);
            assert_eq!(files(&story), before);
        }
    });
}

#[test]
fn no_restart_or_broken_feed_is_taken_for_a_loss_of_commits() {
    simulate(0, || async {
        let mut story = Story::new(0).await;
        for round in 0..8 {
            story.put(2).await;
            if round % 2 == 0 {
                story.world.observer.network.lock().catalog.forget_history();
            }
            if round % 4 < 2 {
                story.world.replace_coordinator().await;
            }
            sleep(Duration::from_secs(10)).await;
            assert_eq!(story.world.control.archive().problem, None);
        }
        assert!(!story.is_held().await);
        assert_eq!(story.revision(), story.recover(None).await);
    });
}

#[test]
fn a_catalogue_that_is_wiped_under_the_coordinator_does_not_wipe_the_archive() {
    simulate(0, || async {
        let mut story = Story::new(0).await;
        let latest = story.revision();
        story.world.dismiss_referee();
        let keys = story.world.observer.network.lock().catalog.entries.clone().into_keys();
        let wipe = Batch {
            checks: Vec::new(),
            writes: keys.map(|key| (key, None)).collect(),
        };
        story.objects.catalog.commit(wipe).await.unwrap();
        sleep(SETTLE).await;
        assert_eq!(story.recover(None).await, latest);
    });
}

#[test]
fn a_volume_that_comes_back_with_a_newer_archive_stops_the_deletes() {
    simulate(1, || async {
        let mut story = Story::new(1).await;
        let holders = story.holders();
        let stale: Vec<_> = holders.iter().map(|&node| story.world.disks[node].copy()).collect();
        story.put(3).await;
        sleep(Duration::from_secs(5)).await;

        // One holder is away, and the others are as they were before those commits.
        story.world.lose_catalogue();
        let away = story.world.disks[holders[0]].clone();
        for (&node, disk) in holders.iter().zip(stale) {
            story.world.disks[node] = disk;
        }
        story.world.replace_disk(holders[0]);
        story.recover(None).await;
        story.objects.catalog = story.world.observer.catalog();
        story.world.end_faults().await;
        story.world.replace_coordinator().await;
        sleep(Duration::from_secs(1)).await;
        assert!(!story.is_held().await);

        story.world.cut_power(holders[0]);
        story.world.disks[holders[0]] = away;
        story.world.end_faults().await;
        sleep(Duration::from_secs(10)).await;
        assert!(story.is_held().await);
    });
}
