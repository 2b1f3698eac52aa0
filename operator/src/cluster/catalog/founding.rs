//! Starts etcd afresh once its quorum is lost for good. The old members' data stays where it is.
//!
//! The claims go over to a new founding, or are set aside if their machines are away. Then the old members stop, and
//! only then does the founding go on as it does for a new cluster. The operator may stop between any two writes.

use std::time::Duration;

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PodSpec};

use super::slots::{FOUNDING, RECOVER_SEEN, SET_ASIDE, STAGE, Slot, Slots};
use crate::{
    change::{Annotations, Change},
    cluster::{
        manifest::{
            catalog::{Founding, Stage},
            metadata::update_kept,
        },
        observed::is_lost,
        plan::{Context, Plan},
        pods::{changed_at, is_ready, node_of},
    },
};

/// Longer than members take to restart.
const LOST_AFTER: Duration = Duration::from_secs(30);

/// Returns whether anything of an earlier founding is left, until when nothing else may be done to etcd.
pub(super) fn end_earlier(slots: &Slots, plan: &mut Plan) -> bool {
    let is_asked = is_asked(slots);
    let founding = if is_asked {
        Founding(slots.context.observed.nonce.clone())
    } else {
        slots.founding.clone()
    };

    let has_begun = |slot: &Slot| slot.is_new() && slot.annotation(RECOVER_SEEN).is_some();
    let is_refounding = is_asked || slots.all.iter().any(has_begun);
    if is_refounding && take_over_claims(slots, &founding, plan) {
        stop_others(slots, &founding, plan);
        return true;
    }
    slots.all.iter().all(|slot| slot.claim.is_none() || slot.is_new()) && stop_others(slots, &founding, plan)
}

/// The field counts only if it was set after the quorum was lost. So one that stays set does nothing in a power cut.
fn is_asked(slots: &Slots) -> bool {
    let Context { cluster, observed, .. } = slots.context;
    let long_down = slots.all.iter().filter(|slot| is_long_down(slots, slot)).count();
    let is_lost = observed.quorum.is_none() && !slots.are_founding() && long_down > slots.all.len() / 2;
    is_lost && slots.valid && cluster.spec.catalog.recover && !was_set_before(slots)
}

fn was_set_before(slots: &Slots) -> bool {
    slots.all.iter().any(|slot| slot.annotation(RECOVER_SEEN).is_some())
}

fn is_long_down(slots: &Slots, slot: &Slot) -> bool {
    match slot.pod {
        Some(pod) => !is_ready(pod) && changed_at(pod).is_some_and(|at| at + LOST_AFTER <= slots.context.observed.now),
        None => slot.claim.is_none_or(is_lost),
    }
}

/// What to add to the news that a member is down.
pub(super) fn remedy(slots: &Slots) -> &'static str {
    if slots.context.observed.quorum.is_some() || slots.are_founding() {
        ""
    } else if was_set_before(slots) {
        ". If most members are lost for good, set spec.catalog.recover to false, and when this says so, to true again"
    } else {
        ". If most members are lost for good, set spec.catalog.recover to true"
    }
}

/// Returns whether any claim was still another founding's.
fn take_over_claims(slots: &Slots, founding: &Founding, plan: &mut Plan) -> bool {
    let Context { cluster, observed, .. } = slots.context;
    let annotations = Annotations::from([
        (FOUNDING, Some(founding.0.clone())),
        (STAGE, Some(Stage::New.to_string())),
        (RECOVER_SEEN, Some("true".into())),
    ]);
    let can_run = |machine: &String| {
        observed
            .machines
            .get(machine)
            .is_some_and(|machine| machine.can_take_pod())
    };

    let mut is_any_left = false;
    for slot in &slots.all {
        let is_others = slot.annotation(FOUNDING).map_or("", String::as_str) != founding.0;
        let Some(claim) = slot.claim.filter(|_| is_others) else {
            continue;
        };
        is_any_left = true;
        if !is_lost(claim) && slot.machine().is_none_or(can_run) {
            plan.change(update_kept(cluster, claim, &annotations));
        } else {
            plan.change(set_aside(slots, claim));
        }
    }
    is_any_left
}

pub(super) fn set_aside(slots: &Slots, claim: &PersistentVolumeClaim) -> Option<Change> {
    let mark = Annotations::from([(SET_ASIDE, Some("true".into()))]);
    update_kept(slots.context.cluster, claim, &mark)
}

/// Returns whether any was left. One that started now would read the new founding's stages, and bring old data up.
fn stop_others(slots: &Slots, founding: &Founding, plan: &mut Plan) -> bool {
    let machines = &slots.context.observed.machines;
    let is_other = |pod: Option<&PodSpec>| pod.is_some_and(|pod| !founding.is_run_by(pod));

    let mut is_any_left = false;
    for slot in &slots.all {
        if let Some(workload) = slot.workload
            && is_other(workload.spec.as_ref().and_then(|spec| spec.template.spec.as_ref()))
        {
            is_any_left = true;
            plan.change(Change::delete(workload));
        }
        if let Some(pod) = slot.pod.filter(|pod| is_other(pod.spec.as_ref())) {
            is_any_left = true;
            let machine = node_of(pod).and_then(|name| machines.get(name));
            if machine.is_some_and(|machine| machine.ready) {
                plan.change(Change::delete(pod));
            } else {
                plan.change([Change::force_delete(pod)]);
            }
        }
    }
    is_any_left
}
