//! Starts etcd afresh once its quorum is lost for good. The old members' data stays where it is.
//!
//! The claims go over to a new founding, or are set aside if their machines are away. Then the old members stop, and
//! only then does the founding go on as it does for a new cluster. The operator may stop between any two writes.

use std::time::Duration;

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PodSpec};

use super::slots::{ARCHIVED, FOUNDING, LOSS_SEEN, SET_ASIDE, STAGE, Slot, Slots, TAKEN_OVER};
use crate::{
    change::{Annotations, Change},
    cluster::{
        manifest::{
            catalog::{Founding, Stage},
            metadata::update_kept,
        },
        observed::is_lost,
        plan::{Context, Plan},
        pods::{changed_at, is_ready, is_stuck, node_of},
    },
};

/// Longer than members take to restart.
const LOST_AFTER: Duration = Duration::from_secs(30);
/// A member that cannot start for so long is taken to have a dead disk.
const DEAD_AFTER: Duration = Duration::from_secs(300);

/// Returns whether anything of an earlier founding is left, until when nothing else may be done to etcd.
pub(super) fn end_earlier(slots: &Slots, plan: &mut Plan) -> bool {
    let is_asked = is_asked(slots);
    let founding = if is_asked {
        Founding(slots.context.observed.nonce.clone())
    } else {
        slots.founding.clone()
    };

    let has_begun = |slot: &Slot| slot.is_new() && slot.annotation(TAKEN_OVER).is_some();
    let is_refounding = is_asked || slots.all.iter().any(has_begun);
    if is_refounding && take_over_claims(slots, &founding, plan) {
        stop_others(slots, &founding, plan);
        return true;
    }
    let are_all_new = slots.all.iter().all(|slot| slot.claim.is_none() || slot.is_new());
    are_all_new && (stop_others(slots, &founding, plan) || set_aside_dead(slots, plan))
}

/// The field counts only if it was set after the quorum was lost. So one that stays set does nothing in a power cut,
/// nor does one that a StorageCluster is made with.
fn is_asked(slots: &Slots) -> bool {
    let Context { cluster, observed, .. } = slots.context;
    let long_down = slots.all.iter().filter(|slot| is_long_down(slots, slot)).count();
    let is_lost = observed.quorum.is_none() && !slots.are_founding() && long_down > slots.all.len() / 2;
    is_lost && slots.valid && cluster.spec.catalog.recover && was_loss_seen(slots) && !may_lack_archive(slots)
}

/// A claim that is being deleted gets no mark.
fn was_loss_seen(slots: &Slots) -> bool {
    let is_kept = |slot: &&Slot| {
        slot.claim
            .is_some_and(|claim| claim.metadata.deletion_timestamp.is_none())
    };
    let uid = slots.context.cluster.metadata.uid.as_ref();
    slots
        .all
        .iter()
        .filter(is_kept)
        .all(|slot| slot.annotation(LOSS_SEEN) == uid)
}

fn may_lack_archive(slots: &Slots) -> bool {
    slots.all.iter().all(|slot| slot.annotation(ARCHIVED).is_none())
}

/// What is to change on a slot's claim, for [`end_earlier`] to go by.
pub(super) fn marks(slots: &Slots, slot: &Slot) -> Annotations {
    let Context { cluster, observed, .. } = slots.context;
    let ready = slots.all.iter().filter(|slot| slot.pod.is_some_and(is_ready)).count();
    let is_down = ready <= slots.all.len() / 2 && !slots.are_founding();

    let mut marks = Annotations::new();
    if observed.quorum.is_some() {
        marks.insert(LOSS_SEEN, None);
    } else if is_down && !cluster.spec.catalog.recover {
        marks.insert(LOSS_SEEN, cluster.metadata.uid.clone());
    }
    if let Some(control) = &observed.control
        && control.archive.age_seconds.is_some()
    {
        marks.insert(ARCHIVED, Some("true".into()));
    }
    if slot.stage != Stage::New {
        marks.insert(TAKEN_OVER, None);
    }
    marks.retain(|key, value| slot.annotation(key) != value.as_ref());
    marks
}

/// Returns whether there was any. Only a claim that was taken over goes, so a slot does not use up volume after volume.
fn set_aside_dead(slots: &Slots, plan: &mut Plan) -> bool {
    let observed = slots.context.observed;
    let is_dead = |slot: &&Slot| {
        let cannot_start = slot.pod.is_some_and(|pod| is_stuck(pod, DEAD_AFTER, observed.now));
        observed.quorum.is_none() && cannot_start && slot.annotation(TAKEN_OVER).is_some()
    };
    let dead = slots.all.iter().filter(is_dead);
    let changes: Vec<_> = dead.filter_map(|slot| set_aside(slots, slot.claim?)).collect();
    let is_any = !changes.is_empty();
    plan.change(changes);
    is_any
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
    } else if may_lack_archive(slots) {
        ". This cluster was never seen to have an archive, so spec.catalog.recover does not give up on these members"
    } else if was_loss_seen(slots) {
        ". If most members are lost for good, set spec.catalog.recover to true"
    } else if slots.context.cluster.spec.catalog.recover {
        ". If most members are lost for good, set spec.catalog.recover to false, and when this says so, to true again"
    } else {
        ""
    }
}

/// Returns whether any claim was still another founding's.
fn take_over_claims(slots: &Slots, founding: &Founding, plan: &mut Plan) -> bool {
    let Context { cluster, observed, .. } = slots.context;
    let annotations = Annotations::from([
        (FOUNDING, Some(founding.0.clone())),
        (STAGE, Some(Stage::New.to_string())),
        (TAKEN_OVER, Some("true".into())),
        (LOSS_SEEN, None),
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
