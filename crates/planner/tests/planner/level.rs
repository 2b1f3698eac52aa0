//! Evening out, after growth and among unequal nodes.

use itertools::Itertools;
use reweave_codes::Code;
use reweave_placement::{FailureDomain, NodeId, Placement, Placer, Topology};
use reweave_planner::{Damaged, Site, plan_levelling};

struct Levelled {
    /// The chunks that moved.
    moved: usize,
    /// Each node's chunks, for each unit of its weight.
    levels: Vec<f64>,
}

/// Deals stripes over `before`, whose nodes are the first of `after`, and evens them out there.
fn even_out(before: &Topology, after: &Topology, code: &str, placement: Placement, count: u64) -> Levelled {
    let code: Code = code.parse().unwrap();
    let mut placer = Placer::for_code(before.clone(), &code, 1, placement).unwrap();
    let renumber = |node: &NodeId| after.find(before.name(*node)).unwrap();
    let mut stripes = Vec::new();
    for ordinal in 0..count {
        let nodes = placer.place(ordinal).iter().map(renumber).collect_vec();
        stripes.push(Damaged::without(&code, &nodes, &[]));
    }

    let mut moved = 0;
    loop {
        let mut loads = vec![0.0; after.nodes().len()];
        for node in stripes.iter().flat_map(|stripe| &stripe.nodes) {
            loads[node.0] += 1.0;
        }
        let plans = plan_levelling(&Site::new(after, &[]), &stripes, &loads, 5000);
        if plans.is_empty() {
            let levels = after.nodes().map(|node| loads[node.0] / after.weight(node)).collect();
            return Levelled { moved, levels };
        }

        for plan in plans {
            let lanes = plan.weave(&code).unwrap();
            // The last chunk of a whole group follows from the others.
            let is_group = code
                .domain_groups()
                .iter()
                .any(|group| group.len() == plan.stores.len());
            assert_eq!(plan.reads(&lanes).len(), plan.stores.len() - usize::from(is_group));

            let nodes = &mut stripes[plan.stripe].nodes;
            let sizes_before = group_sizes(after, nodes);
            for &(index, to) in &plan.stores {
                nodes[index] = to;
            }
            assert!(nodes.iter().all_unique());
            assert_eq!(group_sizes(after, nodes), sizes_before);
            assert!(stripes[plan.stripe].misplaced(code.all(), after, 1).is_empty());
            moved += plan.stores.len();
        }
    }
}

fn group_sizes(topology: &Topology, nodes: &[NodeId]) -> Vec<usize> {
    let counts = nodes
        .iter()
        .counts_by(|&node| topology.place_of(FailureDomain::Rack, node));
    counts.into_values().sorted().collect()
}

fn fullest_over_mean(levels: &[f64]) -> f64 {
    levels.iter().copied().fold(0.0, f64::max) * levels.len() as f64 / levels.iter().sum::<f64>()
}

#[test]
fn growth_moves_little_more_than_the_new_nodes_share() {
    let before = Topology::of_racks(&[4; 4]);
    for (sizes, placement, count) in [
        (&[4; 5][..], Placement::D3, 60),
        (&[4; 5], Placement::D3, 1000),
        (&[4; 5], Placement::D3Wide, 300),
        (&[5; 4], Placement::D3, 300),
        (&[4, 4, 4, 5], Placement::D3, 300),
    ] {
        let after = Topology::of_racks(sizes);
        let Levelled { moved, levels } = even_out(&before, &after, "rs-6-3", placement, count);
        let share = 9.0 * count as f64 * (1.0 - 16.0 / after.nodes().len() as f64);
        let moved = moved as f64 / share;
        let fullest = fullest_over_mean(&levels);
        println!("{sizes:?} {placement} {count}: moved {moved:.3} of the share, fullest {fullest:.3}");
        assert!(
            fullest <= 1.06 && (moved <= 1.15 || sizes.contains(&5)),
            "{sizes:?}: {moved}, {fullest}"
        );
    }
}

#[test]
fn nodes_end_as_full_as_each_other_whatever_their_sizes() {
    let equal = Topology::of_racks(&[6; 5]);
    let unequal = equal.clone().with_capacities(|node| 1 << (node.0 % 3));
    let d3 = Topology::of_racks(&[4; 4]);
    assert_eq!(even_out(&d3, &d3, "rs-6-3", Placement::D3, 160).moved, 0);
    assert!(fullest_over_mean(&even_out(&equal, &unequal, "rs-4-2", Placement::D3, 600).levels) <= 1.02);
}

#[test]
fn a_new_rack_in_each_zone_fills_with_whole_groups() {
    for (code, level) in [
        ("rs-6-3", FailureDomain::Rack),
        ("rs-6-3", FailureDomain::Zone),
        ("tamo-barg-3-3", FailureDomain::Rack),
    ] {
        let after = Topology::of_zones(level, &[&[3, 3], &[3, 3], &[3, 3]]);
        let before = after.only(|node| node.0 % 6 < 3);
        let levels = even_out(&before, &after, code, Placement::D3, 200).levels;
        assert!(fullest_over_mean(&levels) <= 1.02, "{code}: {levels:?}");
    }
}

#[test]
fn a_rack_that_is_too_small_for_a_group_fills_too_if_it_is_no_failure_domain() {
    let after = Topology::of_zones(FailureDomain::Zone, &[&[3, 1], &[3, 1], &[3, 1]]);
    let code: Code = "rs-6-3".parse().unwrap();
    let old_nodes = after.nodes().filter(|node| node.0 % 4 < 3).collect_vec();
    let stripes = vec![Damaged::without(&code, &old_nodes, &[]); 40];
    let loads = after.nodes().map(|node| if node.0 % 4 < 3 { 40.0 } else { 0.0 });
    assert!(plan_levelling(&Site::new(&after, &[]), &stripes, &loads.collect_vec(), 100).len() >= 40);
}
