//! Empties a cordoned machine whose disks die with it, before its agent may go.
//!
//! Its agent counts as one that has left the selector, so it is drained and then removed. Until then the disruption
//! budget holds its pod. Only one machine is emptied at a time.

use super::{
    plan::Context,
    roster::{Agent, Roster},
};
use crate::problem::{Problem, Reason};

/// Returns what a drain is waiting for, if anything.
pub(super) fn deselect(Context { cluster, observed, .. }: &Context, roster: &mut Roster) -> Option<Problem> {
    observed.control.as_ref()?;
    for agent in roster.agents.iter_mut().filter(|agent| agent.is_doomed()) {
        agent.selected &= agent.report.is_some_and(|report| !report.draining);
    }

    let is_being_emptied = |agent: &&Agent| !agent.selected && agent.has_chunks();
    let is_waiting = |agent: &&Agent| agent.selected && agent.is_doomed();
    if let Some(busy) = roster.agents.iter().find(is_being_emptied) {
        let holds_up_drain = busy.is_doomed() || roster.agents.iter().any(|agent| is_waiting(&agent));
        return holds_up_drain.then(|| emptying(&busy.machine_name));
    }

    let settings = cluster.spec.settings().ok()?;
    let all = roster.topology(cluster.spec.level());
    let place_without =
        |machine: &String| settings.placer(all.only(|node| cluster.spec.machine_of(all.name(node)) != machine));
    let waiting = Vec::from_iter(
        roster
            .agents
            .iter()
            .filter(is_waiting)
            .map(|agent| agent.machine_name.clone()),
    );
    // A cloud may cordon all its old nodes, and add a new one in only one zone.
    let Some(machine) = waiting.iter().find(|machine| place_without(machine).is_ok()) else {
        let first = waiting.first()?;
        let error = place_without(first).err()?;
        let message = format!(
            "the disks of {first} die with it, and it cannot be emptied until another node has joined: {error}"
        );
        return Some(Problem::new(Reason::TooFewFailureDomains, message));
    };
    for agent in roster.agents.iter_mut().filter(|agent| agent.machine_name == *machine) {
        agent.selected = false;
    }
    Some(emptying(machine))
}

fn emptying(machine: &str) -> Problem {
    let message =
        format!("chunks are moving off {machine}; a node whose disks die with it can go only once it is empty");
    Problem::new(Reason::Emptying, message)
}
