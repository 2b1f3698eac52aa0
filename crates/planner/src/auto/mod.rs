//! The default method: fewest cross-rack bytes, then the lightest busiest link, then the lightest busiest node.
//!
//! `routes` lists each task's cheapest ways between failure domains, `balance` picks one for each task, and `nodes`
//! turns the picks into plans. `clustersr` and `car` pick among the same routes by their papers' rules.

mod balance;
pub(crate) mod car;
pub(crate) mod clustersr;
mod nodes;
mod routes;

use std::rc::Rc;

use rand::Rng;
use reweave_codes::ChunkSet;

use crate::{Damaged, Plan, Site, method::Work, stripe::Room};
use routes::{Route, Routes};

/// Chunks of one stripe that are rebuilt in one pass.
struct Task<'a> {
    work: Work<'a>,
    routes: Rc<[Route]>,
}

pub(crate) fn plan(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    let slow = site
        .speeds
        .as_ref()
        .map(|speeds| speeds.slow(site.topology))
        .unwrap_or_default();
    if slow.is_empty() {
        return balanced(site, work, rng);
    }
    // A plan runs at the pace of its slowest node, so slow ones are used only where nothing else will do.
    let mut brisk = site.clone();
    slow.iter().for_each(|node| brisk.writable[node.0] = false);
    let fits = |site: &Site, work: &Work| places(site, *work).0.want;
    let site = if work.iter().all(|work| fits(&brisk, work) == fits(site, work)) {
        &brisk
    } else {
        site
    };
    let steer = |work: &Work| {
        work.stripe
            .clone()
            .avoiding(|index| slow.contains(&work.stripe.nodes[index]))
    };
    let stripes: Vec<Damaged> = work.iter().map(steer).collect();
    balanced(
        site,
        &work
            .iter()
            .zip(&stripes)
            .map(|(&work, stripe)| Work { stripe, ..work })
            .collect::<Vec<_>>(),
        rng,
    )
}

fn balanced(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    let mut routes = Routes::new(site);
    let tasks: Vec<Task> = work
        .iter()
        .flat_map(|&work| split(site, &mut routes, work, rng))
        .collect();
    nodes::assign(site, &tasks, &balance::choose(site, &tasks, rng))
}

/// As much of the work as there is room for, and how many of its chunks each domain can take.
fn places<'a>(site: &Site, work: Work<'a>) -> (Work<'a>, Vec<usize>) {
    let room = Room::new(site, work.stripe);
    let room: Vec<usize> = site.domains().map(|domain| room.within(domain, work.want)).collect();
    (
        Work {
            want: work.want.iter().take(room.iter().sum()).collect(),
            ..work
        },
        room,
    )
}

/// One task for all of a stripe's lost chunks, which reads each helper once, unless a task for each sends less.
fn split<'a>(site: &Site, routes: &mut Routes, work: Work<'a>, rng: &mut impl Rng) -> Vec<Task<'a>> {
    let (fitting, room) = places(site, work);
    let joint = (!fitting.want.is_empty()).then(|| Task {
        work: fitting,
        routes: routes.cheapest(work.stripe, fitting.want, &room, rng),
    });
    let cost = |task: &Task| task.routes.first().map_or(f64::INFINITY, Route::cost);
    let singles = (fitting.want.len() > 1).then(|| apart(site, routes, work, rng));
    let cheaper =
        |singles: &Vec<Task>| singles.iter().map(cost).sum::<f64>() < joint.iter().map(cost).sum::<f64>() - 1e-9;
    singles.filter(cheaper).unwrap_or_else(|| joint.into_iter().collect())
}

/// A task for each chunk. They must not count on the same place, so the places are dealt out, the cheapest first.
fn apart<'a>(site: &Site, routes: &mut Routes, work: Work<'a>, rng: &mut impl Rng) -> Vec<Task<'a>> {
    let (work, room) = places(site, work);
    let mut task = |index: usize, room: &[usize]| {
        let want = ChunkSet::of(index);
        Task {
            work: Work { want, ..work },
            routes: routes.cheapest(work.stripe, want, room, rng),
        }
    };
    let Some(cheap) = work.want.iter().next().map(|first| task(first, &room).routes) else {
        return Vec::new();
    };
    let mut domains: Vec<_> = site.domains().collect();
    domains.sort_by_key(|&domain| cheap.iter().all(|route| route.root != domain));
    let mut shares = vec![vec![0; room.len()]; work.want.len()];
    let places = domains
        .iter()
        .flat_map(|domain| std::iter::repeat_n(domain.0, room[domain.0]));
    for (place, share) in places.zip((0..work.want.len()).cycle()) {
        shares[share][place] = 1;
    }
    work.want
        .iter()
        .zip(&shares)
        .map(|(index, room)| task(index, room))
        .collect()
}
