//! Keeps a task running for each job that should run, and starts jobs unaided.

use std::{sync::Arc, time::Duration};

use reweave_catalog::CatalogError;
use reweave_types::VolumeId;
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{JobKind, JobSpec, Phase, board::Handle, compact, goal, level::Loads, mend, scrub};
use crate::{Control, ControlError, health::Health, setbacks::Task};

const MAX_RUNNING: usize = 4;
const TICK: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(5);
/// An automatic job that failed or was cancelled is not repeated sooner than this, while the cluster looks the same.
const RETRY_AFTER: Duration = Duration::from_secs(600);

/// Enough of the cluster's state to tell whether another try could end differently.
#[derive(PartialEq)]
struct Outlook {
    chunks: usize,
    working: Vec<VolumeId>,
}

#[derive(Default)]
struct Automatic {
    /// The job that was last started.
    job: Option<String>,
    looked: Option<Instant>,
    /// Looking for work takes only a small part of the time, however many stripes there are.
    rests_until: Option<Instant>,
    left: Option<(Outlook, Instant)>,
}

impl Control {
    pub(crate) async fn run_jobs(&self) -> ControlError {
        let mut running: Vec<(Handle, AbortOnDropHandle<()>)> = Vec::new();
        let mut automatic = [JobKind::Repair, JobKind::Drain, JobKind::Rebalance, JobKind::Compact]
            .map(|kind| (kind, Automatic::default()));
        loop {
            let handles = self.jobs.handles();
            let wanted = |handle: &Handle| {
                let job = &mut *handle.lock();
                if job.spec.suspend && !job.report.phase.has_ended() {
                    (job.report.phase, job.report.bytes_per_second) = (Phase::Suspended, 0);
                }
                !job.spec.suspend && handles.iter().any(|other| Arc::ptr_eq(other, handle))
            };
            running.retain(|(handle, task)| wanted(handle) && !task.is_finished());
            for handle in handles
                .iter()
                .filter(|handle| wanted(handle) && !handle.lock().report.phase.has_ended())
            {
                // Jobs that people started must not keep the cluster from mending itself.
                let room = running.len() < MAX_RUNNING || handle.lock().spec.automatic;
                if room && !running.iter().any(|(other, _)| Arc::ptr_eq(other, handle)) {
                    running.push((
                        handle.clone(),
                        AbortOnDropHandle::new(tokio::spawn(self.clone().drive(handle.clone()))),
                    ));
                }
            }
            for (kind, state) in &mut automatic {
                match self.start_unaided(*kind, state).await {
                    Err(ControlError::Deposed) => return ControlError::Deposed,
                    Err(error) => tracing::warn!("cannot start a {kind} job: {error}"),
                    Ok(()) => {}
                }
            }
            let _ = timeout(TICK, self.jobs.changed.notified()).await;
        }
    }

    async fn start_unaided(&self, kind: JobKind, state: &mut Automatic) -> Result<(), ControlError> {
        let (policy, health) = (self.policy(), self.health());
        let unfinished = |kind| {
            self.jobs()
                .iter()
                .any(|job| job.spec.automatic && job.spec.kind == kind && !job.report.phase.has_ended())
        };
        // A job that someone asked for keeps its own limit, and its own count.
        let asked = || {
            self.jobs()
                .iter()
                .any(|job| job.spec.kind == kind && !job.report.phase.has_ended())
        };
        if unfinished(kind)
            || (kind != JobKind::Repair && (asked() || state.rests_until > Some(Instant::now())))
            || unfinished(JobKind::Repair)
            || (!policy.auto_repair && kind != JobKind::Drain)
            || state.looked.replace(health.seen) == Some(health.seen)
        {
            return Ok(());
        }
        let spec = JobSpec {
            kind,
            automatic: true,
            ..JobSpec::default()
        };
        let (began, outlook) = (Instant::now(), self.outlook(&health, &spec));
        state.rests_until = Some(began + 50 * began.elapsed());
        if outlook.chunks == 0 {
            (state.job, state.left) = (None, None);
            self.setbacks.clear(Task::RunJobs, &kind.to_string());
        } else if state
            .job
            .take()
            .is_some_and(|name| !self.job(&name).is_ok_and(|job| job.report.phase == Phase::Succeeded))
        {
            state.left = Some((outlook, Instant::now()));
        } else if state
            .left
            .as_ref()
            .is_none_or(|(left, when)| *left != outlook || when.elapsed() >= RETRY_AFTER)
        {
            tracing::info!("starting a {kind} job");
            state.job = Some(
                self.submit(&format!("auto-{kind}-{:08x}", reweave_types::random::<u32>()), spec)
                    .await?
                    .name,
            );
            state.left = None;
        }
        Ok(())
    }

