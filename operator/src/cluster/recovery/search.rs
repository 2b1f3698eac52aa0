//! Has the agents look into every disk of their machines that may hold chunks: etcd's, and those that are free.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::ResourceExt;
use reweave_catalog::records::DiskContent;

use super::volumes;
use crate::{
    change::{Annotations, Change, digest},
    cluster::{
        catalog::MACHINE,
        disks::{self, AGENT, HOLDS, Holds, UNTRIED, is_binding},
        manifest::{
            agent,
            metadata::{string_map, update_kept},
            pod::names_claim,
        },
        observed::is_bound,
        plan::Context,
        pods::is_unschedulable,
        roster::{Agent, Roster},
    },
    host::Vacancy,
};

/// Well within the volumes that a node may have.
const MAX_FOUND: usize = 24;

/// Nothing, once every disk is some agent's to look into and all reports have been noted.
pub(super) fn changes(context: &Context, roster: &Roster, vacancy: &Vacancy) -> Vec<Change> {
    let mut changes = Vec::new();
    let mut searched_machines = BTreeSet::new();
    let mut taken = BTreeSet::new();
    for agent in &roster.agents {
        changes.extend(note_report(context, vacancy, agent));
        if !must_search(context, agent) || !searched_machines.insert(&agent.machine_name) {
            continue;
        }
        // Their own claims choose first.
        let mut beside = roster
            .agents
            .iter()
            .filter(|other| other.machine_name == agent.machine_name);
        if !beside.all(|other| has_chosen(context, other)) {
            continue;
        }

        changes.extend(share_catalog_claims(context, agent));
        let room = MAX_FOUND.saturating_sub(disks::found(context, &agent.workload_name).len());
        let free = agent
            .machine
            .map(|machine| volumes::free_on(context, &agent.machine_name, machine));
        let untaken = free
            .into_iter()
            .flatten()
            .filter(|volume| taken.insert(volume.name_any()));
        changes.extend(untaken.take(room).map(|volume| claim(context, agent, volume)));
    }
    changes
}

/// Claims that have served the cluster are known to hold its chunks.
fn must_search(context: &Context, agent: &Agent) -> bool {
    let mut own = disks::own(context, &agent.workload_name).into_iter();
    let is_up = agent.machine.is_some_and(|machine| machine.ready);
    context.cluster.spec.catalog.recover && is_up && own.any(disks::is_untried)
}

fn has_chosen(context: &Context, agent: &Agent) -> bool {
    let are_bound = disks::own(context, &agent.workload_name).into_iter().all(is_bound);
    are_bound || !agent.mounts.left_out.is_empty() || agent.pod.is_some_and(is_unschedulable)
}

/// Whether the agent may still be given more to look into.
pub(super) fn is_unfinished(context: &Context, agent: &Agent) -> bool {
    let mut found = disks::found(context, &agent.workload_name).into_iter();
    must_search(context, agent) && (!has_chosen(context, agent) || found.any(|claim| is_binding(context, claim)))
}

/// Two pods of one machine can mount the same claim.
fn share_catalog_claims(Context { cluster, observed, .. }: &Context, agent: &Agent) -> Vec<Change> {
    if cluster.spec.catalog_class() != &cluster.spec.storage.storage_class_name {
        return Vec::new();
    }
    let annotations = Annotations::from([
        (AGENT, Some(agent.workload_name.clone())),
        (HOLDS, Some(Holds::Unknown.to_string())),
    ]);
    let is_here = |claim: &&PersistentVolumeClaim| claim.annotations().get(MACHINE) == Some(&agent.machine_name);
    let claims = observed.claims.values().filter(is_here);
    let unshared = claims.filter(|claim| is_bound(claim) && disks::holds(claim).is_none());
    unshared
        .filter_map(|claim| update_kept(cluster, claim, &annotations))
        .collect()
}

fn claim(context: &Context, agent: &Agent, volume: &PersistentVolume) -> Change {
    let name = format!("{}-found-{}", agent.workload_name, &digest(&volume.uid())[..8]);
    let mut claim = agent::claim(context.cluster, &name);
    let holds = Holds::Unknown.to_string();
    claim.metadata.annotations = Some(string_map([(AGENT, &agent.workload_name), (HOLDS, &holds)]));

    let spec = claim.spec.get_or_insert_default();
    spec.volume_name = Some(volume.name_any());
    spec.resources.get_or_insert_default().requests = volume.spec.as_ref().and_then(|spec| spec.capacity.clone());
    Change::create(&claim)
}

fn note_report(context: &Context, vacancy: &Vacancy, agent: &Agent) -> Vec<Change> {
    let Some(report) = vacancy.agents.get(&agent.member.name) else {
        return Vec::new();
    };
    let note = |claim: &PersistentVolumeClaim| {
        let holds = match disks::content(report, claim)? {
            DiskContent::Volume => Holds::Chunks,
            DiskContent::Nothing => Holds::Nothing,
            DiskContent::Etcd | DiskContent::Other => Holds::Other,
        };
        update_kept(
            context.cluster,
            claim,
            &Annotations::from([(HOLDS, Some(holds.to_string()))]),
        )
    };
    let found = disks::found(context, &agent.workload_name).into_iter();
    // A disk of chunks that cannot be read just now is not given up.
    found
        .filter(|claim| disks::holds(claim) == Some(Holds::Unknown))
        .filter_map(note)
        .collect()
}

/// Once the cluster runs, its agents' claims are tried, and the free volumes that held no chunks are free again.
pub(super) fn finish(context: &Context, roster: &Roster) -> Vec<Change> {
    let tried = Annotations::from([(UNTRIED, None)]);
    let mut changes = volumes::offer_again(context);
    for agent in &roster.agents {
        for claim in disks::own(context, &agent.workload_name) {
            if agent.report.is_some() && is_bound(claim) {
                changes.extend(update_kept(context.cluster, claim, &tried).filter(|_| disks::is_untried(claim)));
            }
        }

        let pod = agent.pod.and_then(|pod| pod.spec.as_ref());
        for claim in disks::found(context, &agent.workload_name) {
            let name = claim.name_any();
            let is_etcds = !name.starts_with(&agent.workload_name);
            let is_mounted = pod.is_some_and(|pod| names_claim(pod, &name));
            if !is_etcds && !is_mounted && !is_binding(context, claim) {
                changes.extend(volumes::give_back(context, claim));
            }
        }
    }
    changes
}
