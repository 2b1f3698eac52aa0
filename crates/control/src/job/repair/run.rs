//! Gives chunks new files until the job wants none: plan, start what has room, learn from what fails, plan again.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use reweave_codes::ChunkSet;
use reweave_datapath::{Fault, VolumeStatus};
use reweave_planner::{Method, Plan, Site, Stuck};
use reweave_types::{CopyId, StripeId, VolumeId};
use reweave_volume::Purpose;
use tokio::{task::JoinSet, time::Instant};

use super::{
    JobKind, JobSpec,
    attempt::{Attempt, Outcome},
    backlog::Backlog,
    blame::blame,
    board::Handle,
    failure::{self, Cause},
    goal,
    level::{Loads, Move},
    links::Links,
    plans::{Planner, Plans},
    salvage::Salvage,
    schedule::{Needs, Schedule},
    way::Way,
};
use crate::{
    Control, ControlError, adopt,
    health::{Health, chunk_bytes},
    ledger::Known,
};

/// Stripes that are planned together, and how long their plans stay fresh enough to start.
const BATCH: usize = 5000;
const PLANS_KEEP: Duration = Duration::from_secs(30);
/// Failures come in bursts, and one new round of plans serves them all.
const REPLAN_PAUSE: Duration = Duration::from_millis(250);
const MAX_FAILURES: u8 = 8;
/// `auto` measures the links only for a repair so large that doing so adds next to nothing.
const WORTH_MEASURING: u64 = 16 << 30;
/// How long a volume that failed a plan is used only as a last resort.
const SHUN: Duration = Duration::from_secs(120);

type Finished = (Attempt, Needs, Result<Outcome, ControlError>);

struct Mender<'a> {
    control: &'a Control,
    job: &'a Handle,
    spec: JobSpec,
    owner: u64,
    schedule: Schedule<Attempt>,
    backlog: Backlog,
    running: JoinSet<Finished>,
    /// How many plans are running for each stripe.
    in_flight: BTreeMap<StripeId, usize>,
    /// The files that this job has committed since it last planned.
    ours: BTreeSet<(StripeId, CopyId)>,
    failures: BTreeMap<StripeId, (u8, Fault)>,
    shunned: BTreeMap<VolumeId, Instant>,
    links: Option<Links>,
    /// What the last planning found no way for.
    stuck: Vec<(StripeId, Stuck)>,
    replan_at: Instant,
    salvage: Salvage,
}

pub(crate) async fn run(control: &Control, job: &Handle) -> Result<(), ControlError> {
    let spec = job.lock().spec.clone();
    let mut checked = spec.automatic || spec.kind != JobKind::Repair;
    if spec.kind == JobKind::Drain {
        control.seal_for_drains().await?;
    }
    control.check_damage_briefly().await?;
    let health = control.health();
    for domain in health.members.topology.domains() {
        job.lock().report.racks.entry(domain.name.clone()).or_default();
    }
    let mut mender = Mender {
        control,
        job,
        spec,
        owner: reweave_types::random(),
        schedule: Schedule::new(),
        backlog: Backlog::default(),
        running: JoinSet::new(),
        in_flight: BTreeMap::new(),
        ours: BTreeSet::new(),
        failures: BTreeMap::new(),
        shunned: BTreeMap::new(),
        links: None,
        stuck: Vec::new(),
        replan_at: Instant::now(),
        salvage: Salvage::default(),
    };
    if mender.spec.dry_run {
        mender.look_for_bad_files().await?;
        // The loop is about to do this anyway, and what it takes back needs no rebuild.
        adopt::pass(control, adopt::RETRY_AFTER).await?;
        return mender.rehearse(&health).await;
    }
    let (mut levelling, may_level) = (None, mender.spec.kind == JobKind::Rebalance && mender.spec.to.is_none());
    loop {
        if mender.is_behind_repair() && mender.running.is_empty() {
            control.give_way_to_repair().await;
        }
        mender.plan().await?;
        if !mender.schedule.is_drained() || !mender.running.is_empty() {
            mender.work().await?;
        } else if !mender.stuck.is_empty() && !mender.shunned.is_empty() {
            mender.shunned.clear();
        } else if !std::mem::replace(&mut checked, true) {
            mender.look_for_bad_files().await?;
        } else if mender
            .salvage
            .step(control, job, mender.survey(&control.health()))
            .await?
        {
            // What has broken meanwhile comes first.
        } else if may_level && levelling.is_none() && mender.wants_levelling() {
            levelling = Some(control.jobs.levelling.lock().await);
        } else if levelling.is_some() && mender.plan_levelling().await? {
            mender.work().await?;
        } else {
            return mender.verdict().await;
        }
    }
}

