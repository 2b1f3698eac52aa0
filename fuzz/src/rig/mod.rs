//! A real cluster in memory, on a simulated clock. Nothing here can open a socket or a file.
//!
//! A `cluster` starts from the `fixture`, on a `disk` for each node, a `store` and a `network`. An `activity` is some
//! work for it, and `s3` a client.

pub(crate) mod activity;
pub(crate) mod cluster;
pub(crate) mod disk;
pub(crate) mod fixture;
pub(crate) mod network;
pub(crate) mod s3;
pub(crate) mod store;

use std::time::Duration;

/// Longer than any chain of timeouts.
const FOR_EVER: Duration = Duration::from_secs(3600);

/// Runs `work`, with the same random numbers each time, and then ends the tasks that it started.
pub(crate) fn simulate<T>(work: impl Future<Output = T>) -> T {
    reweave_types::seed_thread(0);
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    let bounded = async { tokio::time::timeout(FOR_EVER, Box::pin(work)).await };
    runtime.block_on(bounded).expect("it waits for ever")
}
