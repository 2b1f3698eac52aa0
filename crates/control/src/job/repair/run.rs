//! The loop of one job: plan, start what has room, learn from what fails, plan again.

use std::{collections::BTreeMap, sync::Arc};

use reweave_datapath::Fault;

use super::{
    attempt::{Attempt, Outcome, choose_files},
    backlog::Backlog,
    diagnose::diagnose,
    dispatch::{Dispatcher, Finished},
    dry_run::dry_run,
    explain::{Cause, Unrepaired, explain},
    goal::Wanted,
    level::Move,
    plans::{BATCH, Planner, Plans, StripePlan, Unplanned},
    salvage::Salvage,
};
use crate::{
    error::ControlError,
    job::{
        context::JobContext,
        drain::seal_for_drains,
        model::{JobKind, JobSpec},
        queue::Handle,
    },
    state::{Health, chunk_bytes},
};

pub(crate) async fn run(context: &Arc<JobContext>, job: &Handle) -> Result<(), ControlError> {
    let spec = job.lock().spec.clone();
    if spec.kind == JobKind::Drain {
        seal_for_drains(&context.monitor, &context.stripes).await?;
    }
    context.damage.check_briefly().await?;
    let health = context.monitor.health();
    for domain in health.members.topology.domains() {
        job.lock().report.racks.entry(domain.name.clone()).or_default();
    }

    let mut repair = Repair {
        context,
        job,
        spec: &spec,
        planner: Planner::new(context, &spec),
        dispatcher: Dispatcher::new(context, job),
        backlog: Backlog::default(),
        unplanned: Vec::new(),
        salvage: Salvage::default(),
    };
    if spec.dry_run {
        repair.look_for_bad_files().await?;
        // The loop is about to do this anyway, and what it takes back needs no rebuild.
        context.adopter.try_due().await?;
        return dry_run(context, job, &repair.planner, &health).await;
    }
    repair.run().await
}

struct Repair<'a> {
    context: &'a JobContext,
    job: &'a Handle,
    spec: &'a JobSpec,
    planner: Planner<'a>,
    dispatcher: Dispatcher<'a>,
    backlog: Backlog,
    /// What the last planning found no way for.
    unplanned: Vec<Unplanned>,
    salvage: Salvage,
}

