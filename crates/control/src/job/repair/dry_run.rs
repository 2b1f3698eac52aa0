//! Reports what a job's plans would move, and moves nothing.

use reweave_placement::Topology;

use super::{
    explain::{Cause, Unrepaired, explain},
    level::Move,
    plans::{Planner, Plans, StripePlan, Unplanned},
    speeds::LinkSpeeds,
};
use crate::{
    error::ControlError,
    job::{context::JobContext, detailed::DetailedJob, queue::Handle},
    state::{Health, chunk_bytes},
};

pub(super) async fn dry_run(
    context: &JobContext,
    job: &Handle,
    planner: &Planner<'_>,
    health: &Health,
) -> Result<(), ControlError> {
    let Plans { mut plans, unplanned } = planner.plan(health, &planner.survey(health), &LinkSpeeds::default());
    if planner.may_level() {
        for Move { stripe, plan, .. } in planner.levelling_moves(health) {
            plans.extend(StripePlan::whole(stripe, plan));
        }
    }
    for plan in &plans {
        count(&mut job.lock(), &health.members.topology, plan);
    }

    if unplanned.is_empty() {
        return Ok(());
    }
    let with_cause = |Unplanned { stripe, why }| Unrepaired {
        stripe,
        cause: Cause::NoPlan(why),
    };
    let unrepaired: Vec<_> = unplanned.into_iter().map(with_cause).collect();
    Err(ControlError::Invalid(explain(context, &unrepaired).await?))
}

fn count(job: &mut DetailedJob, topology: &Topology, planned: &StripePlan) {
    let StripePlan {
        stripe, plan, steps, ..
    } = planned;
    let bytes = chunk_bytes(stripe);
    let chunks = plan.stores.len() as u64;
    job.report.chunks += chunks;
    job.report.bytes += chunks * bytes;
    job.report.read_bytes += steps.read_bytes(plan, stripe);
    if planned.is_by_auto {
        job.chunks_by_auto += chunks;
    }
    for hop in steps.transfers(plan, stripe) {
        job.count_transfer(topology, hop.from, hop.to, (hop.size * bytes as f64).round() as u64);
    }
}
