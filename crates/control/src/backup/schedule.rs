//! Backups at intervals.
//!
//! The newest must stay able to open every object in it. So a chunk that died after it is kept until the next.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Revision,
    records::{LastBackup, Time},
};
use reweave_types::RootKey;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{
    format::write,
    place::{EXTENSION, Place, timestamp},
    prune::prune,
};
use crate::{
    error::ControlError,
    metrics::Metrics,
    state::{Monitor, read_hold},
    term::Term,
};

const RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Schedule {
    /// One that cannot be used fails each backup, and so still holds dead chunks back.
    pub folder: Result<Place, ControlError>,
    pub every: Duration,
    /// How many of this cluster's backups stay in the folder.
    pub keep: usize,
    pub root: RootKey,
}

#[derive(Clone, Debug, Default)]
pub struct Progress {
    pub last: Option<LastBackup>,
    /// Why the last try failed, if it did.
    pub failure: Option<String>,
    pub running: bool,
}

/// How the scheduled backups are doing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct BackupStatus {
    pub every_seconds: u64,
    /// The name of the newest, if one has succeeded.
    pub last: Option<String>,
    /// Since that one began.
    pub age_seconds: Option<u64>,
    /// Why the last try failed, if it did.
    pub failure: Option<String>,
}

pub(crate) struct Backups {
    term: Term,
    monitor: Arc<Monitor>,
    metrics: Arc<Metrics>,
    schedule: Mutex<Option<Schedule>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    progress: Progress,
    /// When the last try failed, if it did.
    failed_at: Option<Instant>,
    /// Something waits for a backup that has this commit.
    wanted: u64,
    /// A whole backup whose record the catalogue did not take.
    unrecorded: Option<LastBackup>,
}

impl Backups {
    pub(crate) fn new(term: &Term, monitor: &Arc<Monitor>, metrics: &Arc<Metrics>) -> Self {
        Self {
            term: term.clone(),
            monitor: monitor.clone(),
            metrics: metrics.clone(),
            schedule: Mutex::default(),
            state: Mutex::default(),
        }
    }

    pub(crate) fn set_schedule(&self, schedule: Option<Schedule>) {
        let seconds = schedule.as_ref().map_or(0, |schedule| schedule.every.as_secs());
        self.metrics.backup_interval.set(seconds as i64);
        *self.schedule.lock() = schedule;
    }

    pub(crate) fn progress(&self) -> Progress {
        self.state.lock().progress.clone()
    }

    /// `None` if there is no schedule.
    pub(crate) fn status(&self) -> Option<BackupStatus> {
        let every = self.schedule.lock().as_ref()?.every;
        let Progress { last, failure, .. } = self.progress();
        Some(BackupStatus {
            every_seconds: every.as_secs(),
            age_seconds: last
                .as_ref()
                .map(|last| Time::now().0.saturating_sub(last.time.0) / 1000),
            last: last.map(|last| last.name),
            failure,
        })
    }

    /// The last revision whose dead chunks no backup needs.
    pub(crate) fn backed_up(&self) -> Revision {
        if self.schedule.lock().is_none() {
            return Revision(u64::MAX);
        }
        Revision(self.progress().last.map_or(0, |last| last.revision))
    }

    /// Has the next backup made at once, unless the last one has this commit.
    pub(crate) fn hurry(&self, Revision(revision): Revision) {
        let mut state = self.state.lock();
        state.wanted = state.wanted.max(revision);
    }

    pub(crate) async fn back_up_if_due(&self) -> Result<(), ControlError> {
        let Some(schedule) = self.schedule.lock().clone() else {
            return Ok(());
        };
        let last = self.term.catalog().get::<LastBackup>(&()).await?;
        let last = last.map(|found| found.record);
        self.state.lock().progress.last.clone_from(&last);
        let last_seconds = last.as_ref().map_or(0, |last| last.time.0 as i64 / 1000);
        self.metrics.backup_time.set(last_seconds);
        if !self.is_due(&schedule, last.as_ref()) {
            return Ok(());
        }

        self.state.lock().progress.running = true;
        // While a full catalogue takes no record, a new backup at each try would soon push out all the older ones.
        let unrecorded = self.state.lock().unrecorded.clone();
        let outcome = match unrecorded.filter(|made| self.is_enough(&schedule, made)) {
            Some(made) => self.record(made).await,
            None => self.back_up(&schedule).await,
        };

        let mut state = self.state.lock();
        state.failed_at = outcome.is_err().then(Instant::now);
        state.progress = Progress {
            last: outcome.clone().ok().or(last),
            failure: outcome.as_ref().err().map(ToString::to_string),
            running: false,
        };
        outcome.map(drop)
    }

    fn is_due(&self, schedule: &Schedule, last: Option<&LastBackup>) -> bool {
        let failed_at = self.state.lock().failed_at;
        let has_just_failed = failed_at.is_some_and(|when| when.elapsed() < RETRY_AFTER.min(schedule.every));
        // A catalogue that no node has joined may be about to be restored, and must not push out the backup for that.
        let is_unused = self.monitor.health().members.topology.nodes().len() == 0;
        let is_enough = last.is_some_and(|last| self.is_enough(schedule, last));
        !(has_just_failed || is_unused || is_enough)
    }

    fn is_enough(&self, schedule: &Schedule, backup: &LastBackup) -> bool {
        // A clock that was set back must not put the next one off.
        let is_fresh = u128::from(Time::now().0.abs_diff(backup.time.0)) < schedule.every.as_millis();
        is_fresh && backup.revision >= self.state.lock().wanted
    }

    async fn record(&self, made: LastBackup) -> Result<LastBackup, ControlError> {
        let committed = self.term.commit(Batch::default().put(&(), &made)).await;
        self.state.lock().unrecorded = committed.is_err().then(|| made.clone());
        committed.map(|_| made)
    }

    async fn back_up(&self, Schedule { folder, keep, root, .. }: &Schedule) -> Result<LastBackup, ControlError> {
        let folder = folder.clone()?;
        let catalog = self.term.catalog();
        let time = Time::now();
        let Revision(revision) = catalog.revision().await?;
        let suffix = format!("-{}{EXTENSION}", self.monitor.health().members.cluster.id);
        let name = format!("{}{suffix}", timestamp(time));

        let place = folder.child(&name);
        if let Err(error) = place.save(write(catalog.clone(), root)?, root).await {
            let _ = place.delete().await;
            return Err(error);
        }

        let last = LastBackup { name, time, revision };
        let recorded = self.progress().last.map(|last| last.name);
        let committed = self.record(last.clone()).await;
        // The next coordinator may count on a backup that this one has not heard of.
        if matches!(committed, Err(ControlError::Deposed)) {
            return committed;
        }

        // Backups must not pile up while a full catalogue takes no commit, nor push out the one that chunks are kept for.
        let mut older = folder.list().await.unwrap_or_else(|error| {
            tracing::warn!("old backups stay: {error}");
            Vec::new()
        });
        older.retain(|name| name.ends_with(&suffix) && *name != last.name);
        older.retain(|name| committed.is_ok() || Some(name) != recorded.as_ref());
        if let Ok(hold) = read_hold(catalog).await {
            prune(&folder, older, keep.saturating_sub(1), hold.as_ref()).await;
        }
        committed
    }
}
