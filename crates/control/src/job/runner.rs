//! Keeps a task running for each job that should run.

use std::{convert::Infallible, sync::Arc, time::Duration};

use reweave_catalog::CatalogError;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    automatic::Starter,
    compact,
    context::JobContext,
    model::{JobKind, Phase},
    queue::{Handle, Queue},
    release, repair, scrub,
};
use crate::{
    error::ControlError,
    failures::{Failures, Task},
};

const MAX_RUNNING: usize = 4;
const TICK: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(5);

/// Dropping it stops the job.
struct Running {
    job: Handle,
    task: AbortOnDropHandle<()>,
}

#[derive(Clone)]
struct Runner {
    context: Arc<JobContext>,
    queue: Arc<Queue>,
    failures: Arc<Failures>,
}

/// Runs the queue's jobs, and starts automatic ones, until the coordinator is deposed.
pub(crate) async fn run_jobs(context: &Arc<JobContext>, queue: &Arc<Queue>, failures: &Arc<Failures>) -> ControlError {
    let runner = Runner {
        context: context.clone(),
        queue: queue.clone(),
        failures: failures.clone(),
    };
    let mut running = Vec::new();
    let mut starters = [JobKind::Repair, JobKind::Drain, JobKind::Rebalance, JobKind::Compact].map(Starter::new);
    loop {
        runner.stop_and_start(&mut running);
        for starter in &mut starters {
            match starter.start_if_needed(context, queue, failures).await {
                Err(ControlError::Deposed) => return ControlError::Deposed,
                Err(error) => tracing::warn!("cannot start a {} job: {error}", starter.kind),
                Ok(()) => {}
            }
        }
        let _ = timeout(TICK, queue.changed()).await;
    }
}

/// Whether the job is to be suspended. If so, its report is made to show that.
fn apply_suspension(handle: &Handle) -> bool {
    let mut job = handle.lock();
    if job.spec.suspend && !job.report.phase.has_ended() {
        job.report.phase = Phase::Suspended;
        job.report.bytes_per_second = 0;
    }
    job.spec.suspend
}

impl Runner {
    /// Stops the jobs that were suspended or cancelled, and starts those that wait, as far as there is room.
    fn stop_and_start(&self, running: &mut Vec<Running>) {
        let queued = self.queue.handles();
        running.retain(|Running { job, task }| {
            let is_suspended = apply_suspension(job);
            let is_queued = queued.iter().any(|other| Arc::ptr_eq(other, job));
            !is_suspended && is_queued && !task.is_finished()
        });

        for job in queued {
            let is_suspended = apply_suspension(&job);
            if is_suspended || job.lock().report.phase.has_ended() {
                continue;
            }
            // Jobs that people started must not keep the cluster from repairing itself. One that waits takes no room.
            let working = running
                .iter()
                .filter(|other| other.job.lock().report.message.is_empty());
            let has_room = working.count() < MAX_RUNNING || job.lock().spec.automatic;
            let is_running = running.iter().any(|other| Arc::ptr_eq(&other.job, &job));
            if has_room && !is_running {
                let task = AbortOnDropHandle::new(tokio::spawn(self.clone().run(job.clone())));
                running.push(Running { job, task });
            }
        }
    }

    async fn run(self, job: Handle) {
        job.lock().report.phase = Phase::Running;
        let began = Instant::now();
        let seconds_before = job.lock().report.seconds;
        let update_seconds = || job.lock().report.seconds = seconds_before + began.elapsed().as_secs_f64();

        let outcome = tokio::select! {
            biased;
            outcome = self.work(&job) => outcome,
            never = self.track_progress(&job, update_seconds) => match never {},
        };
        update_seconds();
        self.record_end(&job, outcome);

        // If this is lost, the next coordinator runs the job again and finds nothing left to do.
        let _ = self.queue.save(&job).await;
        let _ = self.queue.remove_old().await;
    }

    /// Runs a job to its end, through any outage of the catalogue.
    async fn work(&self, job: &Handle) -> Result<(), ControlError> {
        loop {
            let kind = job.lock().spec.kind;
            let outcome = match kind {
                JobKind::Repair | JobKind::Rebalance => repair::run(&self.context, job).await,
                JobKind::Drain => release::drain(&self.context, job).await,
                JobKind::Scrub => scrub::run(&self.context, job).await,
                JobKind::Compact => compact::run(&self.context, job).await,
            };
            match outcome {
                // Waiting would not mend that record, and would hold up every job behind this one.
                Err(ControlError::Catalog(CatalogError::Unreadable(_))) => return outcome,
                Err(ControlError::Catalog(error)) => tracing::warn!("a job is waiting: {error}"),
                // The job has not failed: it is the next coordinator's.
                Err(ControlError::Deposed) => std::future::pending().await,
                outcome => return outcome,
            }
            sleep(2 * TICK).await;
        }
    }

    /// Keeps the report's time and rate current, and saves it now and then.
    async fn track_progress(&self, job: &Handle, update_seconds: impl Fn()) -> Infallible {
        let mut saved = Instant::now();
        let mut last_bytes = job.lock().report.bytes;
        loop {
            sleep(TICK).await;
            update_seconds();
            {
                let report = &mut job.lock().report;
                let rate = report.bytes.saturating_sub(last_bytes);
                last_bytes = report.bytes;
                report.bytes_per_second = match report.bytes_per_second {
                    0 => rate,
                    before => (before + rate) / 2,
                };
            }
            if saved.elapsed() >= SAVE_EVERY && self.queue.save(job).await.is_ok() {
                saved = Instant::now();
            }
        }
    }

    fn record_end(&self, handle: &Handle, outcome: Result<(), ControlError>) {
        let (phase, message) = match outcome {
            Ok(()) => (Phase::Succeeded, handle.lock().remark(self.context.policy.get().method)),
            Err(error) => (Phase::Failed, error.to_string()),
        };
        let mut job = handle.lock();
        let chunks = job.report.chunks;
        tracing::info!("job {} ended: {phase} after {chunks} chunks. {message}", job.name);

        // Nobody waits for an automatic job, so its failure is shown with the work that keeps failing.
        let kind = job.spec.kind.to_string();
        if phase == Phase::Failed && job.spec.automatic {
            self.failures.record(Task::RunJobs, &kind, &message);
        } else if phase == Phase::Succeeded && !job.spec.dry_run {
            self.failures.clear(Task::RunJobs, &kind);
        }
        job.report.phase = phase;
        job.report.message = message;
        drop(job);

        let labels = [kind, phase.to_string()];
        self.context.metrics.jobs.with_label_values(&labels).inc();
    }
}
