//! Each method has the shape, and gives the figures, that its paper claims.

use itertools::Itertools;
use reweave_codes::Code;
use reweave_placement::{NodeId, Placement, Placer, Topology};
use reweave_planner::{Method, Plan, Site, Speeds, Traffic, plan};

use crate::case::Case;

fn plans(case: &Case, method: Method, site: &Site) -> Vec<Plan> {
    plan(method, site, &case.damaged, 0).unwrap().plans
}

#[test]
fn clustersr_is_balanced_at_the_least_traffic() {
    let case = Case::new("rs-6-3", &[20; 5], Placement::Random, 0..10_000, &[0]).unwrap();
    let [auto, clustersr, car, random] =
        [Method::Auto, Method::Clustersr, Method::Car, Method::Random].map(|method| case.traffic(method, &case.site()));
    assert!(clustersr.balance() <= 1.04, "{clustersr:?}");
    assert_eq!(auto.total(), clustersr.total());
    assert!(clustersr.total() < car.total());
    assert!(car.total() < random.total());
}

#[test]
fn d3_loads_all_surviving_racks_alike() {
    for (code, racks, per_chunk) in [("rs-3-2", 5, 1.2), ("rs-6-3", 8, 2.0), ("lrc-4-2-1", 8, 16.0 / 7.0)] {
        let period = (racks * (racks - 1) * 9) as u64;
        // The paper gives each chunk of its LRC a rack, as tolerating two does here.
        let code: Code = code.parse().unwrap();
        let tolerate = if code.is_mds() { 1 } else { 2 };
        let placer = Placer::for_code(Topology::of_racks(&vec![3; racks]), &code, tolerate, Placement::D3);
        let case = Case::dealt_by(placer.unwrap(), code.clone(), 0..period, &[0]);
        let traffic = case.traffic(Method::D3, &case.site());
        assert!(
            (traffic.total() - per_chunk * case.lost()).abs() < 1e-9,
            "{code}: {traffic:?}"
        );
        let mut surviving_links = traffic.up[1..].iter().chain(&traffic.down[1..]);
        assert!(
            surviving_links.all(|&load| load == traffic.up[1]),
            "{code}: {traffic:?}"
        );
    }

    let scattered = Case::new("rs-6-3", &[3; 8], Placement::Random, 0..50, &[0]).unwrap();
    let error = plan(Method::D3, &scattered.site(), &scattered.damaged, 0).unwrap_err();
    assert!(error.to_string().contains("d3 placement"));
}

#[test]
fn car_sends_everything_to_the_replacement_and_evens_the_uploads() {
    let case = Case::new("rs-4-3", &[4, 3, 3], Placement::Random, 0..300, &[0]).unwrap();
    let site = Site {
        to: Some(NodeId(0)),
        ..Site::new(&case.topology, &[])
    };
    for plan in plans(&case, Method::Car, &site) {
        assert_eq!(plan.root(), NodeId(0));
    }
    let car = case.traffic(Method::Car, &site);
    let auto = case.traffic(Method::Auto, &site);
    assert_eq!(car.total(), auto.total(), "{car:?}");
    assert!((car.up[1] - car.up[2]).abs() <= 1.0, "{car:?}");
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
        for plan in plans(&case, method, &case.site()) {
            let transfers = case.transfers(&plan);
            let arriving = |node: NodeId| transfers.iter().filter(move |transfer| transfer.to == node);
            assert_eq!(arriving(plan.root()).count(), into_root, "{method}");

            let received = |node: NodeId| arriving(node).map(|transfer| transfer.size).sum::<f64>();
            let most = case.topology.nodes().map(received).fold(0.0, f64::max);
            assert!((most - most_received).abs() < 1e-9, "{method}");

            if method == Method::Pipeline {
                assert_eq!(Traffic::of(&case.topology, transfers).busiest(), 1.0);
            }
        }
    }
}

#[test]
fn the_weighted_path_is_the_widest_of_all() {
    let case = Case::new("rs-3-2", &[3; 4], Placement::Random, 0..60, &[0]).unwrap();
    let speeds = Speeds::from_fn(&case.topology, |from, to| {
        (1 + (from.0 * 37 + to.0 * to.0 * 11) % 29) as f64
    });
    let site = case.site().with_speeds(speeds.clone());
    for plan in plans(&case, Method::PipelineWeighted, &site) {
        let slowest_link = |helpers: Vec<NodeId>| {
            let links = helpers.into_iter().chain([plan.root()]).tuple_windows();
            links
                .map(|(from, to)| speeds.between(from, to))
                .fold(f64::INFINITY, f64::min)
        };
        let survivors = case.damaged[plan.stripe]
            .nodes
            .iter()
            .copied()
            .filter(|node| node.0 != 0);
        let widest = survivors.permutations(3).map(slowest_link).fold(0.0, f64::max);

        let transfers = case.transfers(&plan);
        let used = transfers
            .iter()
            .map(|transfer| speeds.between(transfer.from, transfer.to));
        assert_eq!(used.fold(f64::INFINITY, f64::min), widest);
    }
}

#[test]
fn auto_uses_local_groups_reads_helpers_once_and_avoids_a_slow_node() {
    let reads = |case: &Case, plan: &Plan| plan.reads(&plan.weave(&case.code).unwrap()).len();
    let local = Case::new("lrc-6-2-2", &[1; 11], Placement::D3, 0..60, &[0]).unwrap();
    for plan in plans(&local, Method::Auto, &local.site()) {
        let (index, _) = plan.stores[0];
        let is_in_a_local_group = index < 8;
        assert_eq!(reads(&local, &plan), if is_in_a_local_group { 3 } else { 6 });
    }

    let rack = Case::new("rs-6-3", &[4; 4], Placement::D3, 0..48, &[0, 1, 2, 3]).unwrap();
    for plan in plans(&rack, Method::Auto, &rack.site()) {
        assert_eq!(plan.stores.len(), 3);
        assert_eq!(reads(&rack, &plan), 6);
    }

    let case = Case::new("rs-6-3", &[4; 4], Placement::D3, 0..48, &[0]).unwrap();
    let slow = NodeId(5);
    let speeds = Speeds::from_fn(&case.topology, |from, _| if from == slow { 1.0 } else { 10.0 });
    let steered = plans(&case, Method::Auto, &case.site().with_speeds(speeds));
    assert_eq!(steered.len(), case.damaged.len());
    for transfer in steered.iter().flat_map(|plan| case.transfers(plan)) {
        assert!(transfer.from != slow && transfer.to != slow);
    }
}
