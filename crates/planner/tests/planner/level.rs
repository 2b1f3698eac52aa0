//! Evening out, after growth and among unequal nodes.

use itertools::Itertools;
use reweave_codes::Code;
use reweave_placement::{NodeId, Placement, Placer, Shape, Topology};
use reweave_planner::{Damaged, Site, plan_levelling};

/// Deals stripes over `before`, whose nodes are the first of `after`, and evens them out there. Returns the chunks that
/// moved, and each node's chunks for each unit of its weight.
fn even_out(before: &Topology, after: &Topology, code: &str, placement: Placement, count: u64) -> (usize, Vec<f64>) {
    let code: Code = code.parse().unwrap();
    let (chunks, data, tolerance) = (code.chunks(), code.data_chunks(), code.tolerance());
    let shape = Shape {
        chunks,
        data,
        tolerance,
        tolerate: 1,
        local_groups: 0,
    };
    let mut placer = Placer::new(before.clone(), shape, placement).unwrap();
    let renumber = |node: &NodeId| after.find(before.name(*node)).unwrap();
    let place = |ordinal| Damaged::without(&code, &placer.place(ordinal).iter().map(renumber).collect_vec(), &[]);
    let (mut stripes, mut moved): (Vec<_>, _) = ((0..count).map(place).collect(), 0);
    let groups = |nodes: &[NodeId]| {
        nodes
            .iter()
            .counts_by(|&node| after.domain_of(node))
            .into_values()
            .sorted()
    };
    loop {
        let held = stripes.iter().flat_map(|stripe| &stripe.nodes).counts();
        let loads = after
            .nodes()
            .map(|node| held.get(&node).map_or(0.0, |&count| count as f64))
            .collect_vec();
        let plans = plan_levelling(&Site::new(after, &[]), &stripes, &loads, 5000);
        if plans.is_empty() {
            return (
                moved,
                after.nodes().map(|node| loads[node.0] / after.weight(node)).collect(),
            );
        }
        for plan in plans {
            let nodes = &mut stripes[plan.stripe].nodes;
            let shape = groups(nodes);
            assert!(
                plan.weave(&code)
                    .is_some_and(|lanes| plan.reads(&lanes).len() == plan.stores.len())
            );
            plan.stores.iter().for_each(|&(index, to)| nodes[index] = to);
            assert!(nodes.iter().all_unique() && groups(nodes).eq(shape));
            moved += plan.stores.len();
        }
    }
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
        let (moved, levels) = even_out(&before, &after, "rs-6-3", placement, count);
        let share = 9.0 * count as f64 * (1.0 - 16.0 / after.nodes().len() as f64);
        let (moved, fullest) = (moved as f64 / share, fullest_over_mean(&levels));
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
    assert_eq!(even_out(&d3, &d3, "rs-6-3", Placement::D3, 160).0, 0);
    assert!(fullest_over_mean(&even_out(&equal, &unequal, "rs-4-2", Placement::D3, 600).1) <= 1.02);
}
