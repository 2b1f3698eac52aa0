//! From what is observed to what is to be done. There is no I/O, clock or randomness here.

use super::{
    agents,
    catalog::{self, moving},
    claims, emptying,
    plan::{Context, Plan},
    recovery, retention,
    roster::Roster,
    secrets, serving, status, tenancy, validate,
};
use crate::{
    problem::{Problem, Reason},
    report::ConditionType,
};

pub(super) fn plan(context: &Context) -> Plan {
    let cluster = &moving::in_effect(context.cluster, context.observed);
    let mut plan = plan_in_effect(&Context { cluster, ..*context });
    if plan.active && moving::is_moving(context.cluster, context.observed) {
        moving::plan(context, &mut plan);
    }
    plan
}

fn plan_in_effect(context: &Context) -> Plan {
    let Context { cluster, observed, .. } = context;
    let mut roster = Roster::new(context);
    let emptying = emptying::deselect(context, &mut roster);
    let blocked = earlier_cluster(context).or_else(|| catalog::superseded(context));
    let invalid = validate::check(context, &roster).err();
    let valid = invalid.is_none();
    let keys = secrets::keys(cluster, observed);
    // Looking after a cluster takes no master key. A new one waits for them, or it would store objects in the clear.
    let keyless = tenancy::check_keys(cluster, observed).err();

    // A cluster that may hold data is kept running even while its spec cannot work.
    let has_claims = !observed.claims.is_empty();
    let mut plan = Plan {
        active: blocked.is_none() && ((valid && keyless.is_none()) || has_claims),
        ..Plan::default()
    };
    let mut loss = None;
    if plan.active && matches!(keys, Ok(Some(_))) {
        catalog::plan(context, valid, &mut plan);
        agents::plan(context, &roster, valid, &mut plan);
        if emptying.is_some() {
            plan.set_condition(ConditionType::Drainable, emptying);
        }
        loss = recovery::plan(context, &roster, valid, &mut plan);
        // These come last, since nothing else should wait for them if they are refused.
        plan.change(retention::changes(cluster, observed));
        serving::name_buckets(context, &mut plan);
        if valid {
            plan.change(claims::growth(context, &roster));
        }
    }
    plan.findings.extend(recovery::finding(context, loss.clone()));

    let problem = blocked.or(invalid).or(keys.err()).or(observed.control_problem.clone());
    let obstacle = problem.clone().or(loss).or(keyless.clone());
    let unreachable = serving::why_not_serving(context);
    let unready = status::why_not_ready(observed, obstacle.as_ref());
    plan.set_condition(ConditionType::Ready, unready.or(unreachable.clone()));
    plan.set_condition(ConditionType::Serving, unreachable);
    plan.set_condition(ConditionType::Accepted, problem.or(keyless));
    plan.set_condition(ConditionType::NodesLabelled, roster.problem.clone());
    plan.findings.extend(secrets::foreign(cluster, observed));
    plan.findings.extend(status::in_maintenance(context, &roster));
    plan.findings.extend(status::survives_zone(context, &roster));
    if let Some(control) = &observed.control {
        plan.set_condition(ConditionType::Redundant, status::why_not_redundant(control));
        plan.set_condition(ConditionType::Responsive, status::why_not_responsive(control));
        plan.findings.push(status::archived(control));
        plan.set_condition(ConditionType::Reclaiming, status::why_not_reclaiming(control));
        if cluster.spec.catalog.backup.is_some() {
            plan.set_condition(ConditionType::BackedUp, status::why_not_backed_up(control));
        }
    }
    plan.status = status::describe(context, &roster, valid);
    plan
}

fn earlier_cluster(Context { cluster, observed, .. }: &Context) -> Option<Problem> {
    let name = observed.leftover(cluster)?;
    let message = format!("waiting for Kubernetes to delete {name}, of an earlier cluster with this name");
    Some(Problem::new(Reason::EarlierClusterRemains, message))
}
