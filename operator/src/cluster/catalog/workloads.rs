//! Keeps a workload for each slot, and moves them to a new revision one at a time.

use k8s_openapi::api::{apps::v1::StatefulSet, core::v1::Pod};

use super::{
    room::{self, Room},
    slots::{Slot, Slots},
};
use crate::{
    change::Change,
    cluster::{
        manifest::{
            catalog::Stage,
            objects::{pod_revision, workload_revision},
            pod::affinity,
        },
        plan::Plan,
        pods::{is_ready, is_scheduled, names_claim},
        secrets,
    },
    problem::{Problem, Reason},
};

/// Leaves the slot that is being `replaced` alone. Returns a problem while an upgrade is under way.
pub(super) fn plan(slots: &Slots, replaced: Option<usize>, plan: &mut Plan) -> Option<Problem> {
    let revision = slots.revision();
    let first_stale = slots.all.iter().position(|slot| is_stale(slot, &revision));
    let may_upgrade = slots.valid && replaced.is_none() && slots.all.iter().all(Slot::is_healthy);
    // The new revision may be what keeps that member down, so it is given to no other.
    let fails_when_current = |slot: &Slot| !is_stale(slot, &revision) && !slot.is_healthy();
    let revision_suspect = slots.all.iter().any(fails_when_current);

    for slot in &slots.all {
        if slot.domain.is_none() || replaced == Some(slot.index) {
            continue;
        }
        let has_turn = may_upgrade && first_stale == Some(slot.index);
        let may_restart = has_turn || cannot_wait(slots, slot) || (is_down(slot) && !revision_suspect);
        update(slots, slot, &revision, may_restart, plan);
    }

    let message = "members are restarting with new settings, one at a time";
    first_stale.map(|_| Problem::new(Reason::Upgrading, message))
}

fn update(slots: &Slots, slot: &Slot, revision: &String, may_restart: bool, plan: &mut Plan) {
    let is_new = slot.workload.is_none() || slot.stage == Stage::Joining;
    let may_write = may_restart || is_new || has_current_workload(slot, revision);
    let machines = machines(slots, slot);
    if machines.is_empty() || !may_write {
        return;
    }

    let workload = slots.workload(slot, &slot.claim_name, &machines);
    let misdirected = slot
        .pod
        .is_some_and(|pod| waits_for_other_machines(pod, &workload) || !names_claim(pod, &slot.claim_name));
    plan.change(Change::apply(workload, slot.workload));

    let Some(pod) = slot.pod.filter(|pod| pod.metadata.deletion_timestamp.is_none()) else {
        return;
    };
    let outdated = pod_revision(pod) != Some(revision);
    if is_down(slot) || cannot_wait(slots, slot) {
        if misdirected || outdated {
            plan.change(Change::delete(pod));
        }
    } else if misdirected || (outdated && may_restart) {
        plan.change([Change::evict(pod)]);
    }
}

/// Those of the slot's domain, and the one that it is on. A new member keeps off the volumes that agents need.
fn machines(slots: &Slots, slot: &Slot) -> Vec<String> {
    let of_domain = slot.domain.as_ref().and_then(|domain| slots.domains.get(domain));
    let mut machines = of_domain.cloned().unwrap_or_default();
    if slot.machine().is_none() {
        let room = |machine: &String| match room::on(slots, slot, machine) {
            Room::Spare if slots.can_take_pod(machine) => Room::Spare,
            _ => Room::Contested,
        };
        room::keep_best(&mut machines, room);
    }
    machines.extend(slot.machine().cloned());
    machines.sort();
    machines.dedup();
    machines
}

fn waits_for_other_machines(pod: &Pod, workload: &StatefulSet) -> bool {
    let own = pod.spec.as_ref().and_then(|spec| spec.affinity.as_ref());
    !is_scheduled(pod) && own != affinity(workload)
}

fn cannot_wait(slots: &Slots, slot: &Slot) -> bool {
    slot.pod
        .is_some_and(|pod| secrets::has_lost_certificate(slots.context, pod))
}

fn is_down(slot: &Slot) -> bool {
    !slot.pod.is_some_and(is_ready)
}

fn has_current_workload(slot: &Slot, revision: &String) -> bool {
    slot.workload.and_then(workload_revision) == Some(revision)
}

fn is_stale(slot: &Slot, revision: &String) -> bool {
    let stale_pod = slot.pod.is_some_and(|pod| pod_revision(pod) != Some(revision));
    stale_pod || !has_current_workload(slot, revision)
}
