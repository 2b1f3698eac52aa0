//! Backups at intervals.
//!
//! The newest must stay able to open every object in it. So a chunk that died after it is kept until the next.

use std::time::Duration;

use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Revision,
    records::{LastBackup, Time},
};
use reweave_types::RootKey;
use tokio::time::Instant;

use super::Place;
use crate::{Control, ControlError};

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

#[derive(Default)]
pub(crate) struct Backups {
    schedule: Mutex<Option<Schedule>>,
    progress: Mutex<(Progress, Option<Instant>)>,
}

impl Control {
    /// Call it before [`Control::run`], and again for any change.
    pub fn schedule_backups(&self, schedule: Option<Schedule>) {
        self.metrics
            .backup_interval
            .set(schedule.as_ref().map_or(0, |schedule| schedule.every.as_secs() as i64));
        *self.backups.schedule.lock() = schedule;
    }

    pub fn backup_progress(&self) -> Progress {
        self.backups.progress.lock().0.clone()
    }

    /// The last revision whose dead chunks no backup needs.
    pub(crate) fn backed_up(&self) -> Revision {
        let last = || self.backup_progress().last.map_or(0, |last| last.revision);
        Revision(if self.backups.schedule.lock().is_some() {
            last()
        } else {
            u64::MAX
        })
    }

    pub(crate) async fn back_up_if_due(&self) -> Result<(), ControlError> {
        let Some(schedule) = self.backups.schedule.lock().clone() else {
            return Ok(());
        };
        let last = self.catalog().get::<LastBackup>(&()).await?.map(|found| found.record);
        // A clock that was set back must not put the next one off.
        let fresh = |last: &LastBackup| u128::from(Time::now().0.abs_diff(last.time.0)) < schedule.every.as_millis();
        let resting = {
            let (progress, failed) = &mut *self.backups.progress.lock();
            progress.last.clone_from(&last);
            failed.is_some_and(|when| when.elapsed() < RETRY_AFTER.min(schedule.every))
        };
        self.metrics
            .backup_time
            .set(last.as_ref().map_or(0, |last| last.time.0 as i64 / 1000));
        // A catalogue that no node has joined may be about to be restored, and must not push out the backup for that.
        let unused = self.members().topology.nodes().len() == 0;
        if resting || unused || last.as_ref().is_some_and(fresh) {
            return Ok(());
        }
        self.backups.progress.lock().0.running = true;
        let outcome = self.back_up(&schedule).await;
        let failure = outcome.as_ref().err().map(ToString::to_string);
        let failed = failure.as_ref().map(|_| Instant::now());
        *self.backups.progress.lock() = (
            Progress {
                last: outcome.clone().ok().or(last),
                failure,
                running: false,
            },
            failed,
        );
        outcome.map(drop)
    }

    async fn back_up(&self, Schedule { folder, keep, root, .. }: &Schedule) -> Result<LastBackup, ControlError> {
        let folder = folder.clone()?;
        let (time, revision) = (Time::now(), self.catalog().revision().await?.0);
        let suffix = format!("-{}.backup", self.members().cluster.id);
        let moment = humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + Duration::from_millis(time.0));
        let name = format!("{}{suffix}", moment.to_string().replace([':', '-'], ""));
        if let Err(error) = folder
            .child(&name)
            .save(super::write(self.catalog().clone(), root)?, root)
            .await
        {
            let _ = folder.child(&name).delete().await;
            return Err(error);
        }
        let (last, recorded) = (
            LastBackup { name, time, revision },
            self.backup_progress().last.map(|last| last.name),
        );
        // Backups must not pile up while a full catalogue takes no commit, nor push out the one that chunks are kept for.
        let committed = self.ledger.commit(Batch::default().put(&(), &last)).await;
        let mut older = folder.list().await?;
        older.retain(|name| name.ends_with(&suffix) && *name != last.name);
        older.retain(|name| committed.is_ok() || Some(name) != recorded.as_ref());
        for name in older.iter().rev().skip(keep.saturating_sub(1)) {
            folder.child(name).delete().await?;
        }
        committed.map(|_| last)
    }
}
