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

use super::{
    routes::Route,
    task::{Choice, Sender, Task},
};
use crate::site::Site;

/// Route evaluations to spend beyond the first passes. Small problems need many passes, because one chunk matters.
const EFFORT: usize = 300_000;
const FIRST_PASSES: usize = 4;
const MAX_PASSES: usize = 120;

pub(crate) fn choose(site: &Site, tasks: &[Task], rng: &mut impl Rng) -> Vec<Choice> {
    let fastest = site.uplinks.iter().copied().fold(0.0, f64::max);
    let mut links = Links::idle(&site.uplinks, fastest);
    // The busiest link's time if all links took equally long.
    let ideal = (total_traffic(tasks) * fastest / site.uplinks.iter().sum::<f64>()).max(1e-9);

    let mut choices = vec![Choice::default(); tasks.len()];
    let mut best = Vec::new();
    let mut best_time = f64::INFINITY;
    for pass in 0..passes(tasks) {
        let busiest = links.busiest().max(ideal);
        links.reprice(steepness(pass, busiest), busiest);
        for (task, choice) in tasks.iter().zip(&mut choices) {
            if task.routes.is_empty() {
                continue;
            }
            if pass > 0 {
                links.load(task, choice, -1.0);
            }
            links.take_cheapest(task, choice, rng.random_range(0..task.routes.len()));
            links.load(task, choice, 1.0);
        }

        if links.busiest() < best_time + 1e-9 {
            best_time = links.busiest();
            best.clone_from(&choices);
        }
        if best_time <= ideal * 1.001 {
            break;
        }
    }
    best
}

fn total_traffic(tasks: &[Task]) -> f64 {
    let routed = tasks.iter().filter(|task| !task.routes.is_empty());
    routed.map(|task| task.cost() * task.work.stripe.size).sum()
}

fn passes(tasks: &[Task]) -> usize {
    let evaluations: usize = tasks.iter().map(|task| task.routes.len()).sum();
    let effort_per_pass = (evaluations + 20 * tasks.len()).max(1);
    (FIRST_PASSES + EFFORT / effort_per_pass * 4).min(MAX_PASSES)
}

/// It grows fivefold with each of the first passes, up to a cap that is lower in every eighth.
fn steepness(pass: usize, busiest: f64) -> f64 {
    let growing = 8.0 * 5f64.powi(pass.min(4) as i32) / busiest;
    let cap = if pass % 8 == 7 { 0.7 } else { 3.0 };
    growing.min(cap)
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

impl Link {
    fn add(&mut self, chunks: f64, steepness: f64, reference: f64) {
        self.time += chunks * self.slowness;
        let next = self.time + self.slowness;
        let exponential = (steepness * (next - reference)).min(300.0).exp();
        // This keeps light links even once the exponential has vanished for them.
        let linear = 1e-6 * next / reference;
        self.price = self.slowness * (exponential + linear);
    }
}

/// A domain that a sum may be sent to, and the price of its downlink.
struct Receiver {
    domain: DomainId,
    price: f64,
}

struct Links {
    up: Vec<Link>,
    down: Vec<Link>,
    steepness: f64,
    /// Prices are relative to this time, which keeps them in range.
    reference: f64,
    /// Buffers of [`Links::price`], kept so that it need not allocate.
    receivers: Vec<Receiver>,
    senders: Vec<Sender>,
}

impl Links {
    fn idle(speeds: &[f64], fastest: f64) -> Self {
        let link = |speed: &f64| Link {
            slowness: fastest / speed,
            ..Link::default()
        };
        Self {
            up: speeds.iter().map(link).collect(),
            down: speeds.iter().map(link).collect(),
            steepness: 0.0,
            reference: 0.0,
            receivers: Vec::new(),
            senders: Vec::new(),
        }
    }

    fn busiest(&self) -> f64 {
        let links = self.up.iter().chain(&self.down);
        links.map(|link| link.time).fold(0.0, f64::max)
    }

    fn reprice(&mut self, steepness: f64, reference: f64) {
        self.steepness = steepness;
        self.reference = reference;
        for link in self.up.iter_mut().chain(&mut self.down) {
            link.growth = (steepness * link.slowness).min(30.0).exp();
            link.add(0.0, steepness, reference);
        }
    }

    /// Puts the choice's transfers on the links if `sign` is 1, and takes them off if it is -1.
    fn load(&mut self, task: &Task, choice: &Choice, sign: f64) {
        let route = &task.routes[choice.route];
        let size = task.work.stripe.size;
        for sender in &choice.senders {
            let helper = &route.helpers[sender.helper];
            self.transfer(helper.domain, sender.to, sign * helper.sends * size);
        }
        for &to in &route.forwards {
            self.transfer(route.root, to, sign * size);
        }
    }

    fn transfer(&mut self, from: DomainId, to: DomainId, chunks: f64) {
        self.up[from.0].add(chunks, self.steepness, self.reference);
        self.down[to.0].add(chunks, self.steepness, self.reference);
    }

    /// Tries the routes from `first` on, so that the first of equally cheap ones wins.
    fn take_cheapest(&mut self, task: &Task, choice: &mut Choice, first: usize) {
        let full_sum = task.work.want.len() as f64;
        let mut least = f64::INFINITY;
        for route in (first..task.routes.len()).chain(0..first) {
            let price = self.price(&task.routes[route], full_sum, least);
            if price < least * (1.0 - 1e-12) {
                least = price;
                choice.route = route;
                choice.senders.clone_from(&self.senders);
            }
        }
    }

    /// What `route` would cost with its best tree, which is left in `self.senders`. Gives up at `limit`.
    fn price(&mut self, route: &Route, full_sum: f64, limit: f64) -> f64 {
        let mut price = self.price_of_any_tree(route);
        if price >= limit {
            return price;
        }

        let relay_price = |sender: &Sender| {
            let helper = &route.helpers[sender.helper];
            if helper.sends >= full_sum && !route.sums_in_a_zone {
                self.down[helper.domain.0].price
            } else {
                f64::INFINITY
            }
        };
        self.senders.clear();
        self.senders
            .extend((0..route.helpers.len()).map(|helper| Sender { helper, to: route.root }));
        self.senders
            .sort_unstable_by(|a, b| relay_price(a).total_cmp(&relay_price(b)));

        // The cheapest relays join the tree first. Each sends to the cheapest receiver so far, and becomes one.
        self.receivers.clear();
        self.receivers.push(Receiver {
            domain: route.root,
            price: self.down[route.root.0].price,
        });
        for sender in &mut self.senders {
            let helper = &route.helpers[sender.helper];
            if let Some(receiver) = self.receivers.iter_mut().min_by(|a, b| a.price.total_cmp(&b.price)) {
                price += helper.sends * receiver.price;
                receiver.price *= self.down[receiver.domain.0].growth;
                sender.to = receiver.domain;
            }
            self.receivers.push(Receiver {
                domain: helper.domain,
                price: relay_price(sender),
            });
        }
        price
    }

    /// What no tree changes: the helpers' uplinks, and the chunks that the root passes on.
    fn price_of_any_tree(&self, route: &Route) -> f64 {
        let uploads = route
            .helpers
            .iter()
            .map(|helper| helper.sends * self.up[helper.domain.0].price);
        let forwards = route
            .forwards
            .iter()
            .map(|to| self.up[route.root.0].price + self.down[to.0].price);
        uploads.sum::<f64>() + forwards.sum::<f64>()
    }
}
