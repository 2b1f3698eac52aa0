//! Reports what a job's plans would move, and moves nothing.

use reweave_placement::Topology;

use super::{
    explain::{Cause, Unrepaired, explain},
    level::Move,
    plans::{Planner, Plans, StripePlan, Unplanned},
};
use crate::{
    error::ControlError,
    job::{context::JobContext, model::Report, queue::Handle, resource::domain_name},
    state::{Health, chunk_bytes},
};

pub(super) async fn dry_run(
    context: &JobContext,
    job: &Handle,
    planner: &Planner<'_>,
    health: &Health,
) -> Result<(), ControlError> {
    let Plans { mut plans, unplanned } = planner.plan(health, &planner.survey(health))?;
    if planner.may_level() {
        for Move { stripe, plan, .. } in planner.levelling_moves(health) {
            plans.extend(StripePlan::whole(stripe, plan));
        }
    }
    for plan in &plans {
        count(&mut job.lock().report, &health.members.topology, plan);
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

fn count(report: &mut Report, topology: &Topology, StripePlan { stripe, plan, steps }: &StripePlan) {
    let bytes = chunk_bytes(stripe);
    let chunks = plan.stores.len() as u64;
    report.chunks += chunks;
    report.bytes += chunks * bytes;
    report.read_bytes += steps.read_bytes(plan, stripe);
    for hop in steps.transfers(plan, stripe) {
        let from = domain_name(topology, hop.from);
        let to = domain_name(topology, hop.to);
        if from != to {
            report.count_crossing(from, to, (hop.size * bytes as f64).round() as u64);
        }
    }
}
