//! Items of background work that fail. Each is tried again later and shown meanwhile, and its queue goes on without it.

use std::{
    collections::BTreeMap,
    fmt::Display,
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use parking_lot::Mutex;
use reweave_catalog::CatalogError;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::error::ControlError;

/// An item is left alone for as long as it has been failing, within these bounds.
const MIN_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// A task's items past this many are not remembered, and so are tried in every pass.
const MAX_ITEMS: usize = 16_384;
const LOGGED_PER_PASS: usize = 10;

/// A queue of background work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Task {
    WatchNodes,
    WatchRoom,
    CheckVolumes,
    CheckDamage,
    AdoptChunks,
    ReviewLosses,
    RunJobs,
    StartScrubs,
    BringHome,
    TidyStripes,
    DeleteChunks,
    FindLeftovers,
    CountBytes,
    BackUp,
    MendArchive,
    CollectGarbage,
    CollectUploads,
    ApplyLifecycle,
    Rewind,
    RaiseFormat,
    SealKeys,
    CountUsage,
    RefreshIssuers,
}

/// The items of one background task that keep failing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stalled {
    pub task: String,
    pub items: u64,
    /// Which item has been failing longest, and why.
    pub cause: String,
    /// For how long that one has.
    pub seconds: u64,
}

struct Failure {
    cause: String,
    since: Instant,
    retry_at: Instant,
    /// When a pass last came upon the item.
    last_seen: Instant,
}

/// For each task, its failing items by name.
#[derive(Default)]
pub(crate) struct Failures(Mutex<BTreeMap<Task, BTreeMap<String, Failure>>>);

impl Failures {
    /// True if the item was not failing before.
    pub(crate) fn record(&self, task: Task, item: &str, cause: impl Display) -> bool {
        let mut all = self.0.lock();
        let items = all.entry(task).or_default();
        let now = Instant::now();
        let earlier = items.get(item).map(|failure| failure.since);
        if earlier.is_some() || items.len() < MAX_ITEMS {
            let since = earlier.unwrap_or(now);
            let retry_at = now + (now - since).clamp(MIN_BACKOFF, MAX_BACKOFF);
            let failure = Failure {
                cause: cause.to_string(),
                since,
                retry_at,
                last_seen: now,
            };
            items.insert(item.to_owned(), failure);
        }
        earlier.is_none()
    }

    pub(crate) fn clear(&self, task: Task, item: &str) {
        self.0.lock().entry(task).or_default().remove(item);
    }

    /// Whether the item keeps failing, or so many do that it may.
    pub(crate) fn may_be_failing(&self, task: Task, item: &str) -> bool {
        self.0
            .lock()
            .get(&task)
            .is_some_and(|items| items.contains_key(item) || items.len() >= MAX_ITEMS)
    }

    pub(crate) fn pass(&self, task: Task) -> Pass<'_> {
        Pass {
            failures: self,
            task,
            began: Instant::now(),
            logged: AtomicUsize::new(0),
        }
    }

    pub(crate) fn summary(&self) -> Vec<Stalled> {
        let summarise = |(task, items): (&Task, &BTreeMap<String, Failure>)| {
            let (item, oldest) = items.iter().min_by_key(|(_, failure)| failure.since)?;
            Some(Stalled {
                task: task.to_string(),
                items: items.len() as u64,
                cause: format!("{item}: {}", oldest.cause),
                seconds: oldest.since.elapsed().as_secs(),
            })
        };
        self.0.lock().iter().filter_map(summarise).collect()
    }
}

/// One run through a task's queue.
pub(crate) struct Pass<'a> {
    failures: &'a Failures,
    task: Task,
    began: Instant,
    logged: AtomicUsize,
}

impl Pass<'_> {
    /// Does the work, unless it has failed lately. It fails only for a cause that no other item could get past.
    pub(crate) async fn attempt(
        &self,
        item: String,
        work: impl Future<Output = Result<(), ControlError>>,
    ) -> Result<(), ControlError> {
        if self.is_backing_off(&item) {
            return Ok(());
        }
        match work.await {
            Ok(()) => self.failures.clear(self.task, &item),
            Err(error) if error.stops_everything() => return Err(error),
            Err(error) => self.fail(&item, error),
        }
        Ok(())
    }

    /// Passes over a record that cannot be read.
    pub(crate) fn readable<T>(&self, record: Result<T, CatalogError>) -> Result<Option<T>, ControlError> {
        match record {
            Err(CatalogError::Unreadable(which)) => {
                self.fail(&which, "the record cannot be read");
                Ok(None)
            }
            record => Ok(Some(record?)),
        }
    }

    /// Forgets the items that have left the queue. Call it only after going through all of that.
    pub(crate) fn end(&self) {
        let mut all = self.failures.0.lock();
        let items = all.entry(self.task).or_default();
        items.retain(|_, failure| failure.last_seen >= self.began);
    }

    fn is_backing_off(&self, item: &str) -> bool {
        let mut all = self.failures.0.lock();
        let Some(failure) = all.entry(self.task).or_default().get_mut(item) else {
            return false;
        };
        failure.last_seen = Instant::now();
        failure.last_seen < failure.retry_at
    }

    fn fail(&self, item: &str, cause: impl Display) {
        let is_new = self.failures.record(self.task, item, &cause);
        if is_new && self.logged.fetch_add(1, Ordering::Relaxed) < LOGGED_PER_PASS {
            tracing::warn!("{} goes on without {item}: {cause}", self.task);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_item_that_fails_rests_is_shown_and_is_forgotten_once_it_has_left_the_queue() {
        let failures = Failures::default();
        let tries = AtomicUsize::new(0);
        let work = || async {
            tries.fetch_add(1, Ordering::Relaxed);
            Err(ControlError::Invalid("it is stuck".into()))
        };
        for _ in 0..600 {
            let pass = failures.pass(Task::DeleteChunks);
            pass.attempt("a file".into(), work()).await.unwrap();
            pass.end();
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        assert_eq!(tries.load(Ordering::Relaxed), 16);
        let shown = Stalled {
            task: "delete-chunks".into(),
            items: 1,
            cause: "a file: it is stuck".into(),
            seconds: 600,
        };
        failures.pass(Task::CountBytes).end();
        assert_eq!(failures.summary(), [shown]);
        failures.pass(Task::DeleteChunks).end();
        assert_eq!(failures.summary(), []);
    }

    #[test]
    fn a_task_with_very_many_failures_hides_no_others() {
        let failures = Failures::default();
        for item in 0..2 * MAX_ITEMS {
            failures.record(Task::DeleteChunks, &item.to_string(), "it is read-only");
        }
        failures.record(Task::BackUp, "a backup", "it is refused");
        let counts: Vec<u64> = failures.summary().iter().map(|stalled| stalled.items).collect();
        assert_eq!(counts, [MAX_ITEMS as u64, 1]);
        assert!(failures.may_be_failing(Task::DeleteChunks, &MAX_ITEMS.to_string()));
        assert!(!failures.may_be_failing(Task::BackUp, "another"));
    }
}
