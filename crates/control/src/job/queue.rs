//! The jobs that exist, in memory and in the catalogue.

use std::{collections::BTreeMap, sync::Arc};

use futures::StreamExt;
use parking_lot::Mutex;
use reweave_catalog::{Batch, CatalogError, Found, Record, Span, Table};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::{
    detailed::DetailedJob,
    model::{Job, JobKind, JobSpec, Phase, Report},
    validate::validate,
};
use crate::{error::ControlError, state::Monitor, term::Term};

const MAX_UNFINISHED: usize = 64;
const KEEP_FINISHED: usize = 64;

/// A [`Job`] as JSON, so that it can gain fields without a migration.
#[derive(Serialize, Deserialize)]
struct Stored(String);

impl Record for Stored {
    const TABLE: Table = Table::Job;
    type Key = String;
}

/// A job as its runner and its watchers share it.
pub(super) type Handle = Arc<Mutex<DetailedJob>>;

pub(crate) struct Queue {
    term: Term,
    monitor: Arc<Monitor>,
    /// Oldest first.
    jobs: Mutex<Vec<Handle>>,
    /// Held while a job's record is written, so that a deleted job is not saved again.
    writing: tokio::sync::Mutex<()>,
    changed: Notify,
}

impl Queue {
    pub(crate) async fn load(term: &Term, monitor: &Arc<Monitor>) -> Result<Self, CatalogError> {
        let parse = |found: Found<Stored>| match serde_json::from_str::<DetailedJob>(&found.0) {
            Ok(job) if job.is_plausible() => Ok((found.revision, job)),
            Ok(_) => Err(CatalogError::Unreadable(format!(
                "job {}: its counts are impossible",
                found.key
            ))),
            Err(error) => Err(CatalogError::Unreadable(format!("job {}: {error}", found.key))),
        };
        let mut by_revision = BTreeMap::new();
        let mut records = term.catalog().scan::<Stored>(Span::all::<Stored>().narrow());
        while let Some(record) = records.next().await {
            match record.and_then(parse) {
                Ok((revision, job)) => {
                    by_revision.insert(revision, Arc::new(Mutex::new(job)));
                }
                // A job finds its work by looking, so another can do the same.
                Err(error @ CatalogError::Unreadable(_)) => tracing::error!("going on without a job: {error}"),
                Err(error) => return Err(error),
            }
        }
        Ok(Self {
            term: term.clone(),
            monitor: monitor.clone(),
            jobs: Mutex::new(by_revision.into_values().collect()),
            writing: tokio::sync::Mutex::default(),
            changed: Notify::new(),
        })
    }

    pub(super) fn handles(&self) -> Vec<Handle> {
        self.jobs.lock().clone()
    }

    fn find(&self, name: &str) -> Option<Handle> {
        self.handles().into_iter().find(|job| job.lock().name == name)
    }

    pub(crate) fn all(&self) -> Vec<Job> {
        self.in_detail().into_iter().map(|detailed| detailed.job).collect()
    }

    pub(crate) fn in_detail(&self) -> Vec<DetailedJob> {
        self.handles().iter().map(snapshot).collect()
    }

    pub(crate) fn unfinished(&self) -> Vec<Job> {
        let mut jobs = self.all();
        jobs.retain(|job| !job.report.phase.has_ended());
        jobs
    }

    pub(crate) fn get(&self, name: &str) -> Result<DetailedJob, ControlError> {
        match self.find(name) {
            Some(handle) => Ok(snapshot(&handle)),
            None => Err(ControlError::NotFound(format!("there is no job {name:?}"))),
        }
    }

