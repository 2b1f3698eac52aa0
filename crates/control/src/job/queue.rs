//! The jobs that exist, in memory and in the catalogue.

use std::{collections::BTreeMap, sync::Arc};

use futures::StreamExt;
use parking_lot::Mutex;
use reweave_catalog::{Batch, Catalog, CatalogError, Found, Record, Span, Table};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::{Job, JobKind, JobSpec, Phase, Report, throttle::Throttle};
use crate::{Control, ControlError, health::Health};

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
pub(super) type Handle = Arc<Mutex<Job>>;

pub(crate) struct Jobs {
    /// Oldest first.
    all: Mutex<Vec<Handle>>,
    /// Held while a job's record is written, so that a deleted job is not saved again.
    writing: tokio::sync::Mutex<()>,
    pub(super) changed: Notify,
    pub(super) throttle: Throttle,
    /// Two jobs that did any of these at once would each do all of it.
    pub(super) levelling: tokio::sync::Mutex<()>,
    pub(super) compacting: tokio::sync::Mutex<()>,
    pub(super) salvaging: tokio::sync::Mutex<()>,
}

impl Jobs {
    pub(crate) async fn load(catalog: &Catalog) -> Result<Self, CatalogError> {
        let mut all = BTreeMap::new();
        let parse = |found: Found<Stored>| match serde_json::from_str::<Job>(&found.0) {
            Ok(job) => Ok((found.revision, job)),
            Err(error) => Err(CatalogError::Unreadable(format!("job {}: {error}", found.key))),
        };
        let mut records = catalog.scan::<Stored>(Span::all::<Stored>().narrow());
        while let Some(record) = records.next().await {
            match record.and_then(parse) {
                Ok((revision, job)) => drop(all.insert(revision, Arc::new(Mutex::new(job)))),
                // A job finds its work by looking, so another can do the same.
                Err(error @ CatalogError::Unreadable(_)) => tracing::error!("going on without a job: {error}"),
                Err(error) => return Err(error),
            }
        }
        let all = Mutex::new(all.into_values().collect());
        let (writing, changed, throttle, levelling, compacting, salvaging) = Default::default();
        Ok(Self {
            all,
            writing,
            changed,
            throttle,
            levelling,
            compacting,
            salvaging,
        })
    }

    pub(super) fn handles(&self) -> Vec<Handle> {
        self.all.lock().clone()
    }

    fn find(&self, name: &str) -> Option<Handle> {
        self.handles().into_iter().find(|job| job.lock().name == name)
    }
}

fn snapshot(handle: &Handle) -> Job {
    let mut job = handle.lock().clone();
    job.report.derive();
    job
}

fn validate(name: &str, spec: &JobSpec, health: &Health) -> Result<(), String> {
    if name.is_empty()
        || name.len() > 320
        || !name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    {
        return Err("a job's name is 1 to 320 letters, digits, dots, dashes and underscores".into());
    }
    let topology = &health.members.topology;
    if let Some(unknown) = spec
        .nodes
        .iter()
        .chain(&spec.to)
        .find(|node| topology.find(node).is_none())
    {
        return Err(format!(
            "there is no node {unknown:?}; `reweave status` lists the nodes"
        ));
    }
    if let Some(to) = spec
        .to
        .as_ref()
        .filter(|to| topology.find(to).is_some_and(|node| health.answers[node.0].is_none()))
    {
        return Err(format!(
            "node {to} is down, so it cannot take the chunks; start it, or choose another"
        ));
    }
    if matches!(spec.kind, JobKind::Scrub | JobKind::Compact) && (spec.to.is_some() || spec.dry_run) {
        return Err(format!("a {} job has no target and no dry run", spec.kind));
    }
    if spec.recode && spec.kind != JobKind::Compact {
        return Err("only a compaction can change stripes' code".into());
    }
    if spec.kind == JobKind::Drain && (spec.method.is_some() || spec.to.is_some()) {
        return Err("a drain takes no method or target".into());
    }
    if !matches!(spec.kind, JobKind::Repair | JobKind::Drain) && (spec.method.is_some() || !spec.nodes.is_empty()) {
        return Err(format!("a {} job takes no nodes or method", spec.kind));
    }
    Ok(())
}

