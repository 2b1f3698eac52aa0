//! Plans the agents' own claims: makes, grows and retires them, and notes those that cannot be mounted.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use reweave_control::DiskReport;
use reweave_types::Size;
use serde_json::json;

use super::{
    catalog,
    disks::{LIMITED, UNTRIED},
    manifest::{agent, metadata::update_kept},
    observed::{is_bound, is_lost},
    own_disks::{EMPTIED, ORDERED, OwnDisk, State, UNMOUNTABLE, is_emptied, is_ordered},
    plan::{Context, Plan, Step},
    pods::{is_being_created, is_ready, is_scheduled, names_claim, running_since},
    retention,
    roster::{Agent, Roster},
    volumes,
};
use crate::change::{Annotations, Change};

/// On an emptied claim whose disk dies with its machine: that machine.
const DIES_WITH: &str = "reweave.io/dies-with";
/// Has a provisioner make a claim's volume on that machine, with no pod. It is removed after each try that fails.
pub(super) const SELECTED_NODE: &str = "volume.kubernetes.io/selected-node";

/// `may_create` says that the agent is to have the claims that it lacks.
pub(super) fn plan(context: &Context, agent: &Agent, may_create: bool, plan: &mut Plan) {
    for disk in &agent.disks {
        match disk.claim {
            Some(claim) if is_lost(claim) => plan.change(replace(agent, claim)),
            Some(claim) => plan.change(update(context, agent, disk, claim)),
            None if may_create => plan.change([create(context, agent, disk)]),
            None => {}
        }
    }
    plan.change(note_mount_failures(context, agent));
}

fn create(context: &Context, agent: &Agent, disk: &OwnDisk) -> Change {
    let Context { cluster, observed, .. } = context;
    let storage = agent.pool.storage;
    let mut claim = agent::claim(cluster, storage, &disk.name);
    claim.annotations_mut().insert(LIMITED.into(), "true".into());
    if observed.vacancy.is_some() {
        claim.annotations_mut().insert(UNTRIED.into(), "true".into());
    }
    if disk.state == State::NoVolume && !volumes::is_static(context, &storage.storage_class_name) {
        claim.annotations_mut().insert(ORDERED.into(), "true".into());
    }
    Change::create(&claim)
}

/// A claim goes only once no scheduled pod names it. One that may be serving its chunks is left alone.
fn replace(agent: &Agent, claim: &PersistentVolumeClaim) -> Vec<Change> {
    let user = agent.pod.filter(|pod| names_claim(pod, &claim.name_any()));
    let is_silent = agent.report.is_some() && !agent.answers();
    if user.is_some_and(|pod| is_ready(pod) || (running_since(pod).is_some() && !is_silent)) {
        return Vec::new();
    }
    let pod = user.filter(|pod| is_scheduled(pod)).and_then(Change::delete);
    Change::delete(claim).into_iter().chain(pod).collect()
}

fn update(context: &Context, agent: &Agent, disk: &OwnDisk, claim: &PersistentVolumeClaim) -> Option<Change> {
    let annotate = |annotations: Annotations| update_kept(context.cluster, claim, &annotations);
    let is_empty = |report: &DiskReport| report.is_retiring && report.need.is_none();
    let is_on_order = is_ordered(claim) && disk.lacks_volume();
    match disk.state {
        State::NoVolume if is_on_order => annotate([(SELECTED_NODE, Some(agent.machine_name.clone()))].into()),
        State::Retired if is_on_order => annotate([(SELECTED_NODE, None)].into()),
        // A volume has been offered by hand. Only the scheduler can bind that, and only if no provisioner is asked.
        State::InUse if is_on_order && agent.selected => annotate([(SELECTED_NODE, None), (ORDERED, None)].into()),
        State::Retiring if report(context, agent, disk).is_some_and(is_empty) => {
            annotate([(EMPTIED, Some("true".into()))].into())
        }
        State::InUse if agent.selected && is_emptied(claim) => annotate([(EMPTIED, None), (DIES_WITH, None)].into()),
        _ => None,
    }
}

