//! Background work beside a slow node, with no client to find it out first.

use std::time::Duration;

use rand::{SeedableRng, rngs::SmallRng};
use reweave_control::{JobKind, JobSpec, Phase};
use reweave_volume::BLOCK;
use tokio::time::sleep;

use super::Story;
use crate::{
    harness::{
        disk::{SimDisk, names::index_of},
        limps::Limp,
        objects::Objects,
        world::World,
    },
    simulate,
};

const SICK: usize = 4;
const DELAY: Duration = Duration::from_millis(900);

async fn beside_a_slow_node() -> Story {
    let story = Story::start(&[4; 4]).await;
    Limp::SlowLink(DELAY).start(&story.world, SICK);
    story
}

async fn until_named(story: &Story) {
    sleep(Duration::from_secs(15)).await;
    assert_eq!(story.named_as_slow(), [story.world.name(SICK)].into());
}

#[test]
fn a_repair_neither_reads_from_a_slow_node_nor_writes_to_it() {
    simulate(0, || async {
        let mut story = beside_a_slow_node().await;
        until_named(&story).await;
        let sick = story.world.disks[SICK].clone();
        let read_before = sick.read_bytes();
        let chunks_before = sick.chunks();
        for lost in [5, 9] {
            story.world.cut_power(lost);
        }
        let report = story.world.run(JobKind::Repair).await;
        assert!(report.phase == Phase::Succeeded && report.chunks > 0, "{report:?}");
        // The job checks each file's header.
        assert_eq!(sick.read_bytes(), read_before + chunks_before.len() * BLOCK);
        assert_eq!(sick.chunks(), chunks_before);
    });
}

#[test]
fn a_repair_leaves_a_helper_that_turns_slow_under_it() {
    let seconds = |limp: Option<Limp>| {
        simulate(0, move || async move {
            let mut world = World::with_all_nodes("rs-6-3", &[4; 4], 256).await;
            let mut objects = Objects::new(&world).await;
            let rng = &mut SmallRng::seed_from_u64(0);
            objects.put(&world.gateway("gateway0"), 6_000_000, rng).await.unwrap();
            let has_chunk = |index| {
                let has_it = |disk: &SimDisk| disk.chunks().iter().any(|name| index_of(name) == index);
                world.disks.iter().position(has_it).unwrap()
            };
            let [lost, helper] = [0, 1].map(has_chunk);
            world.cut_power(lost);
            limp.inspect(|limp| limp.start(&world, helper));
            let spec = JobSpec {
                limit: Some("200kB/s".parse().unwrap()),
                ..JobSpec::default()
            };
            let report = world.run_spec(spec).await;
            assert_eq!(report.phase, Phase::Succeeded);
            report.seconds
        })
    };
    let calm = seconds(None);
    let slowed = seconds(Some(Limp::SlowLink(Duration::from_millis(1400))));
    assert!(slowed < calm + 30.0, "{slowed} s, and {calm} s in calm");
}

#[test]
fn a_scrub_leaves_a_slow_node_to_the_last() {
    simulate(0, || async {
        let story = beside_a_slow_node().await;
        until_named(&story).await;
        let chunks = 9 * story.stripes().await.len() as u64;
        let on_sick = story.world.disks[SICK].chunks().len() as u64;
        assert!(on_sick > 1);

        let spec = JobSpec {
            kind: JobKind::Scrub,
            ..JobSpec::default()
        };
        story.world.control.submit("scrub", spec).await.unwrap();
        let report = || story.world.control.job("scrub").unwrap().report;
        sleep(DELAY).await;
        assert_eq!(report().chunks, chunks - on_sick);
        sleep(Duration::from_secs(60)).await;
        assert_eq!((report().phase, report().chunks), (Phase::Succeeded, chunks));
    });
}
