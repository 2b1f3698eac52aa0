//! Whether the disks are blank enough for a new cluster. Once agents have joined one, no recovery can follow.

use std::time::Duration;

use reweave_catalog::records::DiskContent;

use super::{search, volumes};
use crate::{
    api::DeletionPolicy,
    cluster::{
        disks::{self, Holds},
        observed::is_bound,
        plan::Context,
        pods::running_since,
        roster::{Agent, Roster},
    },
    host::Vacancy,
    problem::short_list,
};

/// An agent that tells of its disks at all does so within seconds.
const REPORT_WITHIN: Duration = Duration::from_secs(60);

pub(super) fn agents_with(vacancy: &Vacancy, wanted: &[DiskContent]) -> Vec<String> {
    let mut agents = vacancy.agents.clone();
    agents.retain(|_, agent| agent.disks.values().any(|content| wanted.contains(content)));
    agents.into_keys().collect()
}

/// What says that there has been a cluster, though no agent has any of its chunks.
pub(super) fn trace_of_cluster(context: &Context, roster: &Roster, vacancy: &Vacancy) -> Option<String> {
    let Context { cluster, observed, .. } = context;
    let is_asked = cluster.spec.catalog.recover;
    let released = volumes::released(cluster, observed);
    let were_given_up = !is_asked && cluster.spec.deletion_policy == DeletionPolicy::Destroy;
    if !released.is_empty() && !were_given_up {
        return Some(format!(
            "the catalogue is blank, but this cluster's earlier volumes {} are retained; remove their spec.claimRef and \
             set spec.catalog.recover to true, or delete those PersistentVolumes to start a new cluster",
            short_list(&released)
        ));
    }
    if !is_asked {
        return None;
    }

    let mut places = agents_with(vacancy, &[DiskContent::Etcd, DiskContent::Unreadable]);
    places.extend(disks::holding(context, Holds::Etcd));
    places.extend(disks::holding(context, Holds::Unreadable));
    places.extend(roster.names(|agent| has_served(context, agent) && !places.contains(&agent.member.name)));
    (!places.is_empty()).then(|| {
        format!(
            "no disk of chunks can be read, but the disks of {} are unreadable or have served a cluster; bring back \
             the nodes and disks with its chunks, or set spec.catalog.recover to false to start a new cluster",
            short_list(&places)
        )
    })
}

fn has_served(context: &Context, agent: &Agent) -> bool {
    let mut own = disks::own(context, &agent.workload_name).into_iter();
    own.any(|claim| is_bound(claim) && !disks::is_untried(claim))
}

/// A machine that lacks volumes has no say, unless a recovery is asked for: then they may have yet to be offered.
pub(super) fn are_most_blank(context: &Context, roster: &Roster, vacancy: &Vacancy) -> bool {
    let is_blank = |agent: &Agent| match vacancy.agents.get(&agent.member.name) {
        Some(report) => !report.disks.values().any(|&content| content == DiskContent::Unreadable),
        None => {
            let mut found = disks::found(context, &agent.workload_name).into_iter();
            found.any(|claim| disks::holds(claim) == Some(Holds::Nothing))
        }
    };
    let has_say = |agent: &Agent| {
        let is_up = agent.machine.is_some_and(|machine| machine.ready);
        context.cluster.spec.catalog.recover || !is_up || !search::lacks_volumes(context, roster, agent)
    };
    let blank = roster.names(is_blank).len();
    blank * 2 > roster.names(|agent| agent.selected && has_say(agent)).len()
}

/// Whether this is a first install with the first release's image, whose agents never tell of their disks.
pub(super) fn are_agents_old(context: &Context, roster: &Roster, vacancy: &Vacancy) -> bool {
    let Context { cluster, observed, .. } = context;
    let is_first_install =
        !cluster.spec.catalog.recover && !roster.agents.iter().any(|agent| has_served(context, agent));
    if !is_first_install || cluster.spec.image.is_none() || vacancy.has_reports {
        return false;
    }
    let is_mute = |agent: &Agent| {
        let since = agent.pod.and_then(running_since);
        since.is_some_and(|since| since.max(vacancy.since) + REPORT_WITHIN <= observed.now)
    };
    let has_volumes = |agent: &Agent| agent.selected && !search::lacks_volumes(context, roster, agent);
    roster.names(is_mute).len() * 2 > roster.names(has_volumes).len()
}
