//! `auto` against rivals that share none of its code.

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use reweave_placement::{Domain, NodeId, Placement};
use reweave_planner::{Damaged, Method};

use crate::case::Case;

/// The load on each uplink, and then on each downlink.
type Loads = Vec<u16>;

/// The racks of one way to rebuild a chunk.
struct Racks {
    target: usize,
    helpers: Vec<usize>,
}

/// The link loads of every cheapest way to rebuild a stripe's one lost chunk: any target, any helper racks, and any
/// tree over them.
fn cheapest_ways(case: &Case, stripe: &Damaged) -> BTreeSet<Loads> {
    let choices = rack_choices(case, stripe);
    let fewest = choices.iter().map(|racks| racks.helpers.len()).min();
    choices
        .iter()
        .filter(|racks| Some(racks.helpers.len()) == fewest)
        .flat_map(|racks| loads_of_all_trees(racks, case.topology.domains().len()))
        .collect()
}

/// Every target with room, with every set of other racks that holds enough chunks.
fn rack_choices(case: &Case, stripe: &Damaged) -> Vec<Racks> {
    let domains = case.topology.domains();
    let readable_in = |domain: &Domain| {
        let is_here = |&index: &usize| domain.nodes.contains(&stripe.nodes[index]);
        stripe.readable.iter().filter(is_here).count()
    };
    let held: Vec<usize> = domains.iter().map(readable_in).collect();
    let is_free = |node: &NodeId| !case.failed.contains(node) && !stripe.nodes.contains(node);
    let has_room = |&rack: &usize| held[rack] < case.code.parity_chunks() && domains[rack].nodes.iter().any(is_free);

    let mut choices = Vec::new();
    for target in (0..domains.len()).filter(has_room) {
        for bits in (0u32..1 << domains.len()).filter(|bits| bits >> target & 1 == 0) {
            let helpers: Vec<usize> = (0..domains.len()).filter(|rack| bits >> rack & 1 == 1).collect();
            let remote: usize = helpers.iter().map(|&rack| held[rack]).sum();
            if held[target] + remote >= case.code.data_chunks() {
                choices.push(Racks { target, helpers });
            }
        }
    }
    choices
}

/// By Prüfer's bijection, a tree may have any in-degrees that give its root at least one.
fn loads_of_all_trees(Racks { target, helpers }: &Racks, racks: usize) -> BTreeSet<Loads> {
    let mut first = vec![0; 2 * racks];
    for &helper in helpers {
        first[helper] = 1;
    }
    first[racks + target] = u16::from(!helpers.is_empty());

    // Each further sum may go down any of the racks' links.
    let mut trees = BTreeSet::from([first]);
    for _ in 1..helpers.len() {
        let mut grown = BTreeSet::new();
        for loads in &trees {
            for &receiver in helpers.iter().chain([target]) {
                let mut loads = loads.clone();
                loads[racks + receiver] += 1;
                grown.insert(loads);
            }
        }
        trees = grown;
    }
    trees
}

fn least_traffic(ways: &[BTreeSet<Loads>]) -> f64 {
    ways.iter()
        .filter_map(BTreeSet::first)
        .map(|loads| f64::from(loads.iter().sum::<u16>() / 2))
        .sum()
}

#[test]
fn auto_matches_brute_force_on_small_cases() {
    for seed in 0..150 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let racks: Vec<usize> = (0..rng.random_range(3..6)).map(|_| rng.random_range(2..6)).collect();
        let code = ["rs-2-1", "rs-3-2", "rs-4-3", "rs-6-3"][seed as usize % 4];
        let Some(mut case) = Case::new(code, &racks, Placement::Random, seed * 50..seed * 50 + 30, &[0]) else {
            continue;
        };
        case.damaged.truncate(6);
        let ways: Vec<_> = case
            .damaged
            .iter()
            .map(|stripe| cheapest_ways(&case, stripe))
            .filter(|ways| !ways.is_empty())
            .collect();
        let traffic = case.traffic(Method::Auto, &case.site());
        assert_eq!(traffic.total(), least_traffic(&ways), "seed {seed}");

        // Try every combination that keeps all links under ours.
        let mut better = BTreeSet::from([vec![0; 2 * racks.len()]]);
        for ways in &ways {
            let mut sums = BTreeSet::new();
            for (so_far, way) in itertools::iproduct!(&better, ways) {
                let sum: Loads = so_far.iter().zip(way).map(|(a, b)| a + b).collect();
                if sum.iter().all(|&load| f64::from(load) < traffic.busiest()) {
                    sums.insert(sum);
                }
            }
            better = sums;
        }
        assert!(
            ways.is_empty() || better.is_empty(),
            "seed {seed}: {:?} beats {traffic:?}",
            better.first()
        );
    }
}