impl Control {
    pub fn jobs(&self) -> Vec<Job> {
        self.jobs.handles().iter().map(snapshot).collect()
    }

    pub fn job(&self, name: &str) -> Result<Job, ControlError> {
        self.jobs
            .find(name)
            .as_ref()
            .map(snapshot)
            .ok_or_else(|| ControlError::NotFound(format!("there is no job {name:?}")))
    }

    /// Starts a job, or changes the limit or the suspension of the one with this name.
    pub async fn submit(&self, name: &str, spec: JobSpec) -> Result<Job, ControlError> {
        if spec.limit.is_some_and(|limit| limit.0 == 0) {
            return Err(ControlError::Invalid(
                "a limit must be above zero; suspend the job to stop it".into(),
            ));
        }
        if self.jobs.find(name).is_none() {
            validate(name, &spec, &*self.observe().await?).map_err(ControlError::Invalid)?;
            if spec.kind == JobKind::Drain && !spec.dry_run && !spec.automatic {
                self.set_draining(&spec.nodes, true).await?;
            }
        }
        let _turn = self.jobs.writing.lock().await;
        let handle = match self.jobs.find(name) {
            Some(handle) => {
                let old = snapshot(&handle);
                let (limit, suspend, owner) = (spec.limit, spec.suspend, spec.owner.clone());
                if (JobSpec {
                    limit,
                    suspend,
                    owner,
                    ..old.spec.clone()
                }) != spec
                {
                    return Err(ControlError::Invalid(format!(
                        "job {name} exists, and only its limit and suspension can change"
                    )));
                }
                if old.spec != spec {
                    self.store(&Job {
                        spec: spec.clone(),
                        ..old
                    })
                    .await?;
                    handle.lock().spec = spec;
                }
                handle
            }
            None => {
                if self.jobs().iter().filter(|job| !job.report.phase.has_ended()).count() >= MAX_UNFINISHED {
                    return Err(ControlError::Invalid(format!(
                        "{MAX_UNFINISHED} jobs are unfinished; wait for one, or cancel one"
                    )));
                }
                let phase = if spec.suspend { Phase::Suspended } else { Phase::Pending };
                let job = Job {
                    name: name.into(),
                    spec,
                    report: Report {
                        phase,
                        ..Report::default()
                    },
                };
                self.store(&job).await?;
                let handle = Arc::new(Mutex::new(job));
                self.jobs.all.lock().push(handle.clone());
                handle
            }
        };
        self.jobs.changed.notify_one();
        Ok(snapshot(&handle))
    }

    /// Stops the job and forgets it. What it has committed stays, and what it had under way is discarded.
    pub async fn cancel(&self, name: &str) -> Result<(), ControlError> {
        let _turn = self.jobs.writing.lock().await;
        self.job(name)?;
        self.ledger
            .commit(Batch::default().delete::<Stored>(&name.into()))
            .await?;
        self.jobs.all.lock().retain(|job| job.lock().name != name);
        self.jobs.changed.notify_one();
        Ok(())
    }

    async fn store(&self, job: &Job) -> Result<(), ControlError> {
        let json = serde_json::to_string(job).map_err(|error| ControlError::Invalid(error.to_string()))?;
        self.ledger
            .commit(Batch::default().put(&job.name, &Stored(json)))
            .await
            .map(drop)
    }

    /// Saves the job's progress, unless it has been cancelled.
    pub(super) async fn save(&self, handle: &Handle) -> Result<(), ControlError> {
        let _turn = self.jobs.writing.lock().await;
        let exists = self.jobs.handles().iter().any(|other| Arc::ptr_eq(other, handle));
        if exists {
            self.store(&snapshot(handle)).await
        } else {
            Ok(())
        }
    }

    pub(super) async fn forget_old_jobs(&self) -> Result<(), ControlError> {
        // The last automatic scrub is kept, because its name says that this period's is done.
        let jobs = self.jobs();
        let scrub = jobs
            .iter()
            .rfind(|job| job.spec.automatic && job.spec.kind == JobKind::Scrub);
        for job in jobs
            .iter()
            .rev()
            .filter(|job| job.report.phase.has_ended() && Some(*job) != scrub)
            .skip(KEEP_FINISHED)
        {
            self.cancel(&job.name).await?;
        }
        Ok(())
    }
}
