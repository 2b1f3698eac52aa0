//! Volumes that fail for a moment, and come back. The archive must not go on avoiding them.

use std::time::Duration;

use tokio::time::sleep;

use super::story::Story;
use crate::{
    harness::{disk::fault::DiskFault, network::EVERYONE},
    seeds, simulate,
};

/// To notice that they are back, and to write.
const CATCH_UP: Duration = Duration::from_secs(8);

#[test]
fn a_holder_that_has_restarted_is_written_to_at_once() {
    for seed in seeds(0..3) {
        simulate(seed, move || async move {
            let mut story = Story::new(seed).await;
            let holder = story.any_holder();
            // A pod that has gone turns no call away: it is just silent.
            let name = story.world.name(holder);
            story.world.observer.network.lock().cut(EVERYONE, &name);
            story.commit_past(story.revision()).await;
            sleep(Duration::from_secs(6)).await;
            story.world.cut_power(holder);
            story.world.end_faults().await;
            sleep(CATCH_UP).await;

            let before = story.world.disks[holder].archive_files();
            story.commit_past(story.revision()).await;
            sleep(Duration::from_secs(2)).await;
            let after = story.world.disks[holder].archive_files();
            assert!(after.iter().any(|name| !before.contains(name)));
        });
    }
}

#[test]
fn it_goes_on_at_once_when_every_volume_has_lately_failed() {
    for seed in seeds(0..3) {
        simulate(seed, move || async move {
            let mut story = Story::new(seed).await;
            for disk in &story.world.disks {
                disk.set_fault(DiskFault::ReadOnly);
            }
            story.commit_past(story.revision()).await;
            sleep(Duration::from_secs(10)).await;
            story.world.end_faults().await;

            story.commit_past(story.revision()).await;
            let promised = story.revision();
            sleep(CATCH_UP).await;
            assert!(story.recover(None).await >= promised);
        });
    }
}