/// No plan's busiest link is below this. For any weights on the links that add up to 1, the busiest carries at least
/// the weighted mean, and each stripe adds at least its lightest way to that. The weights are found by ascent.
fn lower_bound(ways: &[BTreeSet<Loads>], links: usize) -> f64 {
    let mut classes = BTreeMap::<_, f64>::new();
    for ways in ways.iter().filter(|ways| !ways.is_empty()) {
        *classes.entry(ways).or_default() += 1.0;
    }

    let mut weights = vec![1.0 / links as f64; links];
    let mut bound = 0f64;
    for round in 0..150 {
        let weigh = |loads: &Loads| -> f64 {
            let weighted = loads
                .iter()
                .zip(&weights)
                .map(|(&load, weight)| f64::from(load) * weight);
            weighted.sum()
        };
        let mut total = vec![0.0; links];
        for (ways, count) in &classes {
            let weighed = ways.iter().map(|way| (weigh(way), way));
            let (_, lightest) = weighed.min_by(|(a, _), (b, _)| a.total_cmp(b)).unwrap();
            for (sum, &load) in total.iter_mut().zip(lightest) {
                *sum += count * f64::from(load);
            }
        }
        let mean: f64 = total.iter().zip(&weights).map(|(load, weight)| load * weight).sum();
        bound = bound.max(mean);

        // Links above the mean gain weight, in ever smaller steps.
        let step = 0.95f64.powi(round);
        for (weight, load) in weights.iter_mut().zip(&total) {
            *weight *= (step * (load / mean - 1.0).min(2.0)).exp();
        }
        let sum: f64 = weights.iter().sum();
        for weight in &mut weights {
            *weight /= sum;
        }
    }
    (bound - 1e-6).ceil()
}

#[test]
fn auto_is_within_a_hundredth_of_a_lower_bound_on_large_random_layouts() {
    let cases: [(&str, &[usize]); 7] = [
        ("rs-6-3", &[5; 4]),
        ("rs-6-3", &[20; 5]),
        ("rs-6-3", &[3, 12, 5, 20, 8]),
        ("rs-3-2", &[2, 3, 4, 5, 6, 10]),
        ("rs-10-4", &[6, 4, 5, 3, 12]),
        ("rs-4-3", &[30, 6, 4]),
        ("rs-6-3", &[7; 3]),
    ];
    for (at, (code, racks)) in cases.into_iter().enumerate() {
        let nodes: usize = racks.iter().sum();
        let case = Case::new(code, racks, Placement::Random, 0..100 * nodes as u64, &[at * 7 % nodes]).unwrap();
        let ways: Vec<_> = case.damaged.iter().map(|stripe| cheapest_ways(&case, stripe)).collect();
        let traffic = case.traffic(Method::Auto, &case.site());
        let bound = lower_bound(&ways, 2 * racks.len());
        assert_eq!(traffic.total(), least_traffic(&ways), "{code} on {racks:?}");
        assert!(
            traffic.busiest() <= 1.01 * bound,
            "{code} on {racks:?}: {traffic:?} against {bound}"
        );
    }
}

#[test]
fn d3_layouts_cost_two_chunks_for_each_lost_one_even_when_a_rack_is_lost() {
    for failed in [&[5][..], &[4, 5, 6, 7]] {
        let case = Case::new("rs-6-3", &[4; 4], Placement::D3, 0..192, failed).unwrap();
        assert_eq!(case.traffic(Method::Auto, &case.site()).total(), 2.0 * case.lost());
    }
}

#[test]
fn a_slow_uplink_is_given_less() {
    let case = Case::new("rs-6-3", &[6; 6], Placement::Random, 0..1000, &[0]).unwrap();
    let mut site = case.site();
    let even = case.traffic(Method::Auto, &site);
    site.uplinks[3] = 0.5;
    let weighed = case.traffic(Method::Auto, &site);
    assert_eq!(weighed.total(), even.total());
    assert!(
        weighed.up[3] < 0.7 * even.up[3] && weighed.down[3] < 0.7 * even.down[3],
        "{weighed:?}"
    );
}
