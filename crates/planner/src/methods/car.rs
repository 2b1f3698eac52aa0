//! `car`: Shen and others, *Cross-Rack-Aware Single Failure Recovery for Clustered File Systems*, section 4.
//!
//! For a given target it reads from the fewest racks (4.1), makes a sum in each (4.2), and balances the racks' uploads
//! greedily (4.3, algorithm 2). With no replacement node, each target's rack is that of a node drawn at random, as
//! section 6.1 of ClusterSR's paper extends it.

use rand::{Rng, seq::IndexedRandom};
use reweave_codes::ChunkSet;
use reweave_placement::DomainId;

use crate::{
    method::Work,
    plan::Plan,
    room::Room,
    routing::{
        nodes,
        routes::{Route, Routes},
        task::{Choice, Task},
    },
    site::Site,
};

/// Algorithm 2 stops after this many substitutions for each task.
const STEPS_PER_TASK: usize = 4;

pub(super) fn plan(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    let tasks = tasks_with_targets(site, work, rng);
    let chosen = balance_uploads(site, &tasks);
    let choices: Vec<Choice> = tasks
        .iter()
        .zip(chosen)
        .map(|(task, route)| Choice::star(task, route))
        .collect();
    nodes::assign(site, &tasks, &choices)
}

/// A task for each chunk, whose routes all end in the domain of its target.
fn tasks_with_targets<'a>(site: &Site, work: &[Work<'a>], rng: &mut impl Rng) -> Vec<Task<'a>> {
    let mut routes = Routes::new(site);
    let mut tasks = Vec::new();
    for &work in work {
        let mut room = Room::new(site, work.stripe);
        for index in work.want.iter() {
            let Some(&target) = room.targets(index).choose(rng) else {
                continue;
            };
            room.take(index, target);

            let mut only_at_target = vec![0; site.topology.domains().len()];
            only_at_target[site.topology.domain_of(target).0] = 1;
            let want = ChunkSet::of(index);
            tasks.push(Task::new(Work { want, ..work }, &only_at_target, &mut routes, rng));
        }
    }
    tasks.retain(|task| !task.routes.is_empty());
    tasks
}

/// Another route for a task.
struct Substitution {
    task: usize,
    route: usize,
}

/// Algorithm 2: moves one upload from the busiest rack to one that has at least two fewer, until none can move.
/// Returns each task's route.
fn balance_uploads(site: &Site, tasks: &[Task]) -> Vec<usize> {
    let mut chosen = vec![0; tasks.len()];
    let first_uploads = |domain: DomainId| tasks.iter().map(|task| upload(&task.routes[0], domain)).sum();
    let mut uploads: Vec<f64> = site.domains().map(first_uploads).collect();

    for _ in 0..STEPS_PER_TASK * tasks.len() {
        let Some(Substitution { task, route }) = find_substitution(tasks, &chosen, &uploads) else {
            break;
        };
        let old = &tasks[task].routes[chosen[task]];
        let new = &tasks[task].routes[route];
        for domain in site.domains() {
            uploads[domain.0] += upload(new, domain) - upload(old, domain);
        }
        chosen[task] = route;
    }
    chosen
}

/// The first that takes load off the busiest rack, and makes no other as busy.
fn find_substitution(tasks: &[Task], chosen: &[usize], uploads: &[f64]) -> Option<Substitution> {
    let busiest = (0..uploads.len()).max_by(|&a, &b| uploads[a].total_cmp(&uploads[b]))?;
    let relieves = |old: &Route, new: &Route| {
        let change = |domain: DomainId| upload(new, domain) - upload(old, domain);
        let fits = |domain: DomainId| change(domain) <= 0.0 || uploads[domain.0] + change(domain) < uploads[busiest];
        change(DomainId(busiest)) < 0.0 && new.helpers.iter().all(|helper| fits(helper.domain))
    };
    for (task, Task { routes, .. }) in tasks.iter().enumerate() {
        let old = &routes[chosen[task]];
        if let Some(route) = routes.iter().position(|new| relieves(old, new)) {
            return Some(Substitution { task, route });
        }
    }
    None
}

/// The chunks that `domain` sends on this route.
fn upload(route: &Route, domain: DomainId) -> f64 {
    let helpers = route.helpers.iter().filter(|helper| helper.domain == domain);
    helpers.map(|helper| helper.sends).sum()
}
