//! Starts jobs that nobody has asked for, when there is work for them.

use std::time::Duration;

use reweave_catalog::records::Time;
use reweave_types::VolumeId;
use tokio::time::Instant;

use super::{
    compact,
    context::JobContext,
    model::{Job, JobKind, JobSpec, Phase},
    queue::Queue,
    repair,
};
use crate::{
    error::ControlError,
    failures::{Failures, Task},
    policy::{Policy, SharedPolicy},
    state::Health,
};

/// An automatic job that failed or was cancelled is not repeated sooner than this, while the cluster looks the same.
const RETRY_AFTER: Duration = Duration::from_secs(600);
/// After a look for work comes a pause this many times as long, so that many stripes cost no more. Repair has none.
const PAUSE_PER_LOOK: u32 = 50;

/// Enough of the cluster's state to tell whether another try could end differently.
#[derive(PartialEq)]
struct Situation {
    /// The chunks, or for a compaction the stripes, that a job would be after.
    work: usize,
    working_volumes: Vec<VolumeId>,
}

impl Situation {
    fn now(context: &JobContext, health: &Health, spec: &JobSpec) -> Self {
        let work = match spec.kind {
            JobKind::Compact => compact::choose(context, None, health, spec).len(),
            _ => repair::count_work(context, health, spec),
        };
        let volumes = health.volumes.keys().copied();
        let working_volumes = volumes.filter(|&volume| health.is_up(volume)).collect();
        Self { work, working_volumes }
    }
}

/// What a job that did not succeed left behind.
struct Unfinished {
    situation: Situation,
    when: Instant,
}

/// Starts the automatic jobs of one kind.
pub(super) struct Starter {
    pub(super) kind: JobKind,
    last_job: Option<String>,
    /// The time of the look at the nodes on which it last looked for work.
    last_seen: Option<Instant>,
    paused_until: Option<Instant>,
    unfinished: Option<Unfinished>,
}

impl Starter {
    pub(super) fn new(kind: JobKind) -> Self {
        Self {
            kind,
            last_job: None,
            last_seen: None,
            paused_until: None,
            unfinished: None,
        }
    }

    pub(super) async fn start_if_needed(
        &mut self,
        context: &JobContext,
        queue: &Queue,
        failures: &Failures,
    ) -> Result<(), ControlError> {
        let kind = self.kind;
        let policy = context.policy.get();
        let health = context.monitor.health();
        if !self.may_start(&queue.unfinished(), &policy) || self.last_seen == Some(health.seen) {
            return Ok(());
        }
        self.last_seen = Some(health.seen);

        let spec = automatic(kind);
        let began = Instant::now();
        let situation = Situation::now(context, &health, &spec);
        self.paused_until = Some(began + PAUSE_PER_LOOK * began.elapsed());
        if situation.work == 0 {
            self.last_job = None;
            self.unfinished = None;
            failures.clear(Task::RunJobs, &kind.to_string());
            return Ok(());
        }

        if let Some(name) = self.last_job.take()
            && !queue.get(&name).is_ok_and(|job| job.report.phase == Phase::Succeeded)
        {
            let when = Instant::now();
            self.unfinished = Some(Unfinished { situation, when });
            return Ok(());
        }
        if let Some(last) = &self.unfinished
            && last.situation == situation
            && last.when.elapsed() < RETRY_AFTER
        {
            return Ok(());
        }

        self.last_job = Some(start(queue, spec).await?);
        self.unfinished = None;
        Ok(())
    }

    /// Nothing starts beside an automatic repair. A drain starts even without `auto_repair`: someone asked for it.
    fn may_start(&self, unfinished: &[Job], policy: &Policy) -> bool {
        if !policy.auto_repair && self.kind != JobKind::Drain {
            return false;
        }
        if unfinished
            .iter()
            .any(|job| job.spec.automatic && job.spec.kind == JobKind::Repair)
        {
            return false;
        }
        if self.kind == JobKind::Repair {
            return true;
        }
        // A job that someone asked for keeps its own limit, and its own count.
        let has_job = unfinished.iter().any(|job| job.spec.kind == self.kind);
        let is_paused = self.paused_until > Some(Instant::now());
        !has_job && !is_paused
    }
}

/// Starts the scrub of the present period, unless it has been started or another is still going.
pub(crate) async fn start_scrub_if_due(queue: &Queue, policy: &SharedPolicy) -> Result<(), ControlError> {
    let Some(every) = policy.get().scrub_every.filter(|every| !every.is_zero()) else {
        return Ok(());
    };
    let period = u128::from(Time::now().0) / every.as_millis().max(1);
    let name = format!("auto-scrub-{period}");
    let is_scrubbing = |job: &Job| job.spec.kind == JobKind::Scrub && !job.report.phase.has_ended();
    if queue.all().iter().any(|job| job.name == name || is_scrubbing(job)) {
        return Ok(());
    }
    submit(queue, &name, automatic(JobKind::Scrub)).await
}

fn automatic(kind: JobKind) -> JobSpec {
    JobSpec {
        kind,
        automatic: true,
        ..JobSpec::default()
    }
}

/// Returns the job's name.
pub(super) async fn start(queue: &Queue, spec: JobSpec) -> Result<String, ControlError> {
    tracing::info!("starting a {} job", spec.kind);
    let name = format!("auto-{}-{:08x}", spec.kind, reweave_types::random::<u32>());
    submit(queue, &name, spec).await?;
    Ok(name)
}

async fn submit(queue: &Queue, name: &str, spec: JobSpec) -> Result<(), ControlError> {
    queue.admit(name, &spec).await?;
    queue.put(name, spec).await.map(drop)
}
