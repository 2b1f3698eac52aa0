//! Each method has the shape, and gives the figures, that its paper claims.

use reweave_planner::{Plan, Speeds, Transfer};

use super::*;

fn plans(case: &Case, method: Method, site: &Site) -> Vec<(Plan, Vec<Transfer>)> {
    let with_transfers = |plan: Plan| {
        (
            plan.clone(),
            plan.transfers(&case.code, &plan.weave(&case.code).unwrap()),
        )
    };
    plan(method, site, &case.damaged, 0)
        .unwrap()
        .plans
        .into_iter()
        .map(with_transfers)
        .collect()
}

#[test]
fn clustersr_is_balanced_at_the_least_traffic() {
    let case = Case::new("rs-6-3", &[20; 5], Placement::Random, 0..10_000, &[0]).unwrap();
    let [auto, clustersr, car, random] =
        [Method::Auto, Method::Clustersr, Method::Car, Method::Random].map(|method| case.traffic(method, &case.site()));
    assert!(clustersr.balance() <= 1.04, "{clustersr:?}");
    assert!(auto.total() == clustersr.total() && clustersr.total() < car.total() && car.total() < random.total());
}

#[test]
fn d3_loads_all_surviving_racks_alike() {
    for (code, racks, per_chunk) in [("rs-3-2", 5, 1.2), ("rs-6-3", 8, 2.0), ("lrc-4-2-1", 8, 16.0 / 7.0)] {
        let case = Case::new(
            code,
            &vec![3; racks],
            Placement::D3,
            0..(racks * (racks - 1) * 9) as u64,
            &[0],
        )
        .unwrap();
        let traffic = case.traffic(Method::D3, &case.site());
        assert!(
            (traffic.total() - per_chunk * case.lost()).abs() < 1e-9,
            "{code}: {traffic:?}"
        );
        assert!(
            traffic.up[1..]
                .iter()
                .chain(&traffic.down[1..])
                .all(|&load| load == traffic.up[1]),
            "{code}: {traffic:?}"
        );
    }
    let scattered = Case::new("rs-6-3", &[3; 8], Placement::Random, 0..50, &[0]).unwrap();
    assert!(
        plan(Method::D3, &scattered.site(), &scattered.damaged, 0)
            .unwrap_err()
            .to_string()
            .contains("d3 placement")
    );
}

#[test]
fn car_sends_everything_to_the_replacement_and_evens_the_uploads() {
    let case = Case::new("rs-4-3", &[4, 3, 3], Placement::Random, 0..300, &[0]).unwrap();
    let site = Site {
        to: Some(NodeId(0)),
        ..Site::new(&case.topology, &[])
    };
    assert!(
        plans(&case, Method::Car, &site)
            .iter()
            .all(|(plan, _)| plan.root() == NodeId(0))
    );
    let (car, auto) = (case.traffic(Method::Car, &site), case.traffic(Method::Auto, &site));
    assert!(
        car.total() == auto.total() && (car.up[1] - car.up[2]).abs() <= 1.0,
        "{car:?}"
    );
}

#[test]
fn trees_have_their_papers_fan_in() {
    let case = Case::new("rs-10-4", &[5; 5], Placement::D3, 0..20, &[0]).unwrap();
    for (method, into_root, most_received) in [
        (Method::Conventional, 10, 10.0),
        (Method::Ppr, 4, 4.0),
        (Method::Pipeline, 1, 1.0),
        (Method::PipelineCyclic, 9, 1.0),
    ] {
        for (plan, transfers) in plans(&case, method, &case.site()) {
            let received = |node| {
                transfers
                    .iter()
                    .filter(|hop| hop.to == node)
                    .map(|hop| hop.size)
                    .sum::<f64>()
            };
            assert_eq!(
                transfers.iter().filter(|hop| hop.to == plan.root()).count(),
                into_root,
                "{method}"
            );
            assert!(
                (case.topology.nodes().map(received).fold(0.0, f64::max) - most_received).abs() < 1e-9,
                "{method}"
            );
            assert!(method != Method::Pipeline || Traffic::of(&case.topology, transfers.clone()).busiest() == 1.0);
        }
    }
}

#[test]
fn the_weighted_path_is_the_widest_of_all() {
    let case = Case::new("rs-3-2", &[3; 4], Placement::Random, 0..60, &[0]).unwrap();
    let speeds = Speeds::from_fn(&case.topology, |from, to| {
        (1 + (from.0 * 37 + to.0 * to.0 * 11) % 29) as f64
    });
    for (plan, transfers) in plans(
        &case,
        Method::PipelineWeighted,
        &case.site().with_speeds(speeds.clone()),
    ) {
        let helpers: Vec<NodeId> = case.damaged[plan.stripe]
            .nodes
            .iter()
            .copied()
            .filter(|node| node.0 != 0)
            .collect();
        let paths = (0..64)
            .map(|digits| [helpers[digits % 4], helpers[digits / 4 % 4], helpers[digits / 16]])
            .filter(|[a, b, c]| a != b && b != c && a != c);
        let widest = paths
            .map(|[a, b, c]| {
                speeds
                    .between(a, b)
                    .min(speeds.between(b, c))
                    .min(speeds.between(c, plan.root()))
            })
            .fold(0.0, f64::max);
        assert_eq!(
            transfers
                .iter()
                .map(|hop| speeds.between(hop.from, hop.to))
                .fold(f64::INFINITY, f64::min),
            widest
        );
    }
}

#[test]
fn auto_uses_local_groups_reads_helpers_once_and_avoids_a_slow_node() {
    let reads = |case: &Case, plan: &Plan| plan.reads(&plan.weave(&case.code).unwrap()).len();
    let local = Case::new("lrc-6-2-2", &[2; 11], Placement::D3, 0..60, &[0]).unwrap();
    assert!(
        plans(&local, Method::Auto, &local.site())
            .iter()
            .all(|(plan, _)| reads(&local, plan) == if plan.stores[0].0 < 8 { 3 } else { 6 })
    );

    let rack = Case::new("rs-6-3", &[4; 4], Placement::D3, 0..48, &[0, 1, 2, 3]).unwrap();
    assert!(
        plans(&rack, Method::Auto, &rack.site())
            .iter()
            .all(|(plan, _)| (plan.stores.len(), reads(&rack, plan)) == (3, 6))
    );

    let case = Case::new("rs-6-3", &[4; 4], Placement::D3, 0..48, &[0]).unwrap();
    let site = case.site().with_speeds(Speeds::from_fn(
        &case.topology,
        |from, _| if from.0 == 5 { 1.0 } else { 10.0 },
    ));
    let steered = plans(&case, Method::Auto, &site);
    assert!(
        steered.len() == case.damaged.len()
            && steered
                .iter()
                .flat_map(|(_, hops)| hops)
                .all(|hop| hop.from.0 != 5 && hop.to.0 != 5)
    );
}