impl Repair<'_> {
    /// Each turn does the first thing that is left to do, and then plans again: what has broken meanwhile comes first.
    async fn run(&mut self) -> Result<(), ControlError> {
        let context = self.context;
        let mut must_check_files = self.spec.kind == JobKind::Repair && !self.spec.automatic;
        let mut levelling_turn = None;
        loop {
            if self.gives_way_to_repair() && !self.dispatcher.has_running() {
                context.throttle.give_way_to_repair().await;
            }
            self.plan().await?;
            if self.dispatcher.has_waiting() || self.dispatcher.has_running() {
                self.work().await?;
                continue;
            }

            // No plan is left. The volumes that were avoided may be the only way.
            if !self.unplanned.is_empty() && self.planner.history.avoids_any() {
                self.planner.history.stop_avoiding();
                continue;
            }
            if must_check_files {
                must_check_files = false;
                self.look_for_bad_files().await?;
                continue;
            }
            let left = self.planner.survey(&context.monitor.health());
            if self.salvage.step(context, self.job, left).await? {
                continue;
            }

            if levelling_turn.is_none() && self.planner.wants_levelling() {
                levelling_turn = Some(context.turns.levelling.lock().await);
            } else if levelling_turn.is_some() && self.plan_levelling().await? {
                self.work().await?;
            } else {
                return self.conclude().await;
            }
        }
    }

    fn gives_way_to_repair(&self) -> bool {
        matches!(self.spec.kind, JobKind::Drain | JobKind::Rebalance)
    }

    /// Lines up plans for the most urgent of the chunks that the job wants.
    async fn plan(&mut self) -> Result<(), ControlError> {
        let context = self.context;
        let mut work = self.planner.survey(&context.monitor.health());
        for wanted in &mut work {
            wanted.stripe = context.stripes.seal(wanted.stripe.clone()).await?;
        }
        let bytes = work.iter().map(Wanted::bytes).sum();
        self.planner
            .measure_links_if_worthwhile(bytes, self.dispatcher.speeds())
            .await;

        let health = context.monitor.health();
        if !self.dispatcher.has_running() {
            let report = &mut self.job.lock().report;
            report.chunks_left = work.iter().map(|wanted| wanted.chunks.len() as u64).sum();
            report.bytes_left = bytes;
        }

        work.retain(|wanted| {
            let id = wanted.stripe.key;
            !self.dispatcher.is_working_on(id) && !self.planner.history.has_given_up(id)
        });
        self.unplanned.clear();
        let domains = health.members.topology.domains().len();
        let speeds = self.dispatcher.spare_speeds(self.backlog.bytes().max(bytes), domains);
        let mut attempts = Vec::new();
        for batch in work.chunks(BATCH) {
            let Plans { plans, unplanned } = self.planner.plan(&health, batch, &speeds);
            self.unplanned.extend(unplanned);
            attempts.extend(plans.into_iter().filter_map(|plan| self.prepare(&health, plan)));
            if !attempts.is_empty() {
                break;
            }
        }
        self.dispatcher.begin_round(attempts, self.planner.follows_speeds());
        Ok(())
    }

    /// False if the nodes are as even as they can be.
    async fn plan_levelling(&mut self) -> Result<bool, ControlError> {
        let health = self.context.monitor.observe().await?;
        let mut attempts = Vec::new();
        for Move { stripe, plan, volume } in self.planner.levelling_moves(&health) {
            let stripe = self.context.stripes.seal(stripe).await?;
            if let Some(plan) = StripePlan::whole(stripe, plan)
                && let Some(mut attempt) = self.prepare(&health, plan)
            {
                if let Some(volume) = volume {
                    attempt.set_root_volume(volume);
                }
                attempts.push(attempt);
            }
        }

        {
            let report = &mut self.job.lock().report;
            report.chunks_left = 0;
            report.bytes_left = 0;
            for attempt in &attempts {
                report.chunks_left += attempt.chunks();
                report.bytes_left += attempt.chunks() * chunk_bytes(&attempt.stripe);
            }
        }
        self.dispatcher.line_up(attempts);
        Ok(self.dispatcher.has_waiting())
    }

    /// `None` if one of the plan's nodes has no volume for its chunk.
    fn prepare(&self, health: &Arc<Health>, plan: StripePlan) -> Option<Attempt> {
        let files = choose_files(health, &plan.plan, &self.planner.history)?;
        Some(Attempt::new(health.clone(), plan, files, &self.backlog))
    }

    /// Runs the plans that are lined up, until it is time to plan again.
    async fn work(&mut self) -> Result<(), ControlError> {
        loop {
            if self.gives_way_to_repair() && self.context.throttle.is_repairing() {
                self.dispatcher.drop_waiting();
            }
            self.dispatcher.start_what_fits();
            let Some(Finished { attempt, outcome }) = self.dispatcher.next_finished().await? else {
                return Ok(());
            };
            let fault = match outcome {
                Outcome::Committed => continue,
                Outcome::Slowed => {
                    self.dispatcher.drop_waiting();
                    self.dispatcher.replan_soon();
                    continue;
                }
                Outcome::Stale => Fault::Refused("the stripe changed while it was being rebuilt".into()),
                Outcome::Failed(fault) => fault,
            };
            self.learn_from(&attempt, fault).await?;
        }
    }

    async fn learn_from(&mut self, attempt: &Attempt, fault: Fault) -> Result<(), ControlError> {
        let id = attempt.stripe.key;
        tracing::warn!("planning stripe {id} again: {fault}");
        self.context.metrics.failed_plans.inc();
        // What is in line may lean on the same culprit.
        self.dispatcher.drop_waiting();
        self.dispatcher.replan_soon();

        let history = &mut self.planner.history;
        let failures = history.record_failure(id, &fault);
        let culprits = diagnose(self.context, attempt, &fault, failures.into()).await?;
        history.avoid(culprits);
        Ok(())
    }

    /// What is lost includes files that have gone from working volumes.
    async fn look_for_bad_files(&self) -> Result<(), ControlError> {
        let context = self.context;
        let unchecked = context.inventory.check_nodes(&self.spec.nodes).await?;
        context.damage.check().await?;
        if unchecked.is_empty() {
            return Ok(());
        }
        // A volume that has just fallen silent is one more to rebuild. One that answers but cannot be checked is not.
        let health = context.monitor.observe().await?;
        match unchecked.iter().find(|one| health.is_up(one.volume)) {
            Some(one) => Err(ControlError::Invalid(format!(
                "A volume could not be checked: {}.",
                one.error
            ))),
            None => Ok(()),
        }
    }

    /// A job succeeds only if it wants nothing more.
    async fn conclude(&self) -> Result<(), ControlError> {
        let left = self.planner.survey(&self.context.monitor.health());
        if left.is_empty() {
            return self.context.stripes.check_complete();
        }

        let mut no_plan = BTreeMap::new();
        for Unplanned { stripe, why } in &self.unplanned {
            no_plan.entry(stripe.key).or_insert(*why);
        }
        let mut unrepaired = Vec::new();
        for Wanted { stripe, .. } in left {
            let cause = match (no_plan.get(&stripe.key), self.planner.history.last_fault(stripe.key)) {
                (Some(&why), _) => Cause::NoPlan(why),
                (None, Some(fault)) => Cause::PlansFailed(fault.to_string()),
                (None, None) => Cause::PlansFailed("no volume could take it".into()),
            };
            unrepaired.push(Unrepaired { stripe, cause });
        }
        let message = explain(self.context, &unrepaired).await?;
        Err(ControlError::Invalid(message + &self.salvage.describe()))
    }
}