    /// Starts the scrub of the present period, unless it has been started or another is still going.
    pub(crate) async fn scrub_if_due(&self) -> Result<(), ControlError> {
        let Some(period) = self.policy().scrub_every.filter(|every| !every.is_zero()) else {
            return Ok(());
        };
        let name = format!(
            "auto-scrub-{}",
            u128::from(reweave_catalog::records::Time::now().0) / period.as_millis().max(1)
        );
        if !self
            .jobs()
            .iter()
            .any(|job| job.name == name || (job.spec.kind == JobKind::Scrub && !job.report.phase.has_ended()))
        {
            self.submit(
                &name,
                JobSpec {
                    kind: JobKind::Scrub,
                    automatic: true,
                    ..JobSpec::default()
                },
            )
            .await?;
        }
        Ok(())
    }

    fn outlook(&self, health: &Health, spec: &JobSpec) -> Outlook {
        let mut goal = goal::Goal::new(spec, health, self.policy());
        let wanted = self
            .stripes_in_use()
            .iter()
            .map(|stripe| goal.wanted(stripe.key, stripe, false).len())
            .sum();
        let chunks = match (spec.kind, wanted) {
            (JobKind::Compact, _) => compact::run::wanted(self, self.counted(), health, spec).len(),
            (JobKind::Rebalance, 0) => Some(Loads::new(health, self.ledger.all()))
                .filter(|loads| loads.is_due(&self.policy()))
                .map_or(0, |loads| {
                    loads.moves(&goal::site(health, spec, |_| true), |_| true, 1).len()
                }),
            _ => wanted,
        };
        Outlook {
            chunks,
            working: health
                .volumes
                .keys()
                .copied()
                .filter(|&volume| health.is_up(volume))
                .collect(),
        }
    }

    /// Runs a job to its end, through any outage of the catalogue.
    async fn drive(self, handle: Handle) {
        handle.lock().report.phase = Phase::Running;
        let (began, before) = (Instant::now(), handle.lock().report.seconds);
        let clock = || handle.lock().report.seconds = before + began.elapsed().as_secs_f64();
        let work = async {
            loop {
                let kind = handle.lock().spec.kind;
                let ended = match kind {
                    JobKind::Scrub => scrub::run(&self, &handle).await,
                    JobKind::Compact => compact::run::run(&self, &handle).await,
                    _ => mend::run(&self, &handle).await,
                };
                match ended {
                    // Waiting would not mend that record, and would hold up every job behind this one.
                    Err(ControlError::Catalog(CatalogError::Unreadable(_))) => return ended,
                    Err(ControlError::Catalog(error)) => tracing::warn!("a job is waiting: {error}"),
                    Err(ControlError::Deposed) => std::future::pending().await,
                    ended => return ended,
                }
                tokio::time::sleep(2 * TICK).await;
            }
        };
        let follow = async {
            let (mut saved, mut last) = (Instant::now(), handle.lock().report.bytes);
            loop {
                tokio::time::sleep(TICK).await;
                clock();
                {
                    let report = &mut handle.lock().report;
                    let rate = report.bytes.saturating_sub(std::mem::replace(&mut last, report.bytes));
                    report.bytes_per_second = if report.bytes_per_second == 0 {
                        rate
                    } else {
                        (report.bytes_per_second + rate) / 2
                    };
                }
                if saved.elapsed() >= SAVE_EVERY && self.save(&handle).await.is_ok() {
                    saved = Instant::now();
                }
            }
        };
        let ended = tokio::select! { biased; ended = work => ended, never = follow => never };
        clock();
        let (phase, message) = ended.map_or_else(
            |error| (Phase::Failed, error.to_string()),
            |()| (Phase::Succeeded, String::new()),
        );
        {
            let job = &mut *handle.lock();
            tracing::info!(
                "job {} ended: {phase} after {} chunks. {message}",
                job.name,
                job.report.chunks
            );
            // Nobody waits for a job that started unaided.
            let kind = job.spec.kind.to_string();
            match phase {
                Phase::Failed if job.spec.automatic => drop(self.setbacks.record(Task::RunJobs, &kind, &message)),
                Phase::Succeeded if !job.spec.dry_run => self.setbacks.clear(Task::RunJobs, &kind),
                _ => {}
            }
            (job.report.phase, job.report.message) = (phase, message);
        }
        self.metrics
            .jobs
            .with_label_values(&[handle.lock().spec.kind.to_string(), phase.to_string()])
            .inc();
        // If this is lost, the next coordinator runs the job again and finds nothing left to do.
        let _ = self.save(&handle).await.and(self.forget_old_jobs().await);
    }
}
