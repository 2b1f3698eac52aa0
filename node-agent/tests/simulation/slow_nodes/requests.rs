//! Reads and writes beside slow nodes.

use std::{collections::BTreeSet, time::Duration};

use futures::future::join_all;
use reweave_catalog::records::{Detour, Stripe};
use reweave_control::JobKind;
use reweave_volume::{BLOCK, PAYLOAD};
use tokio::time::sleep;

use super::{OBJECT_BYTES, Story};
use crate::{
    harness::{disk::SimDisk, limps::Limp, world::World},
    simulate,
};

const MS: Duration = Duration::from_millis(1);
const RACKS: [usize; 4] = [3; 4];

fn mean(latencies: &[Duration]) -> Duration {
    latencies.iter().sum::<Duration>() / latencies.len() as u32
}

fn longest(latencies: &[Duration]) -> Duration {
    latencies.iter().copied().max().unwrap()
}

async fn go_around_and_come_back(limp: Limp, sick: &[usize]) {
    let mut story = Story::start(&RACKS).await;
    let calm = story.requests(40).await;
    assert_eq!(story.hedges(), 0.0);

    sick.iter().for_each(|&node| limp.start(&story.world, node));
    let first = story.requests(50).await;
    let later = story.requests(100).await;
    for (calm, first, later) in [
        (&calm.reads, &first.reads, &later.reads),
        (&calm.writes, &first.writes, &later.writes),
    ] {
        assert!(longest(first) < 500 * MS, "{limp:?}: {first:?}");
        assert!(
            mean(later) < mean(calm) * 3 / 2,
            "{limp:?}: {calm:?}, and then {later:?}"
        );
    }
    // One that is frozen is down.
    if !matches!(limp, Limp::Frozen) {
        let names = sick.iter().map(|&node| story.world.name(node));
        assert_eq!(story.named_as_slow(), names.collect(), "{limp:?}");
    }
    assert!(story.stripes_away_from_home().await > 0);

    story.world.end_faults().await;
    sleep(Duration::from_secs(40)).await;
    assert!(story.named_as_slow().is_empty());
    let last = story.stripes().await.last().unwrap().key;
    story.requests(64).await;
    let stripes = story.stripes().await;
    let new = stripes.iter().filter(|stripe| stripe.key > last);
    let in_use: BTreeSet<usize> = new.flat_map(|stripe| story.holders(stripe)).collect();
    assert!(sick.iter().all(|node| in_use.contains(node)), "{limp:?}");

    sleep(Duration::from_secs(80)).await;
    assert!(story.objects.catalog.all::<Detour>().await.unwrap().is_empty());
    // Those chunks may have been rebuilt elsewhere.
    if !matches!(limp, Limp::Frozen) {
        assert_eq!(story.stripes_away_from_home().await, 0, "{limp:?}");
    }
    assert!(story.objects.unreadable(&story.world).await.is_empty());
}

#[test]
fn requests_go_around_slow_nodes_which_are_named_and_later_used_again() {
    for (limp, sick) in [
        (Limp::Stopped, &[4, 6][..]),
        (Limp::Frozen, &[4, 6]),
        (Limp::SlowDisk(100 * MS), &[4]),
        (Limp::LossyLink, &[4]),
    ] {
        simulate(0, move || go_around_and_come_back(limp, sick));
    }
}

#[test]
fn a_node_is_not_blamed_for_the_address_that_it_has_left() {
    for limp in [Limp::Frozen, Limp::Stopped] {
        simulate(0, move || async move {
            let mut story = Story::start(&RACKS).await;
            limp.start(&story.world, 4);
            story.requests(50).await;

            story.world.cut_power(4);
            Limp::Frozen.start(&story.world, 4);
            story.world.boot_at(4, "elsewhere".into()).await;
            sleep(Duration::from_secs(40)).await;
            assert_eq!(story.named_as_slow(), BTreeSet::new(), "{limp:?}");
        });
    }
}

#[test]
fn a_write_waits_for_a_slow_node_rather_than_be_less_safe() {
    simulate(0, || async {
        let mut story = Story::start(&[3; 3]).await;
        Limp::SlowDisk(100 * MS).start(&story.world, 4);
        let latencies = story.requests(40).await;
        assert!(mean(&latencies.reads[20..]) < 20 * MS && mean(&latencies.writes) > 100 * MS);
        assert_eq!(story.stripes_away_from_home().await, 0);
    });
}

#[test]
fn when_every_disk_is_slow_nothing_is_hedged_and_nobody_is_blamed() {
    simulate(0, || async {
        let mut story = Story::start(&RACKS).await;
        story.requests(20).await;
        (0..12).for_each(|node| Limp::SlowDisk(200 * MS).start(&story.world, node));
        for _ in 0..10 {
            story.requests(4).await;
            assert!(story.named_as_slow().is_empty());
        }
        assert_eq!(story.hedges(), 0.0);
    });
}

