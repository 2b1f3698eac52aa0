//! Replaces a lost member, one step in each plan: it is removed from etcd, its claim is deleted, and it is added again.
//!
//! A step is taken only while the other two members are healthy, as they hold all data meanwhile.

use std::time::Duration;

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};

use super::{
    founding::set_aside,
    slots::{Slot, Slots, TAKEN_OVER},
};
use crate::{
    change::Change,
    cluster::{
        disks,
        manifest::{catalog, objects::pod_revision},
        observed::is_lost,
        plan::{Plan, Step},
        pods::{changed_at, is_ready, is_scheduled, keeps_crashing},
    },
};

/// How long a member may be away while the others work.
const REPLACE_AFTER: Duration = Duration::from_secs(600);

/// Returns the slot whose replacement has taken a step, if any.
pub(super) fn plan(slots: &Slots, plan: &mut Plan) -> Option<usize> {
    if slots.all.len() == 1 {
        return None;
    }
    for slot in &slots.all {
        if !slots.others(slot).all(Slot::is_healthy) {
            continue;
        }
        match (slot.member, slot.claim) {
            (Some(member), _) if needs_replacing(slots, slot) => plan.steps.push(Step::RemoveMember(member.id)),
            (Some(_), _) => continue,
            (None, Some(claim)) => discard(slots, slot, claim, plan),
            (None, None) => {
                let url = catalog::peer_url(slots.context.cluster, slot.index);
                plan.steps.push(Step::AddMember(url));
            }
        }
        return Some(slot.index);
    }
    None
}

fn needs_replacing(slots: &Slots, slot: &Slot) -> bool {
    let Some(claim) = slot.claim else {
        return slot.member.is_some_and(|member| member.has_started);
    };
    if is_lost(claim) {
        return true;
    }
    let deselected = slot.machine().is_some() && slots.current_domain(slot).is_none();
    let can_move = slots.valid && slots.free_domain(slot).is_some();
    can_move && (deselected || has_failed(slots, slot))
}

fn has_failed(slots: &Slots, slot: &Slot) -> bool {
    let Some(pod) = slot.pod else {
        return false;
    };
    if slot.answering || is_ready(pod) {
        return false;
    }

    let others: Vec<_> = slots.others(slot).filter_map(|other| other.pod).collect();
    // A new image that does not start is no reason to give up a disk.
    let revision_works = others.iter().any(|other| pod_revision(other) == pod_revision(pod));

    let now = slots.context.observed.now;
    let long_unchanged = |pod: &Pod| changed_at(pod).is_some_and(|at| at + REPLACE_AFTER <= now);
    let long_away = long_unchanged(pod) && others.into_iter().all(long_unchanged);
    revision_works && (keeps_crashing(pod) || long_away)
}

/// Deletes the pod of a member that etcd has removed, and its claim unless that may have chunks or an earlier etcd.
fn discard(slots: &Slots, slot: &Slot, claim: &PersistentVolumeClaim, plan: &mut Plan) {
    // First, or a pod that is still meant for the old domain could bind the new claim.
    if let Some(domain) = slots.free_domain(slot) {
        let workload = slots.workload(slot, &slots.domains[domain]);
        plan.change(Change::apply(workload, slot.workload));
    }
    if disks::may_hold_chunks(claim) || slot.annotation(TAKEN_OVER).is_some() {
        plan.change(set_aside(slots, claim));
    } else {
        plan.change(Change::delete(claim));
    }
    // etcd refuses a removed member, so its pod does no harm if it is still running somewhere.
    if let Some(pod) = slot.pod.filter(|pod| is_scheduled(pod)) {
        plan.change([Change::force_delete(pod)]);
    }
}
