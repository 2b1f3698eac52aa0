//! The chunks that one plan rebuilds, with their routes, and a method's choice among those.

use std::{iter, rc::Rc};

use rand::Rng;
use reweave_codes::ChunkSet;
use reweave_placement::DomainId;

use super::routes::{Route, Routes};
use crate::{method::Work, room::Room, site::Site};

/// Chunks of one stripe that are rebuilt in one pass.
pub(crate) struct Task<'a> {
    pub(crate) work: Work<'a>,
    /// All are equally cheap.
    pub(crate) routes: Rc<[Route]>,
}

impl<'a> Task<'a> {
    /// `room` is how many of the chunks each domain can take.
    pub(crate) fn new(work: Work<'a>, room: &[usize], routes: &mut Routes, rng: &mut impl Rng) -> Self {
        Self {
            work,
            routes: routes.cheapest(work.stripe, work.want, room, rng),
        }
    }

    /// Chunks that cross between domains, which is infinite if there is no route.
    pub(crate) fn cost(&self) -> f64 {
        self.routes.first().map_or(f64::INFINITY, Route::cost)
    }
}

/// One of a task's routes, and a tree over its helpers.
#[derive(Clone, Default)]
pub(crate) struct Choice {
    pub(crate) route: usize,
    /// Receivers come before their senders.
    pub(crate) senders: Vec<Sender>,
}

#[derive(Clone, Copy)]
pub(crate) struct Sender {
    /// Its position among the route's helpers.
    pub(crate) helper: usize,
    pub(crate) to: DomainId,
}

impl Choice {
    /// Every helper sends straight to the root.
    pub(crate) fn star(task: &Task, route: usize) -> Self {
        let Route { root, helpers, .. } = &task.routes[route];
        let senders = (0..helpers.len()).map(|helper| Sender { helper, to: *root }).collect();
        Self { route, senders }
    }
}

/// As much of a stripe's work as there is room for.
pub(crate) struct Fitting<'a> {
    pub(crate) work: Work<'a>,
    /// How many of its chunks each domain can take.
    pub(crate) room: Vec<usize>,
}

impl<'a> Fitting<'a> {
    pub(crate) fn of(site: &Site, work: Work<'a>) -> Self {
        let room = Room::new(site, work.stripe);
        let room: Vec<usize> = site.domains().map(|domain| room.within(domain, work.want)).collect();
        let want = work.want.iter().take(room.iter().sum()).collect();
        Self {
            work: Work { want, ..work },
            room,
        }
    }
}

/// The tasks must not count on the same place, so the places are dealt out among them, the cheapest first.
pub(crate) fn task_for_each_chunk<'a>(
    site: &Site,
    routes: &mut Routes,
    work: Work<'a>,
    rng: &mut impl Rng,
) -> Vec<Task<'a>> {
    let Fitting { work, room } = Fitting::of(site, work);
    let Some(first) = work.want.iter().next() else {
        return Vec::new();
    };

    let cheapest = routes.cheapest(work.stripe, ChunkSet::of(first), &room, rng);
    let is_cheap = |domain: DomainId| cheapest.iter().any(|route| route.root == domain);
    let mut domains: Vec<DomainId> = site.domains().collect();
    domains.sort_by_key(|&domain| !is_cheap(domain));

    // For each task, its room in each domain.
    let mut shares = vec![vec![0; room.len()]; work.want.len()];
    let places = domains.iter().flat_map(|domain| iter::repeat_n(domain, room[domain.0]));
    for (turn, domain) in places.enumerate() {
        shares[turn % work.want.len()][domain.0] = 1;
    }

    let mut tasks = Vec::with_capacity(shares.len());
    for (index, share) in work.want.iter().zip(&shares) {
        let want = ChunkSet::of(index);
        tasks.push(Task::new(Work { want, ..work }, share, routes, rng));
    }
    tasks
}
