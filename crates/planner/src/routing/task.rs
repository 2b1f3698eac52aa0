//! The chunks that one plan rebuilds, with their routes, and a method's choice among those.

use std::{collections::BTreeMap, iter, rc::Rc};

use rand::Rng;
use reweave_codes::ChunkSet;
use reweave_placement::DomainId;

use super::routes::{Route, Routes, rounded};
use crate::{
    method::Work,
    room::{Flaws, Room},
    site::Site,
};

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

    /// What the tasks send between zones, and between domains.
    pub(crate) fn rank(tasks: &[Self]) -> (u64, u64) {
        let across_zones = |task: &Self| task.routes.first().map_or(f64::INFINITY, |route| route.across_zones);
        let across_zones = tasks.iter().map(across_zones).sum();
        (rounded(across_zones), rounded(tasks.iter().map(Self::cost).sum()))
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

/// Chunks of a stripe that may each take any of the same places.
pub(crate) struct Fitting<'a> {
    pub(crate) work: Work<'a>,
    /// How many of its chunks each domain can take.
    pub(crate) room: Vec<usize>,
}

impl<'a> Fitting<'a> {
    /// As much of a stripe's work as there is room for. No two count on the same place.
    pub(crate) fn split(site: &Site, work: Work<'a>) -> Vec<Self> {
        if !work.stripe.code.domain_groups().is_empty() {
            return Self::by_domain(site, work);
        }
        let room = Room::new(site, work.stripe).shares(work.want, work.at);
        let want: ChunkSet = work.want.iter().take(room.iter().sum()).collect();
        let fitting = Self {
            work: Work { want, ..work },
            room,
        };
        Vec::from_iter((!want.is_empty()).then_some(fitting))
    }

    /// Where each chunk belongs with its group, the domains are settled before any route is.
    fn by_domain(site: &Site, work: Work<'a>) -> Vec<Self> {
        let mut chunks_for = BTreeMap::<DomainId, ChunkSet>::new();
        for Settled { index, domain, .. } in settle(site, work) {
            chunks_for.entry(domain).or_default().insert(index);
        }
        let fitting = |(domain, want): (DomainId, ChunkSet)| {
            let mut room = vec![0; site.topology.domains().len()];
            room[domain.0] = want.len();
            Self {
                work: Work { want, ..work },
                room,
            }
        };
        chunks_for.into_iter().map(fitting).collect()
    }

    /// How well the chunks can be placed: the flaws of each that can.
    pub(crate) fn merit(site: &Site, work: Work) -> Vec<Flaws> {
        settle(site, work).iter().map(|settled| settled.flaws).collect()
    }
}

struct Settled {
    index: usize,
    domain: DomainId,
    flaws: Flaws,
}

/// Gives each chunk one of its best domains, as far as there is room.
fn settle(site: &Site, work: Work) -> Vec<Settled> {
    let mut room = Room::new(site, work.stripe);
    let best = |room: &Room, index: usize| {
        let targets = room.targets(index);
        let &node = targets.get(work.at % targets.len().max(1))?;
        Some((room.flaws(index, node), node))
    };

    // A chunk that cannot go home must not take the place of one that can.
    let mut order: Vec<usize> = work.want.iter().collect();
    order.sort_by_cached_key(|&index| best(&room, index).map(|(flaws, _)| flaws));

    let mut settled = Vec::new();
    for index in order {
        if let Some((flaws, node)) = best(&room, index) {
            room.take(index, node);
            let domain = site.topology.domain_of(node);
            settled.push(Settled { index, domain, flaws });
        }
    }
    settled
}

/// The tasks must not count on the same place, so the places are dealt out among them, the cheapest first.
pub(crate) fn task_for_each_chunk<'a>(
    site: &Site,
    routes: &mut Routes,
    fitting: &Fitting<'a>,
    rng: &mut impl Rng,
) -> Vec<Task<'a>> {
    let &Fitting { work, ref room } = fitting;
    let Some(first) = work.want.iter().next() else {
        return Vec::new();
    };

    let cheapest = routes.cheapest(work.stripe, ChunkSet::of(first), room, rng);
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
