//! Which machines have a volume for a member, and which have one that no agent needs.

use super::slots::{Slot, Slots};
use crate::{
    cluster::{
        manifest::{agent, catalog},
        own_disks,
        volumes::{self, Wanted},
    },
    problem::{Problem, Reason},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Room {
    None,
    /// An agent would then lack one.
    Contested,
    Spare,
}

pub(super) fn on(Slots { context, .. }: &Slots, slot: &Slot, machine: &str) -> Room {
    let spec = &context.cluster.spec;
    // A claim that is being replaced has a volume, which its successor cannot have.
    let is_unstarted = slot.member.is_none_or(|member| !member.has_started) && slot.machine().is_none();
    let own = Vec::from_iter(is_unstarted.then(|| slot.claim_name.clone()));
    let wanted = Wanted {
        class: spec.catalog_class(),
        size: &spec.catalog.size,
        claims: &own,
    };
    let Some(free) = volumes::count_for(context, machine, &wanted) else {
        return Room::Spare;
    };

    let pool = context
        .observed
        .machines
        .get(machine)
        .and_then(|machine| spec.pool_of(machine));
    let mut needed = 0;
    if let Some(pool) = pool.filter(|pool| pool.storage.storage_class_name == wanted.class) {
        for node in spec.nodes_on(machine, pool.storage) {
            let disks = own_disks::of(
                context,
                &agent::workload_name(context.cluster, &node),
                machine,
                pool.storage,
                true,
            );
            needed += disks.iter().filter(|disk| disk.lacks_volume()).count();
        }
    }
    match free {
        0 => Room::None,
        _ if free <= needed => Room::Contested,
        _ => Room::Spare,
    }
}

/// The best that any of the domain's machines that can take a pod has.
pub(super) fn in_domain(slots: &Slots, slot: &Slot, domain: &str) -> Room {
    let machines = slots.domains.get(domain).into_iter().flatten();
    let able = machines.filter(|machine| slots.can_take_pod(machine));
    able.map(|machine| on(slots, slot, machine)).max().unwrap_or(Room::None)
}

/// Keeps those that have as much as any has.
pub(super) fn keep_best<T>(candidates: &mut Vec<T>, room: impl Fn(&T) -> Room) {
    let best = candidates.iter().map(&room).max();
    candidates.retain(|candidate| Some(room(candidate)) == best);
}

pub(super) fn shortage(slots: &Slots, slot: &Slot) -> Option<Problem> {
    let cluster = slots.context.cluster;
    let domain = slot.domain.as_ref().filter(|_| slot.machine().is_none())?;
    let machines = slots.domains.get(domain)?;
    let message = format!(
        "{} lacks a PersistentVolume; add one of class {} and {} in {} {domain}",
        catalog::name(cluster, slot.index),
        cluster.spec.catalog_class(),
        cluster.spec.catalog.size,
        cluster.spec.level(),
    );
    let has_none = machines.iter().all(|machine| on(slots, slot, machine) == Room::None);
    has_none.then(|| Problem::new(Reason::VolumeMissing, message))
}
