//! The default method: fewest cross-rack bytes, then the lightest busiest link, then the lightest busiest node.
//!
//! `routes` lists each task's cheapest ways between failure domains, `balance` picks one for each task, and `nodes`
//! turns the picks into plans.

mod balance;
mod nodes;
mod routes;

use std::rc::Rc;

use rand::Rng;
use reweave_codes::ChunkSet;

use crate::{Plan, Site, method::Work, stripe::Room};
use routes::{Route, Routes};

/// Chunks of one stripe that are rebuilt in one pass.
struct Task<'a> {
    work: Work<'a>,
    routes: Rc<[Route]>,
}

pub(crate) fn plan(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    let mut routes = Routes::new(site);
    let tasks: Vec<Task> = work.iter().flat_map(|&work| split(site, &mut routes, work, rng)).collect();
    nodes::assign(site, &tasks, &balance::choose(site, &tasks, rng))
}

/// One task for all of a stripe's lost chunks, which reads each helper once, unless a task for each sends less.
fn split<'a>(site: &Site, routes: &mut Routes, work: Work<'a>, rng: &mut impl Rng) -> Vec<Task<'a>> {
    let room = Room::new(site, work.stripe);
    let room: Vec<usize> = site.domains().map(|domain| room.within(domain, work.want)).collect();
    let work = Work { want: work.want.iter().take(room.iter().sum()).collect(), ..work };
    let mut task = |want: ChunkSet, room: &[usize], rng: &mut _| Task {
        work: Work { want, ..work },
        routes: routes.cheapest(work.stripe, want, room, rng),
    };
    let Some(first) = work.want.iter().next() else { return Vec::new() };
    let joint = task(work.want, &room, rng);
    if work.want.len() == 1 {
        return vec![joint];
    }

    // Tasks of one stripe must not count on the same place, so the places are dealt out, the cheapest first.
    let cheap = task(ChunkSet::of(first), &room, rng).routes;
    let mut domains: Vec<_> = site.domains().collect();
    domains.sort_by_key(|&domain| cheap.iter().all(|route| route.root != domain));
    let mut shares = vec![vec![0; room.len()]; work.want.len()];
    let places = domains.iter().flat_map(|domain| std::iter::repeat_n(domain.0, room[domain.0]));
    for (place, share) in places.zip((0..work.want.len()).cycle()) {
        shares[share][place] = 1;
    }
    let apart: Vec<Task> =
        work.want.iter().zip(&shares).map(|(index, room)| task(ChunkSet::of(index), room, rng)).collect();
    let cost = |task: &Task| task.routes.first().map_or(f64::INFINITY, Route::cost);
    if apart.iter().map(cost).sum::<f64>() < cost(&joint) - 1e-9 { apart } else { vec![joint] }
}
