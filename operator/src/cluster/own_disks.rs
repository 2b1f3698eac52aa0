//! What has become of each of an agent's own disks.
//!
//! A pod starts only with all its claims. So one that cannot be had is left out, and the agent serves the others.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;

use super::{
    disks::{self, is_untried},
    manifest::agent::claim_name,
    observed::{is_bound, is_lost},
    plan::Context,
    volumes::{self, Wanted},
};
use crate::api::{Level, Storage};

/// A user sets it to `true` on a claim, to have its disk emptied and taken out of use.
pub(super) const RETIRE: &str = "reweave.io/retire";
/// On a claim whose chunks have all moved to other disks.
pub(super) const EMPTIED: &str = "reweave.io/emptied";
/// On a claim that kept its pod from starting, with the kubelet's words.
pub(super) const UNMOUNTABLE: &str = "reweave.io/unmountable";
/// On a claim whose volume the operator has ordered from a provisioner. No pod names it until that has come.
pub(super) const ORDERED: &str = "reweave.io/ordered";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    InUse,
    /// It is to retire, but its agent has no other that works.
    Last,
    Retiring,
    Retired,
    /// Its machine has no volume for its claim.
    NoVolume,
}

pub(super) struct OwnDisk<'a> {
    pub(super) number: usize,
    pub(super) name: String,
    pub(super) claim: Option<&'a PersistentVolumeClaim>,
    pub(super) state: State,
}

impl OwnDisk<'_> {
    pub(super) fn mount_failure(&self) -> Option<&String> {
        self.claim?.annotations().get(UNMOUNTABLE)
    }

    pub(super) fn is_mounted(&self) -> bool {
        !matches!(self.state, State::Retired | State::NoVolume) && self.mount_failure().is_none()
    }

    /// It may hold chunks, and the pod can have it.
    fn works(&self) -> bool {
        self.is_mounted() && self.claim.is_some_and(|claim| is_bound(claim) && !is_lost(claim))
    }

    pub(super) fn lacks_volume(&self) -> bool {
        self.claim.is_none_or(|claim| volumes::name_of(claim).is_none())
    }
}

pub(super) fn is_emptied(claim: &PersistentVolumeClaim) -> bool {
    claim.annotations().contains_key(EMPTIED)
}

pub(super) fn is_ordered(claim: &PersistentVolumeClaim) -> bool {
    claim.annotations().contains_key(ORDERED)
}

fn is_asked_to_retire(claim: &PersistentVolumeClaim) -> bool {
    claim.annotations().get(RETIRE).is_some_and(|value| value == "true")
}

/// Where each disk has an agent of its own, that leaves with it.
pub(super) fn retires_with_its_disk(context: &Context, workload: &str) -> bool {
    context.cluster.spec.failure_domain == Level::Volume
        && disks::own(context, workload).into_iter().any(is_asked_to_retire)
}

/// Those that the pool gives each agent, and those that this one has from before. An agent that is not `selected`
/// gives up all its disks at once, so none of them retires alone.
pub(super) fn of<'a>(
    context: &Context<'a>,
    workload: &str,
    machine: &str,
    storage: &Storage,
    selected: bool,
) -> Vec<OwnDisk<'a>> {
    let count = match context.cluster.spec.failure_domain {
        Level::Volume => 1,
        _ => storage.volumes_per_node.into(),
    };
    let claims = disks::numbered(context, workload);
    let disk = |number: usize| {
        let claim = claims.get(&number).copied();
        let is_unwanted = number >= count || claim.is_some_and(is_asked_to_retire);
        let state = match claim {
            None if is_unwanted => return None,
            Some(claim) if is_unwanted && (is_emptied(claim) || volumes::name_of(claim).is_none()) => State::Retired,
            _ if is_unwanted && selected => State::Retiring,
            _ => State::InUse,
        };
        Some(OwnDisk {
            number,
            name: claim_name(workload, number),
            claim,
            state,
        })
    };
    let end = claims.keys().last().map_or(0, |last| last + 1).max(count);
    let mut all: Vec<_> = (0..end).filter_map(disk).collect();

    if !all.iter().any(|disk| disk.state == State::InUse && disk.works()) {
        for disk in all.iter_mut().filter(|disk| disk.state == State::Retiring) {
            disk.state = State::Last;
        }
    }
    leave_out_those_without_volumes(context, machine, storage, &mut all);
    all
}

/// A new agent waits for all its volumes, since its spec is more likely wrong than its machine.
fn leave_out_those_without_volumes(context: &Context, machine: &str, storage: &Storage, all: &mut [OwnDisk]) {
    let has_served = |disk: &OwnDisk| disk.works() && !disk.claim.is_some_and(is_untried);
    let is_waiting = |disk: &OwnDisk| disk.state == State::InUse && disk.lacks_volume();
    let claims = Vec::from_iter(all.iter().filter(|disk| is_waiting(disk)).map(|disk| disk.name.clone()));
    if claims.is_empty() || !all.iter().any(has_served) {
        return;
    }

    let mut taken = BTreeMap::<&str, usize>::new();
    for disk in all.iter_mut().filter(|disk| is_waiting(disk)) {
        // A claim keeps its class when its machine changes pools.
        let of_pool = (storage.storage_class_name.as_str(), storage.size.as_str());
        let (class, size) = disk.claim.and_then(volumes::class_and_size).unwrap_or(of_pool);
        let is_static = volumes::is_static(context, class);
        // What a provisioner has made is bound with no pod, and is of no use to another claim.
        let claims = if is_static { &claims[..] } else { &[] };
        let Some(free) = volumes::count_existing(context, machine, &Wanted { class, size, claims }) else {
            return;
        };

        // A new agent's claims are the scheduler's to order, and are bound one by one.
        let is_being_made = !is_static && disk.claim.is_some_and(|claim| !is_ordered(claim));
        let taken = taken.entry(class).or_default();
        if *taken < free {
            *taken += 1;
        } else if !is_being_made {
            disk.state = State::NoVolume;
        }
    }
}
