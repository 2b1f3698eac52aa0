//! `auto`, the default: fewest cross-zone bytes, then fewest cross-rack, then the lightest busiest link and node.
//!
//! It follows no one paper. Like `car` and `clustersr`, it takes the routes that send the least between failure
//! domains, with a sum in each. It then balances all stripes at once, and lets domains relay for each other, in
//! [`balance`]. It rebuilds several chunks of a stripe in one pass unless that sends more, and avoids slow nodes.

use rand::Rng;
use reweave_placement::NodeId;

use crate::{
    method::Work,
    plan::Plan,
    routing::{
        balance, nodes,
        routes::Routes,
        task::{Fitting, Task, task_for_each_chunk},
    },
    site::Site,
    stripe::Damaged,
};

pub(super) fn plan(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    let slow = match &site.speeds {
        Some(speeds) => speeds.slow(site.topology),
        None => Vec::new(),
    };
    if slow.is_empty() {
        plan_balanced(site, work, rng)
    } else {
        plan_avoiding(&slow, site, work, rng)
    }
}

/// A plan runs at the pace of its slowest node, so `slow` ones are used only where nothing else will do.
fn plan_avoiding(slow: &[NodeId], site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    // As targets.
    let mut without_slow = site.clone();
    for node in slow {
        without_slow.writable[node.0] = false;
    }
    let fits_as_well = |&work: &Work| Fitting::merit(&without_slow, work) == Fitting::merit(site, work);
    let site = if work.iter().all(fits_as_well) {
        &without_slow
    } else {
        site
    };

    // As helpers.
    let without_slow_helpers = |work: &Work| {
        let is_slow = |index: usize| slow.contains(&work.stripe.nodes[index]);
        work.stripe.clone().avoiding(is_slow)
    };
    let stripes: Vec<Damaged> = work.iter().map(without_slow_helpers).collect();
    let work: Vec<Work> = work
        .iter()
        .zip(&stripes)
        .map(|(&work, stripe)| Work { stripe, ..work })
        .collect();

    plan_balanced(site, &work, rng)
}

fn plan_balanced(site: &Site, work: &[Work], rng: &mut impl Rng) -> Vec<Plan> {
    let mut routes = Routes::new(site);
    let mut tasks = Vec::new();
    for &work in work {
        for fitting in Fitting::split(site, work) {
            tasks.extend(cheapest_tasks(site, &mut routes, &fitting, rng));
        }
    }
    let choices = balance::choose(site, &tasks, rng);
    nodes::assign(site, &tasks, &choices)
}

/// One task for all the chunks, which reads each helper once, unless a task for each sends less.
fn cheapest_tasks<'a>(site: &Site, routes: &mut Routes, fitting: &Fitting<'a>, rng: &mut impl Rng) -> Vec<Task<'a>> {
    let joint = Task::new(fitting.work, &fitting.room, routes, rng);
    if joint.work.want.len() > 1 {
        let singles = task_for_each_chunk(site, routes, fitting, rng);
        if Task::rank(&singles) < Task::rank(std::slice::from_ref(&joint)) {
            return singles;
        }
    }
    vec![joint]
}
