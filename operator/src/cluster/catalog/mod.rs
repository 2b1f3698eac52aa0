//! Plans the catalogue: its founding, its upgrades, and the replacement of a lost member.
//!
//! Each member has a **slot**, with a fixed name and address. What a slot has been through is kept on its claim, so
//! it lasts exactly as long as the data does.

mod claims;
mod founding;
pub(super) mod moving;
mod postgres;
mod replace;
mod room;
mod slots;
mod workloads;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
pub(super) use postgres::superseded;
pub(super) use slots::MACHINE;
use slots::Slots;

use super::{
    manifest::{
        catalog::{self, COMPONENT},
        objects::{self, EvictUnready},
    },
    plan::{Context, Plan},
    pods::why_not_running,
    retention::is_replaced,
};
use crate::{
    change::Change,
    problem::{Problem, Reason},
    report::ConditionType,
};

/// `valid` says that the spec can work.
pub(super) fn plan(context: &Context, valid: bool, plan: &mut Plan) {
    let problem = match context.cluster.spec.catalog.postgres_secret {
        Some(_) => {
            let problem = postgres::plan(context, plan);
            if problem.is_none() && context.observed.control.is_some() {
                moving::stop_etcd(context, plan);
            }
            problem
        }
        None => plan_etcd(context, valid, plan),
    };
    plan.set_condition(ConditionType::CatalogHealthy, problem);
}

/// Those that the members of etcd have now.
pub(super) fn current_claims<'a>(context: &'a Context) -> impl Iterator<Item = &'a PersistentVolumeClaim> {
    let catalog = &context.cluster.spec.catalog;
    let slots = (0..catalog.members.into()).filter(|_| catalog.postgres_secret.is_none());
    slots.filter_map(|slot| context.observed.claims.get(&slots::claim_name(context, slot)))
}

/// Returns what keeps the catalogue from being healthy.
fn plan_etcd(context: &Context, valid: bool, plan: &mut Plan) -> Option<Problem> {
    let Context { cluster, observed, .. } = context;
    let name = cluster.child_name(COMPONENT);
    let mut slots = Slots::new(context, valid);
    let founding = slots.are_founding();

    plan.change(Change::apply(catalog::service(cluster), observed.services.get(&name)));

    if founding::end_earlier(&slots, plan) {
        return Some(Problem::new(
            Reason::Recovering,
            "the members are stopping, to start again with no data",
        ));
    }

    // A new claim lets its pod start, so the stage that the pod reads is written first.
    let claims = claims::changes(&mut slots, founding);
    let stages: Vec<_> = slots.all.iter().map(|slot| slot.stage).collect();
    let stages = catalog::stages(cluster, &stages);
    plan.change(Change::apply(stages, observed.config_maps.get(&name)));
    plan.change(claims);

    let replaced = if founding { None } else { replace::plan(&slots, plan) };
    let upgrading = workloads::plan(&slots, replaced, plan);

    let needs_budget = cluster.spec.manage_disruptions && slots.all.len() > 1;
    let budget = needs_budget.then(|| objects::budget(cluster, COMPONENT, &[], 2, EvictUnready::AlwaysAllow));
    plan.budget(budget, observed.budgets.get(&name));

    if let Some(index) = replaced {
        let message = format!("member {index} is being replaced");
        return Some(Problem::new(Reason::ReplacingMember, message));
    }
    why_unhealthy(&slots).or(upgrading)
}

fn why_unhealthy(slots: &Slots) -> Option<Problem> {
    let Context { cluster, observed, .. } = slots.context;
    if observed.quorum.as_ref().is_some_and(|quorum| quorum.full) {
        return Some(Problem::new(
            Reason::CatalogFull,
            "the catalogue is full; delete objects, move it to PostgreSQL, or if spec.catalog.size is under 20Gi, raise that",
        ));
    }

    let slot = slots.all.iter().find(|slot| !slot.is_healthy())?;
    let name = catalog::name(cluster, slot.index);
    if slot.domain.is_none() && slots.free_domain(slot).is_none() {
        let message = format!(
            "{name} needs a {} of its own with a working node; add one, or for a trial set spec.catalog.members to 1",
            cluster.spec.level()
        );
        return Some(Problem::new(Reason::TooFewFailureDomains, message));
    }

    if let Some(problem) = room::shortage(slots, slot) {
        return Some(problem);
    }

    let reason = match observed.quorum {
        Some(_) => Reason::MemberDown,
        None => Reason::NoQuorum,
    };
    let why = slot
        .pod
        .and_then(why_not_running)
        .map_or("it does not answer", String::as_str);
    let replaced = observed.claims.values().find(|claim| is_replaced(claim));
    let remedy = match replaced.filter(|_| slot.machine().is_none() && reason == Reason::MemberDown) {
        Some(old) => format!(
            "; if it needs the room of the replaced member, delete claim {}",
            old.name_any()
        ),
        None => founding::remedy(slots).into(),
    };
    Some(Problem::new(reason, format!("{name} is down: {why}{remedy}")))
}