    /// Returns once a job has been put or removed.
    pub(super) async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Checks a request ahead of [`Self::put`], against the cluster as it is now. True if the job is new.
    pub(crate) async fn admit(&self, name: &str, spec: &JobSpec) -> Result<bool, ControlError> {
        if spec.limit.is_some_and(|limit| limit.0 == 0) {
            return Err(ControlError::Invalid(
                "a limit must be above zero; suspend the job to stop it".into(),
            ));
        }
        if self.find(name).is_some() {
            return Ok(false);
        }
        let health = self.monitor.observe().await?;
        validate(name, spec, &health).map_err(ControlError::Invalid)?;
        Ok(true)
    }

    /// Adds a job that has been admitted, or changes the one with this name.
    pub(crate) async fn put(&self, name: &str, spec: JobSpec) -> Result<DetailedJob, ControlError> {
        let _turn = self.writing.lock().await;
        let handle = match self.find(name) {
            Some(handle) => {
                self.change(&handle, spec).await?;
                handle
            }
            None => self.add(name, spec).await?,
        };
        self.changed.notify_one();
        Ok(snapshot(&handle))
    }

    async fn add(&self, name: &str, spec: JobSpec) -> Result<Handle, ControlError> {
        if self.unfinished().len() >= MAX_UNFINISHED {
            return Err(ControlError::Invalid(format!(
                "{MAX_UNFINISHED} jobs are unfinished; wait for one, or cancel one"
            )));
        }
        let phase = if spec.suspend { Phase::Suspended } else { Phase::Pending };
        let report = Report {
            phase,
            ..Report::default()
        };
        let job = DetailedJob::from(Job {
            name: name.into(),
            spec,
            report,
        });
        self.store(&job).await?;

        let handle = Arc::new(Mutex::new(job));
        self.jobs.lock().push(handle.clone());
        Ok(handle)
    }

    async fn change(&self, handle: &Handle, spec: JobSpec) -> Result<(), ControlError> {
        let mut job = snapshot(handle);
        if job.spec == spec {
            return Ok(());
        }
        job.spec.limit = spec.limit;
        job.spec.suspend = spec.suspend;
        job.spec.owner.clone_from(&spec.owner);
        if job.spec != spec {
            return Err(ControlError::Invalid(format!(
                "job {} exists, and only its limit and suspension can change",
                job.name
            )));
        }
        self.store(&job).await?;
        handle.lock().spec = spec;
        Ok(())
    }

    /// The runner then stops the job.
    pub(crate) async fn remove(&self, name: &str) -> Result<(), ControlError> {
        let _turn = self.writing.lock().await;
        self.get(name)?;
        self.term
            .commit(Batch::default().delete::<Stored>(&name.into()))
            .await?;
        self.jobs.lock().retain(|job| job.lock().name != name);
        self.changed.notify_one();
        Ok(())
    }

    /// Saves the job's progress, unless it has been cancelled.
    pub(super) async fn save(&self, handle: &Handle) -> Result<(), ControlError> {
        let _turn = self.writing.lock().await;
        let exists = self.handles().iter().any(|other| Arc::ptr_eq(other, handle));
        if exists {
            self.store(&snapshot(handle)).await?;
        }
        Ok(())
    }

    async fn store(&self, job: &DetailedJob) -> Result<(), ControlError> {
        let json = serde_json::to_string(job).map_err(|error| ControlError::Invalid(error.to_string()))?;
        self.term.commit(Batch::default().put(&job.name, &Stored(json))).await?;
        Ok(())
    }

    pub(super) async fn remove_old(&self) -> Result<(), ControlError> {
        let jobs = self.all();
        // The last automatic scrub is kept, because its name says that this period's is done.
        let last_scrub = jobs
            .iter()
            .rfind(|job| job.spec.automatic && job.spec.kind == JobKind::Scrub);
        let may_go = |job: &&Job| job.report.phase.has_ended() && Some(*job) != last_scrub;
        for job in jobs.iter().rev().filter(may_go).skip(KEEP_FINISHED) {
            self.remove(&job.name).await?;
        }
        Ok(())
    }
}

fn snapshot(handle: &Handle) -> DetailedJob {
    let mut job = handle.lock().clone();
    job.report.derive();
    job
}
