//! Has the agents look into every disk of their machines that may hold chunks: etcd's, and those that are free.

use std::{collections::BTreeSet, time::Duration};

use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::ResourceExt;
use reweave_catalog::records::DiskContent;
use reweave_control::StripeCounts;

use super::volumes::{self, free_beside};
use crate::{
    change::{Annotations, Change, digest},
    cluster::{
        catalog::MACHINE,
        disks::{self, AGENT, HOLDS, Holds, UNTRIED, is_binding},
        manifest::{
            agent, catalog,
            metadata::{self, string_map, update_kept},
        },
        observed::is_bound,
        plan::Context,
        pods::{is_stuck, is_unschedulable, names_claim},
        retention,
        roster::{Agent, Roster},
        volumes::is_large_enough,
    },
    host::Vacancy,
    machines::Machine,
};

/// Well within the volumes that a node may have.
const MAX_FOUND: usize = 24;
/// Less than the wait for an agent that is starting, so that the recovery still gets its other disks.
const WAIT_FOR_MOUNTS: Duration = Duration::from_secs(480);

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
        if !beside(roster, agent).all(|other| has_chosen(context, roster, other)) {
            continue;
        }

        changes.extend(share_catalog_claims(context, agent));
        let room = MAX_FOUND.saturating_sub(disks::found(context, &agent.workload_name).len());
        let free = free_beside(context, agent).into_iter();
        for volume in free.filter(|volume| taken.insert(volume.name_any())).take(room) {
            // It may be somebody else's, so no deletion of the claim may wipe it.
            changes.extend(retention::retain(context.cluster, volume));
            changes.push(claim(context, agent, volume));
        }
    }
    changes
}

/// The agents of its machine, itself included.
fn beside<'a, 'b>(roster: &'a Roster<'b>, agent: &'a Agent) -> impl Iterator<Item = &'a Agent<'b>> {
    roster
        .agents
        .iter()
        .filter(move |other| other.machine_name == agent.machine_name)
}

/// Claims that have served the cluster are known to hold its chunks. A search needs a new pod.
fn must_search(context: &Context, agent: &Agent) -> bool {
    let mut own = disks::own(context, &agent.workload_name).into_iter();
    let is_up = agent.machine.is_some_and(Machine::can_take_pod);
    context.cluster.spec.catalog.recover && is_up && own.any(disks::is_untried)
}

fn has_chosen(context: &Context, roster: &Roster, agent: &Agent) -> bool {
    let are_bound = disks::own(context, &agent.workload_name).into_iter().all(is_bound);
    are_bound || !agent.mounts.found.is_empty() || lacks_volumes(context, roster, agent)
}

/// Its machine has too few volumes for it. A pod that waits for anything else will still need those that are free.
pub(super) fn lacks_volumes(context: &Context, roster: &Roster, agent: &Agent) -> bool {
    let claims = beside(roster, agent).flat_map(|other| disks::own(context, &other.workload_name));
    let needed = claims.filter(|claim| !is_bound(claim)).count();
    let free = free_beside(context, agent).into_iter();
    let usable = free.filter(|volume| is_large_enough(volume, &agent.pool.storage.size));
    agent.pod.is_some_and(is_unschedulable) && usable.count() < needed
}

/// Whether the agent may soon be given more to look into.
pub(super) fn is_unfinished(context: &Context, roster: &Roster, agent: &Agent) -> bool {
    let is_choosing = !has_chosen(context, roster, agent) && !agent.pod.is_some_and(is_unschedulable);
    let mut found = disks::found(context, &agent.workload_name).into_iter();
    must_search(context, agent) && (is_choosing || found.any(|claim| is_binding(context, claim)))
}

fn is_etcds(claim: &PersistentVolumeClaim) -> bool {
    metadata::is_of(claim, catalog::COMPONENT)
}

fn mark(context: &Context, claim: &PersistentVolumeClaim, holds: Holds) -> Option<Change> {
    update_kept(
        context.cluster,
        claim,
        &Annotations::from([(HOLDS, Some(holds.to_string()))]),
    )
}

/// One disk that cannot be mounted keeps a pod from starting, and Kubernetes does not say which. So the agent goes on
/// without all that it has not looked into.
pub(super) fn drop_unmountable(context: &Context, agent: &Agent) -> Vec<Change> {
    let now = context.observed.now;
    let is_up = agent.machine.is_some_and(|machine| machine.ready);
    let Some(pod) = agent.pod.filter(|pod| is_up && is_stuck(pod, WAIT_FOR_MOUNTS, now)) else {
        return Vec::new();
    };
    let found = disks::found(context, &agent.workload_name).into_iter();
    found
        .filter(|claim| disks::holds(claim) == Some(Holds::Unknown) && names_claim(pod, &claim.name_any()))
        .filter_map(|claim| mark(context, claim, Holds::Unreadable))
        .collect()
}

/// Two pods of one machine can mount the same claim.
fn share_catalog_claims(Context { cluster, observed, .. }: &Context, agent: &Agent) -> Vec<Change> {
    if cluster.spec.catalog_class() != &agent.pool.storage.storage_class_name {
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
    let mut claim = agent::claim(context.cluster, agent.pool.storage, &name);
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
            DiskContent::Etcd if !is_etcds(claim) => Holds::Etcd,
            DiskContent::Etcd | DiskContent::Other => Holds::Other,
            DiskContent::Unreadable => Holds::Unreadable,
        };
        mark(context, claim, holds)
    };
    let found = disks::found(context, &agent.workload_name).into_iter();
    // A disk of chunks that cannot be read just now is not given up.
    found
        .filter(|claim| disks::holds(claim) == Some(Holds::Unknown))
        .filter_map(note)
        .collect()
}

/// Once the cluster runs, its agents' claims are tried, and the free volumes that held no chunks are free again.
pub(super) fn finish(context: &Context, roster: &Roster, stripes: &StripeCounts) -> Vec<Change> {
    let tried = Annotations::from([(UNTRIED, None)]);
    let mut changes = volumes::offer_again(context);
    changes.extend(volumes::restore_policies(context));
    for agent in &roster.agents {
        for claim in disks::own(context, &agent.workload_name) {
            if agent.report.is_some() && is_bound(claim) {
                changes.extend(update_kept(context.cluster, claim, &tried).filter(|_| disks::is_untried(claim)));
            }
        }

        // An empty directory may be the mount point of a disk that is missing.
        let has_volumes = disks::own(context, &agent.workload_name).into_iter().all(is_bound);
        let keeps_empty = has_volumes && stripes.degraded + stripes.unreadable > 0;
        for claim in disks::found(context, &agent.workload_name) {
            let is_mounted = agent.pod.is_some_and(|pod| names_claim(pod, &claim.name_any()));
            let is_kept = is_etcds(claim) || (keeps_empty && disks::holds(claim) == Some(Holds::Nothing));
            if !is_kept && !is_mounted && !is_binding(context, claim) {
                changes.extend(volumes::give_back(context, claim));
            }
        }
    }
    changes
}
