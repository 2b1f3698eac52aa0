//! Picks a route for each task so that the busiest link carries the least.
//!
//! Each link has a price that grows exponentially with its load, and each task in turn moves to its cheapest route.
//! Prices start flat, which finds the fractional optimum, and steepen until only the busiest links count. Ties fall
//! at random, so a surplus wanders over equally loaded links until it finds a lighter one.
//!
//! A helper that already sends a full sum can add another helper's to it for free. That costs no traffic, and moves
//! load from the root's downlink to its own.

use rand::{Rng, RngExt};
use reweave_placement::DomainId;

use super::{Task, routes::Route};
use crate::Site;

/// Route evaluations to spend beyond the first passes. Small problems need many passes, because one chunk matters.
const EFFORT: usize = 300_000;
const FIRST_PASSES: usize = 4;
const MAX_PASSES: usize = 120;

#[derive(Clone, Default)]
pub(super) struct Choice {
    pub(super) route: usize,
    /// Each helper's position in the route, and the domain that it sends to. Receivers come before their senders.
    pub(super) sends: Vec<(usize, DomainId)>,
}

impl Choice {
    /// Every helper sends straight to the root.
    pub(super) fn star(task: &Task, route: usize) -> Self {
        Self {
            route,
            sends: (0..task.routes[route].helpers.len())
                .map(|at| (at, task.routes[route].root))
                .collect(),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Link {
    /// The time that one chunk takes, where the fastest link takes 1.
    slowness: f64,
    time: f64,
    price: f64,
    /// How much one more chunk multiplies the price.
    growth: f64,
}

struct Links {
    up: Vec<Link>,
    down: Vec<Link>,
    steepness: f64,
    /// Prices are relative to this time, which keeps them in range.
    reference: f64,
    receivers: Vec<(DomainId, f64)>,
    sends: Vec<(usize, DomainId)>,
}

pub(super) fn choose(site: &Site, tasks: &[Task], rng: &mut impl Rng) -> Vec<Choice> {
    let fastest = site.uplinks.iter().copied().fold(0.0, f64::max);
    let idle: Vec<Link> = site
        .uplinks
        .iter()
        .map(|speed| Link {
            slowness: fastest / speed,
            ..Link::default()
        })
        .collect();
    let mut links = Links {
        up: idle.clone(),
        down: idle,
        steepness: 0.0,
        reference: 0.0,
        receivers: Vec::new(),
        sends: Vec::new(),
    };
    let total: f64 = tasks
        .iter()
        .filter_map(|task| Some(task.routes.first()?.cost() * task.work.stripe.size))
        .sum();
    let ideal = (total * fastest / site.uplinks.iter().sum::<f64>()).max(1e-9);
    let evaluations: usize = tasks.iter().map(|task| task.routes.len()).sum();
    let passes = (FIRST_PASSES + EFFORT / (evaluations + 20 * tasks.len()).max(1) * 4).min(MAX_PASSES);

    let mut choices = vec![Choice::default(); tasks.len()];
    let (mut best, mut least) = (Vec::new(), f64::INFINITY);
    for pass in 0..passes {
        let busiest = links.busiest().max(ideal);
        links.reprice(
            (8.0 * 5f64.powi(pass.min(4) as i32) / busiest).min([3.0, 0.7][pass % 8 / 7]),
            busiest,
        );
        for (task, choice) in tasks
            .iter()
            .zip(&mut choices)
            .filter(|(task, _)| !task.routes.is_empty())
        {
            if pass > 0 {
                links.load(task, choice, -1.0);
            }
            links.take_cheapest(task, choice, rng.random_range(0..task.routes.len()));
            links.load(task, choice, 1.0);
        }
        if links.busiest() < least + 1e-9 {
            least = links.busiest();
            best.clone_from(&choices);
        }
        if least <= ideal * 1.001 {
            break;
        }
    }
    best
}

impl Link {
    fn add(&mut self, chunks: f64, steepness: f64, reference: f64) {
        self.time += chunks * self.slowness;
        let next = self.time + self.slowness;
        // The second term keeps light links even once the first has vanished for them.
        self.price = self.slowness * ((steepness * (next - reference)).min(300.0).exp() + 1e-6 * next / reference);
    }
}

impl Links {
    fn busiest(&self) -> f64 {
        self.up
            .iter()
            .chain(&self.down)
            .map(|link| link.time)
            .fold(0.0, f64::max)
    }

    fn reprice(&mut self, steepness: f64, reference: f64) {
        (self.steepness, self.reference) = (steepness, reference);
        for link in self.up.iter_mut().chain(&mut self.down) {
            link.growth = (steepness * link.slowness).min(30.0).exp();
            link.add(0.0, steepness, reference);
        }
    }

    fn load(&mut self, task: &Task, choice: &Choice, sign: f64) {
        let route = &task.routes[choice.route];
        let sums = choice
            .sends
            .iter()
            .map(|&(at, to)| (route.helpers[at].domain, to, route.helpers[at].width));
        for (from, to, width) in sums.chain(route.forwards.iter().map(|&to| (route.root, to, 1.0))) {
            let chunks = sign * width * task.work.stripe.size;
            self.up[from.0].add(chunks, self.steepness, self.reference);
            self.down[to.0].add(chunks, self.steepness, self.reference);
        }
    }

    fn take_cheapest(&mut self, task: &Task, choice: &mut Choice, first: usize) {
        let mut least = f64::INFINITY;
        for at in (first..task.routes.len()).chain(0..first) {
            let price = self.price(&task.routes[at], task.work.want.len() as f64, least);
            if price < least * (1.0 - 1e-12) {
                least = price;
                choice.route = at;
                choice.sends.clone_from(&self.sends);
            }
        }
    }

    /// What `route` would cost with its best tree, which is left in `self.sends`. Gives up at `limit`.
    fn price(&mut self, route: &Route, full: f64, limit: f64) -> f64 {
        let Self {
            up,
            down,
            receivers,
            sends,
            ..
        } = self;
        let mut price: f64 = route
            .helpers
            .iter()
            .map(|helper| helper.width * up[helper.domain.0].price)
            .sum();
        price += route
            .forwards
            .iter()
            .map(|to| up[route.root.0].price + down[to.0].price)
            .sum::<f64>();
        if price >= limit {
            return price;
        }
        let relay_price = |at: usize| match &route.helpers[at] {
            helper if helper.width >= full => down[helper.domain.0].price,
            _ => f64::INFINITY,
        };
        sends.clear();
        sends.extend((0..route.helpers.len()).map(|at| (at, route.root)));
        sends.sort_unstable_by(|a, b| relay_price(a.0).total_cmp(&relay_price(b.0)));
        receivers.clear();
        receivers.push((route.root, down[route.root.0].price));
        for (at, to) in sends {
            if let Some((domain, asked)) = receivers.iter_mut().min_by(|a, b| a.1.total_cmp(&b.1)) {
                price += route.helpers[*at].width * *asked;
                *asked *= down[domain.0].growth;
                *to = *domain;
            }
            receivers.push((route.helpers[*at].domain, relay_price(*at)));
        }
        price
    }
}
