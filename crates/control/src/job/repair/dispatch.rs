//! Starts a job's plans as they get room, each as a task of its own, and says when to plan again.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use reweave_types::{CopyId, StripeId};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};

use super::{
    attempt::{Attempt, Outcome},
    schedule::{Entry, Needs, Schedule},
    speeds::LinkSpeeds,
    trips::Trips,
};
use crate::{
    error::ControlError,
    job::{context::JobContext, queue::Handle},
    state::{Owner, chunk_bytes},
};

/// How long plans stay fresh enough to start.
const PLANS_KEEP: Duration = Duration::from_secs(30);
/// Failures come in bursts, and one new round of plans serves them all.
const REPLAN_PAUSE: Duration = Duration::from_millis(250);
/// Long enough for a few slices of each plan.
const LEARN_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Finished {
    pub(super) attempt: Attempt,
    pub(super) outcome: Outcome,
}

/// What a plan's task gives back.
struct Joined {
    attempt: Attempt,
    needs: Needs,
    outcome: Result<Outcome, ControlError>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct NewFile {
    stripe: StripeId,
    copy: CopyId,
}

/// Dropping it stops the plans that run.
pub(super) struct Dispatcher<'a> {
    context: &'a Arc<JobContext>,
    job: &'a Handle,
    owner: Owner,
    schedule: Schedule<Attempt>,
    running: JoinSet<Joined>,
    /// How many plans are running for each stripe.
    in_flight: BTreeMap<StripeId, usize>,
    /// The files of the plans that have started in this round.
    new_files: BTreeSet<NewFile>,
    replan_at: Instant,
    trips: Trips,
    /// The speeds that the waiting plans were made for, if other speeds would have given others.
    planned_for: Option<LinkSpeeds>,
}

impl<'a> Dispatcher<'a> {
    pub(super) fn new(context: &'a Arc<JobContext>, job: &'a Handle) -> Self {
        Self {
            context,
            job,
            owner: Owner::unique(),
            schedule: Schedule::new(),
            running: JoinSet::new(),
            in_flight: BTreeMap::new(),
            new_files: BTreeSet::new(),
            replan_at: Instant::now(),
            trips: Trips::new(),
            planned_for: None,
        }
    }

    pub(super) fn speeds(&mut self) -> &mut LinkSpeeds {
        &mut self.schedule.speeds
    }

    /// For new plans, in a job that has so many `bytes` left to send between so many `domains`.
    pub(super) fn spare_speeds(&self, bytes: u64, domains: usize) -> LinkSpeeds {
        self.schedule
            .speeds
            .spare(&self.trips.under_way(), bytes as f64, domains)
    }

    pub(super) fn has_waiting(&self) -> bool {
        !self.schedule.is_empty()
    }

    pub(super) fn has_running(&self) -> bool {
        !self.running.is_empty()
    }

    pub(super) fn is_working_on(&self, stripe: StripeId) -> bool {
        self.in_flight.contains_key(&stripe)
    }

    /// Lines up plans that were made from a new survey.
    pub(super) fn begin_round(&mut self, attempts: Vec<Attempt>, follow_speeds: bool) {
        self.new_files.clear();
        self.line_up(attempts);
        self.planned_for = follow_speeds.then(|| self.schedule.speeds.clone());
        self.replan_at = Instant::now() + PLANS_KEEP;
    }

    /// Replaces the plans that are waiting.
    pub(super) fn line_up(&mut self, attempts: Vec<Attempt>) {
        let limit = self.context.throttle.limit_of(self.job);
        let entry = |plan: Attempt| {
            let needs = plan.needs(limit);
            Entry { plan, needs }
        };
        self.schedule.line_up(attempts.into_iter().map(entry));
    }

    pub(super) fn drop_waiting(&mut self) {
        self.schedule.line_up([]);
    }

    pub(super) fn replan_soon(&mut self) {
        self.replan_at = self.replan_at.min(Instant::now() + REPLAN_PAUSE);
    }

    pub(super) fn start_what_fits(&mut self) {
        while let Some(Entry { plan, needs }) = self.schedule.start() {
            self.start(plan, needs);
        }
    }

    fn start(&mut self, attempt: Attempt, needs: Needs) {
        let stripe = attempt.stripe.key;
        let lock = self.context.stripes.try_lock(stripe, self.owner);
        let Some(lock) = lock.filter(|_| self.is_as_planned(&attempt)) else {
            self.schedule.finish(&needs);
            self.replan_soon();
            return;
        };

        self.new_files
            .extend(attempt.copies().map(|copy| NewFile { stripe, copy }));
        *self.in_flight.entry(stripe).or_default() += 1;
        let context = self.context.clone();
        let job = self.job.clone();
        let trip = self.trips.begin(needs.links.clone(), chunk_bytes(&attempt.stripe));
        self.running.spawn(async move {
            let outcome = attempt.run(&context, &job, &trip).await;
            trip.end();
            drop(lock);
            Joined {
                attempt,
                needs,
                outcome,
            }
        });
    }

    /// The plan's targets are safe only among the chunks that it saw, and those that its siblings placed.
    fn is_as_planned(&self, attempt: &Attempt) -> bool {
        let stripe = attempt.stripe.key;
        let Some(now) = self.context.stripes.get(stripe) else {
            return false;
        };
        let is_ours = |copy| self.new_files.contains(&NewFile { stripe, copy });
        let mut chunks = now.chunks.iter().zip(&attempt.stripe.chunks);
        chunks.all(|(now, planned)| now == planned || is_ours(now.copy))
    }

    fn learn(&mut self) {
        let (samples, seconds) = self.trips.sample();
        self.schedule.speeds.learn(&samples, seconds);
        tracing::debug!("the slow links are {:.2?}", self.schedule.speeds);
        let is_outdated = |planned_for| self.schedule.speeds.differ_from(planned_for);
        if self.has_waiting() && self.planned_for.as_ref().is_some_and(is_outdated) {
            self.replan_at = Instant::now();
        }
    }

    /// Waits for a plan to end. `None` means that it is time to plan again.
    pub(super) async fn next_finished(&mut self) -> Result<Option<Finished>, ControlError> {
        // With nothing running it is time at once, unless `replan_soon` has asked for its short pause.
        if !self.has_running() && self.replan_at > Instant::now() + REPLAN_PAUSE {
            return Ok(None);
        }
        let joined = loop {
            tokio::select! {
                biased;
                () = sleep_until(self.trips.last_sampled + LEARN_EVERY) => self.learn(),
                Some(joined) = self.running.join_next() => break joined,
                () = sleep_until(self.replan_at) => return Ok(None),
            }
        };
        let crashed = |error| ControlError::Invalid(format!("a plan crashed: {error}"));
        let Joined {
            attempt,
            needs,
            outcome,
        } = joined.map_err(crashed)?;

        self.schedule.finish(&needs);
        self.in_flight.entry(attempt.stripe.key).and_modify(|count| *count -= 1);
        self.in_flight.retain(|_, count| *count > 0);
        let outcome = outcome?;
        Ok(Some(Finished { attempt, outcome }))
    }
}
