//! CAR (Shen, Lee, Shu and Guo): the fewest racks for a given target, a sum in each, and greedy balancing of uploads.
//! With no replacement node, each target is drawn at random, as ClusterSR's paper extends it.

use rand::{Rng, seq::IndexedRandom};
use reweave_codes::ChunkSet;

use super::{Task, balance::Choice, nodes, routes::Routes};
use crate::{Plan, Site, method::Work, stripe::Room};

pub(crate) fn plan(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    let (mut routes, mut tasks) = (Routes::new(site), Vec::new());
    for &work in work {
        let mut room = Room::new(site, work.stripe);
        for index in work.want.iter() {
            let Some(&target) = room.targets(index).choose(rng) else {
                continue;
            };
            room.take(index, target);
            let only: Vec<usize> = site
                .domains()
                .map(|domain| usize::from(domain == site.topology.domain_of(target)))
                .collect();
            let want = ChunkSet::of(index);
            tasks.push(Task {
                work: Work { want, ..work },
                routes: routes.cheapest(work.stripe, want, &only, rng),
            });
        }
    }
    tasks.retain(|task| !task.routes.is_empty());

    let sends = |task: &Task, route: usize, domain: usize| -> f64 {
        task.routes[route]
            .helpers
            .iter()
            .filter(|helper| helper.domain.0 == domain)
            .map(|helper| helper.width)
            .sum()
    };
    let (domains, mut chosen) = (0..site.uplinks.len(), vec![0; tasks.len()]);
    let mut uploads: Vec<f64> = domains
        .clone()
        .map(|domain| tasks.iter().map(|task| sends(task, 0, domain)).sum())
        .collect();
    // Algorithm 2: move one upload from the busiest rack to one that has at least two fewer, until none can move.
    for _ in 0..4 * tasks.len() {
        let Some(busiest) = domains.clone().max_by(|&a, &b| uploads[a].total_cmp(&uploads[b])) else {
            break;
        };
        let change = |at: usize, route: usize, domain: usize| {
            sends(&tasks[at], route, domain) - sends(&tasks[at], chosen[at], domain)
        };
        let relieves = |&(at, route): &(usize, usize)| {
            let fits = |domain: usize| {
                change(at, route, domain) <= 0.0 || uploads[domain] + change(at, route, domain) < uploads[busiest]
            };
            change(at, route, busiest) < 0.0
                && tasks[at].routes[route]
                    .helpers
                    .iter()
                    .all(|helper| fits(helper.domain.0))
        };
        let Some((at, route)) = (0..tasks.len())
            .flat_map(|at| (0..tasks[at].routes.len()).map(move |route| (at, route)))
            .find(relieves)
        else {
            break;
        };
        uploads = domains
            .clone()
            .map(|domain| uploads[domain] + change(at, route, domain))
            .collect();
        chosen[at] = route;
    }
    nodes::assign(
        site,
        &tasks,
        &tasks
            .iter()
            .zip(chosen)
            .map(|(task, route)| Choice::star(task, route))
            .collect::<Vec<_>>(),
    )
}
