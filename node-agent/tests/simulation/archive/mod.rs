//! The archive keeps its copies, stays small, and shows up a catalogue that is behind it.

mod limit;
mod outages;
mod story;

use std::time::Duration;

use rand::RngExt;
use reweave_catalog::{Batch, Span, records::Hold};
use reweave_control::{JobKind, Policy};
use tokio::time::sleep;

use self::story::{SETTLE, Story};
use crate::{
    harness::disk::{SimDisk, fault::DiskFault},
    seeds, simulate,
};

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

#[test]
fn a_hold_that_cannot_be_read_does_not_stop_its_repair() {
    simulate(0, || async {
        let mut story = Story::new(0).await;
        let mut damage = Batch::default();
        damage.writes.push((Span::all::<Hold>().start, Some(vec![0xff])));
        story.objects.catalog.commit(damage).await.unwrap();
        // Small files of the journal become due for removal.
        for _ in 0..40 {
            story.put(1).await;
            sleep(Duration::from_secs(1)).await;
        }

        let replaced = story.any_holder();
        story.world.replace_disk(replaced);
        story.world.end_faults().await;
        sleep(SETTLE).await;
        story.check_holders().await;
    });
}
