//! Under a limit on the uplinks, the archive's files go in no bursts.

use std::{collections::BTreeMap, time::Duration};

use reweave_catalog::Batch;
use reweave_control::Policy;
use reweave_types::Rate;
use tokio::time::sleep;

use super::story::{SETTLE, Story};
use crate::{harness::coordinator, simulate};

const LIMIT: usize = 3_000_000;
const RECORDS: usize = 4;
const RECORD_BYTES: usize = 500_000;
const WINDOWS_PER_SECOND: usize = 10;

/// The bytes between the coordinator and the nodes, in each window until all has settled.
async fn traffic(story: &Story) -> Vec<usize> {
    let name = coordinator::name(0);
    let network = &story.world.observer.network;
    let mut windows = Vec::new();
    for _ in 0..SETTLE.as_secs() as usize * WINDOWS_PER_SECOND {
        network.lock().sent = Some(BTreeMap::new());
        sleep(Duration::from_secs(1) / WINDOWS_PER_SECOND as u32).await;
        let mut sent = network.lock().sent.take().unwrap();
        sent.retain(|(from, to), _| *from == name || *to == name);
        windows.push(sent.values().sum());
    }
    windows
}

fn check_even(windows: &[usize], files: usize) {
    let total: usize = windows.iter().sum();
    assert!(total >= files * RECORDS * RECORD_BYTES, "only {total} bytes moved");
    let fastest = windows.iter().max().unwrap() * WINDOWS_PER_SECOND;
    assert!(fastest < LIMIT * 5 / 4, "{fastest} bytes a second, in {windows:?}");
}

#[test]
fn snapshots_and_new_copies_keep_to_it() {
    simulate(0, || async {
        let mut story = Story::new(0).await;
        story.world.control.set_policy(Policy {
            uplink_limit: Some(Rate(LIMIT as u64)),
            ..story.world.control.policy()
        });

        // These make a snapshot due. The journal goes at full speed, so the count starts once it has them.
        story.world.dismiss_referee();
        for number in 0..RECORDS {
            let mut filler = Batch::default();
            filler
                .writes
                .push((vec![0xf0, number as u8], Some(vec![7; RECORD_BYTES])));
            story.objects.catalog.commit(filler).await.unwrap();
        }
        let holders = story.holders().len();
        while story.world.control.archive().bytes < (holders * RECORDS * RECORD_BYTES) as u64 {
            sleep(Duration::from_millis(10)).await;
        }
        check_even(&traffic(&story).await, holders);

        // Each file is read once and written once.
        let replaced = story.any_holder();
        story.world.replace_disk(replaced);
        story.world.end_faults().await;
        check_even(&traffic(&story).await, 2);
        story.check_holders().await;
    });
}
