//! The condition `DisksReady`: whether every agent has all its disks.

use std::collections::BTreeMap;

use super::{
    claims::report,
    own_disks::{OwnDisk, RETIRE, State, UNMOUNTABLE, retires_with_its_disk},
    plan::Context,
    roster::{Agent, Roster},
    volumes::{self, Wanted},
};
use crate::problem::{Problem, Reason, short_list};

/// The gravest problem.
pub(super) fn why_not_ready(context: &Context, roster: &Roster) -> Option<Problem> {
    let selected = || roster.agents.iter().filter(|agent| agent.selected);
    let disks = || selected().flat_map(|agent| agent.disks.iter().map(move |disk| (agent, disk)));
    disks()
        .find_map(|(agent, disk)| failure(context, agent, disk))
        .or_else(|| shortage(context, selected()))
        .or_else(|| disks().find_map(|(agent, disk)| absence(agent, disk)))
        .or_else(|| disks().find_map(|(agent, disk)| retirement(context, agent, disk)))
        .or_else(|| roster.agents.iter().find_map(|agent| departure(context, agent)))
}

fn failure(context: &Context, agent: &Agent, disk: &OwnDisk) -> Option<Problem> {
    let what = || format!("claim {} on {}", disk.name, agent.machine_name);
    if disk.state == State::Retired {
        return None;
    }
    if let Some(why) = disk.mount_failure() {
        let message = format!(
            "{} cannot be mounted, so its agent runs without it; remove the claim's annotation {UNMOUNTABLE} to try \
             again, or delete the claim to replace the disk. The kubelet said: {why}",
            what()
        );
        return Some(Problem::new(Reason::DiskUnmountable, message));
    }
    let has_failed = disk.is_mounted() && report(context, agent, disk)?.has_failed;
    has_failed.then(|| {
        let message = format!(
            "the disk of {} has failed or is not mounted, as the log of pod {}-0 says; mend or replace it, and delete \
             that pod",
            what(),
            agent.workload_name
        );
        Problem::new(Reason::DiskFailed, message)
    })
}

/// It is known before any pod has failed to be scheduled.
fn shortage<'a, 'b: 'a>(context: &Context, agents: impl Iterator<Item = &'a Agent<'b>>) -> Option<Problem> {
    let mut waiting = BTreeMap::<_, (_, Vec<_>)>::new();
    for agent in agents {
        for disk in agent
            .disks
            .iter()
            .filter(|disk| disk.lacks_volume() && disk.state != State::Retired)
        {
            let (_, claims) = waiting
                .entry(&agent.machine_name)
                .or_insert((agent.pool.storage, Vec::new()));
            claims.push(disk.name.clone());
        }
    }

    let mut short = Vec::new();
    for (machine, (storage, claims)) in waiting {
        let wanted = Wanted {
            class: &storage.storage_class_name,
            size: &storage.size,
            claims: &claims,
        };
        if let Some(free) = volumes::count_for(context, machine, &wanted).filter(|&free| free < claims.len()) {
            short.push(format!(
                "{} of class {} and {} on {machine}",
                claims.len() - free,
                wanted.class,
                wanted.size
            ));
        }
    }
    if short.is_empty() {
        return None;
    }

    let spec = &context.cluster.spec;
    let mut message = format!("agents lack PersistentVolumes; add {}", short_list(&short));
    if spec.catalog.postgres_secret.is_none() && *spec.catalog_class() == spec.storage.storage_class_name {
        message +=
            ". Each member of etcd takes one of that class too, unless spec.catalog.storageClassName names another";
    }
    Some(Problem::new(Reason::VolumeMissing, message))
}

fn absence(agent: &Agent, disk: &OwnDisk) -> Option<Problem> {
    (disk.state == State::NoVolume).then(|| {
        let message = format!(
            "claim {} on {} has no volume yet, so its agent goes on without it; if a provisioner is to make one, the \
             claim's events say why it has not",
            disk.name, agent.machine_name
        );
        Problem::new(Reason::VolumeMissing, message)
    })
}

fn departure(context: &Context, agent: &Agent) -> Option<Problem> {
    retires_with_its_disk(context, &agent.workload_name).then(|| {
        let message = format!(
            "{} retires with its disk, unless Accepted says that the code needs it; remove its claim's annotation \
             {RETIRE} to keep it",
            agent.member.name
        );
        Problem::new(Reason::Retiring, message)
    })
}

fn retirement(context: &Context, agent: &Agent, disk: &OwnDisk) -> Option<Problem> {
    let name = &disk.name;
    let message = match disk.state {
        State::Last => format!(
            "claim {name} cannot retire, since {} has no other disk that works; drain the node, or remove {RETIRE}",
            agent.machine_name
        ),
        State::Retiring => match report(context, agent, disk) {
            Some(report) if !report.is_retiring => {
                format!("claim {name} has yet to retire; if this lasts, Reconciled says why")
            }
            Some(report) => format!(
                "claim {name} is retiring: {}",
                report.need.as_deref().unwrap_or("it is empty")
            ),
            None => format!("claim {name} cannot retire until its agent has said which disk that is"),
        },
        _ => return None,
    };
    Some(Problem::new(Reason::Retiring, message))
}
