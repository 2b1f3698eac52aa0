//! Replaces a lost member, one step in each plan: it is removed from etcd, its claim is set aside, and it is added again.
//! The old claim is deleted only once the new member is whole.
//!
//! A step is taken only while the other two members are healthy, as they hold all data meanwhile.

use std::time::Duration;

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};

use super::{
    founding::set_aside,
    room::{self, Room},
    slots::{SET_ASIDE, Slot, Slots, TAKEN_OVER, unused_claim_name},
};
use crate::{
    change::{Annotations, Change},
    cluster::{
        disks,
        manifest::{catalog, metadata::update_kept, objects::pod_revision},
        observed::{is_bound, is_lost},
        plan::{Context, Plan, Step},
        pods::{changed_at, has_restarted_often, is_ready, is_scheduled, keeps_crashing},
        retention::{self, REPLACED, is_replaced},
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

    // A member is ready only once it has caught up.
    if slots.all.iter().all(Slot::is_healthy) {
        let Context { cluster, observed, .. } = slots.context;
        let is_needless = |claim: &&PersistentVolumeClaim| is_replaced(claim) && !disks::may_hold_chunks(claim);
        for claim in observed.claims.values().filter(is_needless) {
            plan.change(retention::discard(cluster, observed, claim));
        }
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
    let Context { cluster, observed, .. } = slots.context;
    let maintenance = cluster.spec.maintenance_at(observed.now);
    if slot
        .machine()
        .is_some_and(|machine| maintenance.contains_key(machine.as_str()))
    {
        return false;
    }
    let deselected = slot.machine().is_some() && slots.current_domain(slot).is_none();
    let can_move = || slots.valid && slots.free_domain(slot).is_some();
    // A member that may yet come back is worth more than one that has nowhere to start.
    let is_worthwhile = || has_room(slots, slot) || slot.machine().is_none() || slot.pod.is_some_and(keeps_crashing);
    (deselected || has_failed(slots, slot)) && can_move() && is_worthwhile()
}

fn has_room(slots: &Slots, slot: &Slot) -> bool {
    let domain = slots.free_domain(slot);
    domain.is_some_and(|domain| room::in_domain(slots, slot, domain) != Room::None)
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

/// Deletes the pod of a member that etcd has removed, and takes its claim from the slot.
fn discard(slots: &Slots, slot: &Slot, claim: &PersistentVolumeClaim, plan: &mut Plan) {
    let Context { cluster, observed, .. } = slots.context;
    let is_kept = disks::may_hold_chunks(claim) || slot.annotation(TAKEN_OVER).is_some();
    // Otherwise it has no volume, or one that the member cannot start from and that its successor may need.
    let is_sound = is_bound(claim) && !is_lost(claim) && !slot.pod.is_some_and(keeps_crashing);
    // Such a member was removed for a spare volume, though that may have been taken since.
    let ran_well = slot.machine().is_some() && !slot.pod.is_some_and(has_restarted_often);
    let can_wait = is_sound && (ran_well || has_room(slots, slot));
    let next_claim = if is_kept || can_wait {
        unused_claim_name(slots.context, slot.index)
    } else {
        slot.claim_name.clone()
    };

    // First, or a pod that is still meant for the old domain could bind the new claim.
    if let Some(domain) = slots.free_domain(slot) {
        let workload = slots.workload(slot, &next_claim, &slots.domains[domain]);
        plan.change(Change::apply(workload, slot.workload));
    }
    if !is_kept && !can_wait {
        plan.change(retention::discard(cluster, observed, claim));
    }
    // etcd refuses a removed member, so its pod does no harm if it is still running somewhere.
    if let Some(pod) = slot.pod.filter(|pod| is_scheduled(pod)) {
        plan.change([Change::force_delete(pod)]);
    }
    // Last, since it ends this step.
    if is_kept {
        plan.change(set_aside(slots, claim));
    } else if can_wait {
        let marks = Annotations::from([SET_ASIDE, REPLACED].map(|key| (key, Some("true".into()))));
        plan.change(update_kept(cluster, claim, &marks));
    }
}