#[test]
fn a_slow_catalogue_casts_no_doubt_on_any_node() {
    simulate(0, || async {
        let story = Story::start(&RACKS).await;
        story.world.observer.network.lock().slow_catalog_down(100 * MS);
        let write_after = async |pause| {
            let mut writer = story.gateway.write(1000).await.unwrap();
            writer.write(&[7; 1000]).await.unwrap();
            sleep(pause).await;
            writer.finish().await.unwrap();
        };
        // The second row is still being synced when the first one's commit begins.
        for _ in 0..40 {
            join_all([MS, 2 * MS].map(write_after)).await;
        }
        let families = story.metrics.gather();
        let mut labels = families
            .iter()
            .flat_map(|family| family.get_metric())
            .flat_map(|series| series.get_label());
        assert!(labels.all(|label| label.value() != "probe"));
    });
}

#[test]
fn a_gateway_whose_own_link_drops_packets_has_no_other_node_named() {
    (0..2).for_each(|seed| {
        simulate(seed, || async {
            let mut story = Story::start(&RACKS).await;
            Limp::LossyLink.start(&story.world, 0);
            for _ in 0..20 {
                story.requests(5).await;
                let named = story.named_as_slow();
                assert!(named.iter().all(|node| *node == story.world.name(0)), "{named:?}");
            }
        })
    });
}

#[test]
fn the_row_that_a_write_left_behind_is_counted_and_reclaimed() {
    simulate(0, || async {
        let mut story = Story::start(&RACKS).await;
        let open = story.stripes().await.pop().unwrap();
        Limp::SlowDisk(2000 * MS).start(&story.world, story.holders(&open)[0]);
        assert!(story.put(OBJECT_BYTES).await < 500 * MS);
        story.world.end_faults().await;

        sleep(Duration::from_secs(3)).await;
        let loser = story.objects.catalog.get::<Stripe>(&open.key).await.unwrap().unwrap();
        assert_eq!((loser.blocks, &loser.writer), (open.blocks + 1, &None));

        story.world.wait_until_idle().await;
        story.world.run(JobKind::Compact).await;
        story.world.wait_until_idle().await;
        let blocks: u32 = story.stripes().await.iter().map(|stripe| stripe.blocks).sum();
        assert_eq!(blocks as usize, story.objects.stored.len());
    });
}

#[test]
fn a_busy_gateway_uses_more_disks_than_a_stripe_has_and_compaction_merges_its_stripes() {
    simulate(0, || async {
        let world = World::with_all_nodes("rs-6-3", &RACKS, 4096).await;
        let gateway = world.gateway("gateway0");
        let bytes = vec![7; 64 * 6 * PAYLOAD];
        let upload = async || {
            let mut writer = gateway.write(bytes.len() as u64).await.unwrap();
            writer.write(&bytes).await.unwrap();
            let written = writer.finish().await.unwrap();
            world.observer.catalog().commit(written.claim()).await.unwrap().unwrap();
            written.only_extent().unwrap().stripe
        };
        (0..12).for_each(|node| Limp::SlowDisk(20 * MS).start(&world, node));
        let stripes = BTreeSet::from_iter(join_all((0..12).map(|_| upload())).await);
        let disks = world.disks.iter().filter(|disk| !disk.chunks().is_empty());
        assert!(stripes.len() == 2 && disks.count() > 9, "{stripes:?}");

        // The coordinator leaves both open.
        sleep(Duration::from_secs(10)).await;
        let stripes = world.observer.catalog().all::<Stripe>().await.unwrap();
        assert!(stripes.iter().all(|stripe| stripe.writer.is_some()));

        drop(gateway);
        world.wait_until_idle().await;
        world.run(JobKind::Compact).await;
        assert_eq!(world.observer.catalog().all::<Stripe>().await.unwrap().len(), 1);
    });
}

#[test]
fn with_a_node_or_a_rack_down_a_row_is_read_from_the_disks_once() {
    for down in [4..5, 3..6] {
        simulate(0, move || async move {
            let mut story = Story::start(&RACKS).await;
            story.world.coordinators.clear();
            down.for_each(|node| story.world.cut_power(node));
            // The first reads find out who is down.
            story.objects.unreadable_through(&story.gateway).await;

            let read_bytes = |story: &Story| story.world.disks.iter().map(SimDisk::read_bytes).sum::<usize>();
            let before = read_bytes(&story);
            assert!(story.objects.unreadable_through(&story.gateway).await.is_empty());
            assert_eq!(read_bytes(&story) - before, story.objects.stored.len() * 6 * BLOCK);
        });
    }
}