/// Of the agents' claims, and of etcd's.
pub(super) fn growth(context: &Context, roster: &Roster) -> Vec<Change> {
    let mut changes = Vec::new();
    for agent in roster.agents.iter().filter(|agent| agent.selected) {
        let in_use = agent.disks.iter().filter(|disk| disk.state == State::InUse);
        changes.extend(in_use.filter_map(|disk| grow(context, disk.claim?, &agent.pool.storage.size)));
    }
    let size = &context.cluster.spec.catalog.size;
    changes.extend(catalog::current_claims(context).filter_map(|claim| grow(context, claim, size)));
    changes
}

/// Raises what a claim asks for, if its class can follow.
fn grow(context: &Context, claim: &PersistentVolumeClaim, size: &str) -> Option<Change> {
    let spec = claim.spec.as_ref()?;
    let class = context.observed.classes.get(spec.storage_class_name.as_ref()?)?;
    let is_smaller = volumes::requested_bytes(claim)? < size.parse::<Size>().ok()?.0;
    let patch = json!({ "resources": { "requests": { "storage": size } } });
    let may_grow = class.can_grow && is_bound(claim) && !is_lost(claim);
    (may_grow && is_smaller).then(|| Change::patch(claim, &Annotations::new(), Some(patch)))
}

pub(super) fn report<'a>(context: &Context<'a>, agent: &Agent, disk: &OwnDisk) -> Option<&'a DiskReport> {
    let directory = agent::directory(disk.number);
    let mut reports = context.observed.control.as_ref()?.disks.get(&agent.member.name)?.iter();
    reports.find(|report| report.directory == directory)
}

/// Only the kubelet's events say which volume has failed. If all have, the fault is more likely the machine's.
fn note_mount_failures(context: &Context, agent: &Agent) -> Vec<Change> {
    let Context { cluster, observed, .. } = context;
    let Some(pod) = agent.pod.filter(|pod| is_being_created(pod)) else {
        return Vec::new();
    };
    let failure = |claim: &PersistentVolumeClaim| {
        let quoted = format!("\"{}\"", volumes::name_of(claim)?);
        let mut messages = observed.mount_failures.get(&pod.name_any())?.iter();
        messages.find(|message| message.contains(&quoted))
    };
    let mounted = agent
        .disks
        .iter()
        .filter(|disk| disk.is_mounted() && names_claim(pod, &disk.name));
    let claims = Vec::from_iter(mounted.filter_map(|disk| disk.claim));
    if claims.iter().all(|claim| failure(claim).is_some()) {
        return Vec::new();
    }
    let note = |claim| update_kept(cluster, claim, &[(UNMOUNTABLE, Some(failure(claim)?.clone()))].into());
    claims.into_iter().filter_map(note).collect()
}

/// Tells the control loop which disks retire. One stays among them until its agent has started without it.
pub(super) fn retire(context: &Context, roster: &Roster, plan: &mut Plan) {
    let mut wanted = BTreeSet::new();
    for agent in &roster.agents {
        let leaving = agent
            .disks
            .iter()
            .filter(|disk| matches!(disk.state, State::Retiring | State::Retired));
        wanted.extend(leaving.filter_map(|disk| Some(report(context, agent, disk)?.volume)));
    }
    let reports = context
        .observed
        .control
        .iter()
        .flat_map(|control| control.disks.values().flatten());
    let retiring = BTreeSet::from_iter(reports.filter(|report| report.is_retiring).map(|report| report.volume));
    if wanted != retiring {
        plan.steps.push(Step::Retire(wanted));
    }
}

/// Marks the claims of an agent that has been drained.
pub(super) fn mark_emptied(context: &Context, agent: &Agent) -> Vec<Change> {
    let dies_with = agent.has_ephemeral_disks.then(|| agent.machine_name.clone());
    let marks = Annotations::from([(EMPTIED, Some("true".into())), (DIES_WITH, dies_with)]);
    let claims = agent.disks.iter().filter_map(|disk| disk.claim);
    claims
        .filter_map(|claim| update_kept(context.cluster, claim, &marks))
        .collect()
}

/// Deletes the claims whose disks have died with their machines, so that a cloud's upgrades leave nothing behind.
pub(super) fn discard_dead(Context { cluster, observed, .. }: &Context) -> Vec<Change> {
    let has_died = |claim: &&PersistentVolumeClaim| {
        let machine = claim.annotations().get(DIES_WITH);
        machine.is_some_and(|machine| !observed.machines.contains_key(machine))
    };
    let dead = observed.claims.values().filter(has_died);
    dead.flat_map(|claim| retention::discard(cluster, observed, claim))
        .collect()
}