impl Mender<'_> {
    /// What is lost includes files that have gone from working volumes.
    async fn look_for_bad_files(&self) -> Result<(), ControlError> {
        let unchecked = self.control.take_inventory(&self.spec.nodes).await?;
        self.control.check_damage().await?;
        // A volume that has just fallen silent is one more to rebuild. One that answers but cannot be checked is not.
        let health = if unchecked.is_empty() {
            self.control.health()
        } else {
            self.control.observe().await?
        };
        match unchecked.iter().find(|&&(volume, _)| health.is_up(volume)) {
            Some((_, error)) => Err(ControlError::Invalid(format!(
                "A volume could not be checked: {error}."
            ))),
            None => Ok(()),
        }
    }

    /// Every stripe with chunks that the job wants, those with the least redundancy first.
    fn survey(&self, health: &Health) -> Vec<(Known, ChunkSet)> {
        let mut goal = goal::Goal::new(&self.spec, health, self.control.policy());
        let wanted = |stripe: Known| {
            let chunks = goal.wanted(stripe.key, &stripe, self.failures.contains_key(&stripe.key));
            (!chunks.is_empty()).then_some((stripe, chunks))
        };
        let mut work: Vec<_> = self.control.stripes_in_use().into_iter().filter_map(wanted).collect();
        work.sort_by_cached_key(|(stripe, _)| health.spare(stripe));
        work
    }

    fn is_behind_repair(&self) -> bool {
        matches!(self.spec.kind, JobKind::Drain | JobKind::Rebalance)
    }

    fn has_given_up(&self, stripe: StripeId) -> bool {
        self.failures
            .get(&stripe)
            .is_some_and(|(count, _)| *count >= MAX_FAILURES)
    }

    fn wants_levelling(&self) -> bool {
        !self.spec.automatic
            || Loads::new(&self.control.health(), self.control.ledger.all()).is_due(&self.control.policy())
    }

    fn levelling_moves(&self, health: &Health) -> Vec<Move> {
        let site = goal::site(health, &self.spec, |volume| !self.is_shunned(volume));
        let usable = |stripe: &Known| stripe.chunks.iter().all(|chunk| !self.is_shunned(chunk.volume));
        Loads::new(health, self.control.ledger.all()).moves(
            &site,
            |one| usable(one) && !self.has_given_up(one.key),
            BATCH,
        )
    }

    /// False if the nodes are as even as they can be.
    async fn plan_levelling(&mut self) -> Result<bool, ControlError> {
        let (health, mut attempts) = (self.control.observe().await?, Vec::new());
        for (stripe, plan, volume) in self.levelling_moves(&health) {
            let stripe = self.control.ledger.seal(stripe).await?;
            let Some(way) = Way::whole(&plan, &stripe) else {
                continue;
            };
            attempts.extend(self.prepare(&health, (stripe, plan, way)).map(|(mut attempt, needs)| {
                attempt.files[0].0 = volume.unwrap_or(attempt.files[0].0);
                (attempt, needs)
            }));
        }
        let sizes = || {
            attempts
                .iter()
                .flat_map(|(attempt, _)| attempt.files.iter().map(|_| chunk_bytes(&attempt.stripe)))
        };
        let report = &mut self.job.lock().report;
        (report.chunks_left, report.bytes_left) = (sizes().count() as u64, sizes().sum());
        self.schedule.line_up(attempts);
        Ok(!self.schedule.is_drained())
    }

    fn method(&self) -> Method {
        self.spec.method.unwrap_or(self.control.policy().method)
    }

    fn is_shunned(&self, volume: VolumeId) -> bool {
        self.shunned.get(&volume).is_some_and(|since| since.elapsed() < SHUN)
    }

    fn make_plans(&self, health: &Health, work: &[(Known, ChunkSet)]) -> Result<Plans, ControlError> {
        let is_shunned = |volume| self.is_shunned(volume);
        let site = goal::site(health, &self.spec, |volume| !is_shunned(volume));
        let site = self
            .links
            .iter()
            .map(|links| links.speeds(&health.members.topology))
            .fold(site, Site::with_speeds);
        let findings = &self.control.findings;
        Planner {
            findings,
            health,
            site,
            method: self.method(),
            is_shunned: &is_shunned,
        }
        .plan(work)
    }

    async fn plan(&mut self) -> Result<(), ControlError> {
        let mut work = self.survey(&self.control.health());
        for (stripe, _) in &mut work {
            *stripe = self.control.ledger.seal(stripe.clone()).await?;
        }
        let bytes: u64 = work
            .iter()
            .map(|(stripe, chunks)| chunk_bytes(stripe) * chunks.len() as u64)
            .sum();
        let weighs =
            self.method() == Method::PipelineWeighted || (self.method() == Method::Auto && bytes >= WORTH_MEASURING);
        if weighs && bytes > 0 && self.spec.kind == JobKind::Repair && self.links.is_none() {
            self.links = Some(Links::measure(&self.control.peers, &self.control.health()).await);
        }
        let health = self.control.health();
        if self.running.is_empty() {
            let report = &mut self.job.lock().report;
            report.chunks_left = work.iter().map(|(_, chunks)| chunks.len() as u64).sum();
            report.bytes_left = bytes;
        }
        work.retain(|(stripe, _)| !self.in_flight.contains_key(&stripe.key) && !self.has_given_up(stripe.key));
        self.stuck.clear();
        self.ours.clear();
        let mut attempts = Vec::new();
        for batch in work.chunks(BATCH) {
            let Plans { plans, stuck } = self.make_plans(&health, batch)?;
            self.stuck
                .extend(stuck.into_iter().map(|(stripe, why)| (stripe.key, why)));
            attempts.extend(plans.into_iter().filter_map(|plan| self.prepare(&health, plan)));
            if !attempts.is_empty() {
                break;
            }
        }
        self.schedule.line_up(attempts);
        self.replan_at = Instant::now() + PLANS_KEEP;
        Ok(())
    }

    fn prepare(&self, health: &Arc<Health>, (stripe, plan, way): (Known, Plan, Way)) -> Option<(Attempt, Needs)> {
        let file = |&(_, node)| {
            // A node's volumes take turns, the emptier ones more often.
            let fit: Vec<_> = health
                .targets(node, Purpose::Rebuild)
                .filter(|volume| !self.is_shunned(volume.id))
                .collect();
            let draw = |volume: &VolumeStatus| reweave_types::random::<f64>().ln() / volume.space.free_bytes as f64;
            let (_, volume) = fit
                .into_iter()
                .map(|volume| (draw(volume), volume.id))
                .max_by(|a, b| a.0.total_cmp(&b.0))?;
            Some((volume, CopyId::random()))
        };
        let files = plan.stores.iter().map(file).collect::<Option<_>>()?;
        let attempt = Attempt::new(health.clone(), stripe, (plan, way), files, &self.backlog);
        let needs = attempt.needs();
        Some((attempt, needs))
    }

    /// Runs the plans that are lined up, until it is time to plan again.
    async fn work(&mut self) -> Result<(), ControlError> {
        loop {
            if self.is_behind_repair() && self.control.is_repairing() {
                self.schedule.line_up([]);
            }
            while let Some((attempt, needs)) = self.schedule.start() {
                self.launch(attempt, needs);
            }
            if self.running.is_empty() && self.replan_at > Instant::now() + REPLAN_PAUSE {
                return Ok(());
            }
            tokio::select! {
                biased;
                Some(finished) = self.running.join_next() => {
                    let (attempt, needs, outcome) = finished.map_err(|error| ControlError::Invalid(format!("a plan crashed: {error}")))?;
                    self.schedule.finish(&needs);
                    self.settle(&attempt, outcome?).await?;
                }
                () = tokio::time::sleep_until(self.replan_at) => return Ok(()),
            }
        }
    }

    fn launch(&mut self, attempt: Attempt, needs: Needs) {
        let (control, job, id) = (self.control.clone(), self.job.clone(), attempt.stripe.key);
        // The plan's targets are safe only among the chunks that it saw, and those that its siblings placed.
        let claim = control.ledger.claim(id, self.owner).filter(|_| {
            let as_planned = |now: Known| {
                now.chunks
                    .iter()
                    .zip(&attempt.stripe.chunks)
                    .all(|(now, then)| now == then || self.ours.contains(&(id, now.copy)))
            };
            control.ledger.get(id).is_some_and(as_planned)
        });
        let Some(claim) = claim else {
            self.schedule.finish(&needs);
            return self.replan_soon();
        };
        self.ours.extend(attempt.files.iter().map(|&(_, copy)| (id, copy)));
        *self.in_flight.entry(id).or_default() += 1;
        self.running.spawn(async move {
            let outcome = attempt.run(&control, &job).await;
            drop(claim);
            (attempt, needs, outcome)
        });
    }

    fn replan_soon(&mut self) {
        self.replan_at = self.replan_at.min(Instant::now() + REPLAN_PAUSE);
    }

    async fn settle(&mut self, attempt: &Attempt, outcome: Outcome) -> Result<(), ControlError> {
        let id = attempt.stripe.key;
        self.in_flight.entry(id).and_modify(|count| *count -= 1);
        self.in_flight.retain(|_, count| *count > 0);
        let fault = match outcome {
            Outcome::Committed => return Ok(()),
            Outcome::Stale => Fault::Refused("the stripe changed while it was being rebuilt".into()),
            Outcome::Failed(fault) => fault,
        };
        tracing::warn!("planning stripe {id} again: {fault}");
        self.control.metrics.failed_plans.inc();
        // What is in line may lean on the same culprit.
        self.schedule.line_up([]);
        self.replan_soon();
        let count = self.failures.get(&id).map_or(0, |(count, _)| *count) + 1;
        let culprits = blame(self.control, attempt, &fault, count.into()).await?;
        self.shunned
            .extend(culprits.into_iter().map(|volume| (volume, Instant::now())));
        self.failures.insert(id, (count, fault));
        Ok(())
    }

    /// A job succeeds only if it wants nothing more.
    async fn verdict(&self) -> Result<(), ControlError> {
        let left = self.survey(&self.control.health());
        if left.is_empty() {
            return self.control.ledger.check_complete();
        }
        let stuck: BTreeMap<StripeId, Stuck> = self.stuck.iter().rev().copied().collect();
        let cause = |id: StripeId| -> Cause {
            let last_fault = || self.failures.get(&id).map(|(_, fault)| fault.to_string());
            stuck
                .get(&id)
                .copied()
                .ok_or_else(|| last_fault().unwrap_or_else(|| "no volume could take it".into()))
        };
        let left = left
            .into_iter()
            .map(|(stripe, _)| (stripe.clone(), cause(stripe.key)))
            .collect();
        let message = failure::describe(self.control, left).await?;
        Err(ControlError::Invalid(message + &self.salvage.describe()))
    }

    /// Reports what the plans would move, and moves nothing.
    async fn rehearse(&mut self, health: &Health) -> Result<(), ControlError> {
        let Plans { mut plans, stuck } = self.make_plans(health, &self.survey(health))?;
        if self.spec.kind == JobKind::Rebalance && self.spec.to.is_none() {
            for (stripe, plan, _) in self.levelling_moves(health) {
                plans.extend(Way::whole(&plan, &stripe).map(|way| (stripe, plan, way)));
            }
        }
        for (stripe, plan, way) in &plans {
            self.job
                .lock()
                .report
                .count_planned(&health.members.topology, stripe, plan, way);
        }
        if stuck.is_empty() {
            return Ok(());
        }
        let stuck = stuck.into_iter().map(|(stripe, why)| (stripe, Ok(why))).collect();
        Err(ControlError::Invalid(failure::describe(self.control, stuck).await?))
    }
}
