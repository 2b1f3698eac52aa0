//! The control loop: every recurring task, and how often it runs.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use reweave_catalog::records::Time;
use tokio::time::sleep;

use super::parts::Parts;
use crate::{
    error::ControlError,
    failures::Task,
    job::{bring_home, run_jobs, start_scrub_if_due},
    manage::{ClusterHealth, issuers},
    reclaim::{Lifecycle, tidy_stripes},
    state::RevisionClock,
};

/// A quota is overshot by what other gateways take in this time.
const FOR_QUOTAS: Duration = Duration::from_millis(500);
const OFTEN: Duration = Duration::from_secs(2);
const NOW_AND_THEN: Duration = Duration::from_secs(10);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
/// However seldom a task runs, a pass that failed is made again this soon.
const RETRY_WITHIN: Duration = MINUTE;
/// The item that stands for a pass that failed as a whole.
const WHOLE_PASS: &str = "all of it";

/// Runs all tasks side by side, until one finds that the coordinator is deposed or must start afresh.
pub(super) async fn run(parts: &Parts) -> ControlError {
    let upload_clock = RevisionClock::new(parts.term.catalog());
    let discard_abandoned = || parts.garbage.discard_abandoned(&upload_clock);
    let tidy_stripes = || tidy_stripes(&parts.stripes, &parts.failures);
    let lifecycle = Lifecycle::new(&parts.term, &parts.failures, *parts.lifecycle_day.lock());
    let apply_lifecycle = || lifecycle.apply(Time::now());
    let rewind = async || match parts
        .rewinds
        .run(|| parts.failures.clear(Task::Rewind, WHOLE_PASS))
        .await? {};

    let scrub_every = parts.policy.get().scrub_every;
    let scrub_pause = scrub_every.map_or(HOUR, |every| every.clamp(OFTEN, HOUR));
    let start_scrub = || start_scrub_if_due(&parts.queue, &parts.policy);
    // A cluster that has only just come up has better things to do.
    let scrubs = sleep(scrub_pause).then(|()| repeat(parts, Task::StartScrubs, scrub_pause, start_scrub));

    let was_full = AtomicBool::new(false);
    let tasks = [
        repeat(parts, Task::WatchNodes, OFTEN, || watch(parts)),
        repeat(parts, Task::WatchRoom, OFTEN, || watch_room(parts, &was_full)),
        repeat(parts, Task::CheckVolumes, OFTEN, || parts.inventory.check_due()),
        repeat(parts, Task::CheckDamage, OFTEN, || parts.damage.check()),
        repeat(parts, Task::AdoptChunks, OFTEN, || parts.adopter.try_due()),
        repeat(parts, Task::ReviewLosses, OFTEN, || parts.losses.review_some()),
        run_jobs(&parts.jobs, &parts.queue, &parts.failures).boxed(),
        scrubs.boxed(),
        repeat(parts, Task::BringHome, NOW_AND_THEN, || {
            bring_home(&parts.jobs, &parts.queue)
        }),
        repeat(parts, Task::TidyStripes, OFTEN, tidy_stripes),
        repeat(parts, Task::DeleteChunks, OFTEN, || parts.dead_files.delete_due()),
        repeat(parts, Task::FindLeftovers, OFTEN, || parts.leftovers.count_due()),
        parts.live_bytes.follow().map(|never| match never {}).boxed(),
        repeat(parts, Task::CountBytes, OFTEN, || parts.live_bytes.count_some()),
        repeat(parts, Task::BackUp, OFTEN, || parts.backups.back_up_if_due()),
        parts.archive.run().boxed(),
        parts.relocation.run().boxed(),
        repeat(parts, Task::MendArchive, OFTEN, || parts.archive.keep_up()),
        repeat(parts, Task::CollectGarbage, OFTEN, || parts.garbage.collect()),
        repeat(parts, Task::CollectUploads, MINUTE, discard_abandoned),
        repeat(parts, Task::ApplyLifecycle, lifecycle.pause(), apply_lifecycle),
        repeat(parts, Task::Rewind, OFTEN, rewind),
        repeat(parts, Task::RaiseFormat, OFTEN, || parts.format.raise_when_ready()),
        repeat(parts, Task::SealKeys, OFTEN, || parts.sealer.reseal_all()),
        parts.usage.follow().map(|never| match never {}).boxed(),
        repeat(parts, Task::CountUsage, FOR_QUOTAS, || parts.usage.publish()),
        repeat(parts, Task::RefreshIssuers, MINUTE, || {
            issuers::refresh_all(&parts.term, &parts.failures)
        }),
    ];
    let mut tasks = FuturesUnordered::from_iter(tasks);
    tasks.next().await.unwrap_or(ControlError::Deposed)
}

/// Runs `pass` again and again, whatever fails, until the coordinator is deposed.
fn repeat<'a, F>(
    parts: &'a Parts,
    task: Task,
    pause: Duration,
    pass: impl Fn() -> F + Send + 'a,
) -> BoxFuture<'a, ControlError>
where
    F: Future<Output = Result<(), ControlError>> + Send + 'a,
{
    Box::pin(async move {
        loop {
            match pass().await {
                Err(ControlError::Deposed) => return ControlError::Deposed,
                Err(error) => {
                    tracing::warn!("{task} failed: {error}");
                    parts.failures.record(task, WHOLE_PASS, error);
                    sleep(pause.min(RETRY_WITHIN)).await;
                }
                Ok(()) => {
                    parts.failures.clear(task, WHOLE_PASS);
                    sleep(pause).await;
                }
            }
        }
    })
}

async fn watch_room(parts: &Parts, was_full: &AtomicBool) -> Result<(), ControlError> {
    parts.fullness.look().await?;
    let is_full = parts.fullness.is_full();
    if was_full.swap(is_full, Ordering::Relaxed) && !is_full {
        // Gateways may have deleted pages themselves meanwhile.
        parts.live_bytes.pages_maybe_deleted();
    }
    parts.term.claim_if_possible().await
}

/// Sets the gauges even if it cannot look, so that they do not go on showing a healthy cluster.
async fn watch(parts: &Parts) -> Result<(), ControlError> {
    let observed = parts.monitor.observe().await;
    let health = parts.monitor.health();
    let mut status = parts.reporter.status(&health);
    if observed.is_err() {
        status.health = ClusterHealth::Unavailable;
    }
    let overview = parts.reporter.overview(status);
    parts.gauges.publish_full(parts.fullness.is_full());
    parts.gauges.publish(&health.members.topology, &overview);
    observed.map(drop)
}
