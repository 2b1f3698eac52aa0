//! What crosses between zones and between racks, and where chunks end up.

use itertools::Itertools;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use reweave_codes::{Code, Symbol};
use reweave_placement::{
    FailureDomain::{self, Node, Rack, Zone},
    NodeId, Placement, Placer, Topology,
};
use reweave_planner::{
    Damaged, Method, Plan, ReadPlanner, Site, Step, plan, plan_moves, plan_or_fall_back, plan_upload,
};

use crate::case::Case;

fn three_zones(level: FailureDomain, rack_size: usize) -> Topology {
    Topology::of_zones(level, &[&[rack_size; 3][..]; 3])
}

fn whole_stripes(topology: &Topology, code: &str, count: u64) -> Vec<Damaged> {
    let code: Code = code.parse().unwrap();
    let mut placer = Placer::for_code(topology.clone(), &code, 1, Placement::D3).unwrap();
    let stripe = |ordinal| Damaged::without(&code, &placer.place(ordinal), &[]);
    (0..count).map(stripe).collect()
}

fn apply(stripes: &mut [Damaged], plans: &[Plan]) {
    for plan in plans {
        for &(index, node) in &plan.stores {
            stripes[plan.stripe].nodes[index] = node;
        }
    }
}

fn misplaced_chunks(topology: &Topology, stripes: &[Damaged]) -> usize {
    let misplaced = |stripe: &Damaged| stripe.misplaced(stripe.code.all(), topology, 1).len();
    stripes.iter().map(misplaced).sum()
}

#[test]
fn three_zones_cost_two_sums_whatever_the_failure_domain() {
    for level in [Rack, Zone, Node] {
        for rack_size in [3, 4] {
            let case = Case::on(three_zones(level, rack_size), "rs-6-3", Placement::D3, 0..90, &[0]).unwrap();
            let (zones, racks) = case.crossings(Method::Auto);
            assert_eq!(zones, 2.0, "{level}");
            // With nodes as the domains, every transfer counts as crossing one.
            assert!(level == Node || racks == 2.0, "{level}: {racks}");
        }
    }
}

#[test]
fn no_zone_and_no_rack_sends_more_than_one_sum_for_a_chunk() {
    let summing = [
        Method::Auto,
        Method::Clustersr,
        Method::Car,
        Method::Pipeline,
        Method::Random,
    ];
    for (level, placement) in [Rack, Zone, Node].into_iter().cartesian_product(Placement::ALL) {
        let topology = Topology::of_zones(level, &[&[2, 3, 2], &[4, 1], &[3, 3], &[2, 2]]);
        let case = Case::on(topology, "rs-6-3", placement, 0..60, &[0]).unwrap();
        for method in summing {
            for plan in plan(method, &case.site(), &case.damaged, 0).unwrap().plans {
                for summed in [Zone, Rack] {
                    let transfers = case.transfers(&plan).into_iter();
                    let leaving = transfers.filter(|hop| !case.topology.shares(summed, hop.from, hop.to));
                    let mut senders = leaving.map(|hop| case.topology.place_of(summed, hop.from));
                    assert!(senders.all_unique(), "{method} by {level} with {placement}: {summed}");
                }
            }
        }
    }
}

#[test]
fn every_method_leaves_stripes_able_to_lose_a_zone_and_their_groups_whole() {
    for seed in 0..60 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let code = *["rs-6-3", "rs-4-2", "tamo-barg-3-3"].choose(&mut rng).unwrap();
        let level = *[Rack, Zone].choose(&mut rng).unwrap();
        let failed: Vec<usize> = (0..rng.random_range(1..3)).map(|_| rng.random_range(0..45)).collect();
        let case = Case::on(three_zones(level, 5), code, Placement::D3, 0..20, &failed).unwrap();
        for method in Method::ALL {
            let (planned, _) = plan_or_fall_back(method, &case.site(), &case.damaged, seed);
            assert!(planned.stuck.is_empty(), "seed {seed}, {method}");
            let mut after = case.damaged.clone();
            apply(&mut after, &planned.plans);
            assert_eq!(misplaced_chunks(&case.topology, &after), 0, "seed {seed}, {method}");
        }
    }
}

#[test]
fn a_lost_zone_is_rebuilt_in_the_others() {
    let zone: Vec<usize> = (0..9).collect();
    let case = Case::on(three_zones(Rack, 3), "rs-6-3", Placement::D3, 0..20, &zone).unwrap();
    assert!(case.crossings(Method::Auto).0 <= 1.0);
}

#[test]
fn auto_takes_the_stripes_that_a_method_cannot_plan() {
    let case = Case::new("rs-6-3", &[4; 4], Placement::D3, 0..48, &[0, 4]).unwrap();
    let (planned, fallen_back) = plan_or_fall_back(Method::D3, &case.site(), &case.damaged, 0);
    let with_two_lost = case.damaged.iter().positions(|stripe| stripe.rebuild.len() == 2);
    assert_eq!(fallen_back.stripes, with_two_lost.collect_vec());
    assert!(!fallen_back.stripes.is_empty() && fallen_back.stripes.len() < case.damaged.len());
    assert!(planned.stuck.is_empty());
}

#[test]
fn more_racks_never_make_repair_dearer() {
    for code in [
        "lrc-6-2-2",
        "lrc-4-2-1",
        "lrc-12-2-2",
        "rs-6-3",
        "rs-4-3",
        "tamo-barg-3-4",
    ] {
        let mut least = f64::INFINITY;
        for racks in 3..=19 {
            let topology = Topology::of_racks(&vec![5; racks]);
            let parsed: Code = code.parse().unwrap();
            let Ok(mut placer) = Placer::for_code(topology.clone(), &parsed, 1, Placement::D3) else {
                continue;
            };
            // Each chunk of some stripes is lost in turn.
            let mut traffic = 0.0;
            for nodes in (0..5).map(|ordinal| placer.place(ordinal)) {
                for &lost in &nodes {
                    let case = Case {
                        code: parsed.clone(),
                        topology: topology.clone(),
                        failed: vec![lost],
                        damaged: vec![Damaged::without(&parsed, &nodes, &[lost])],
                    };
                    traffic += case.crossings(Method::Auto).1 / (5 * nodes.len()) as f64;
                }
            }
            assert!(
                traffic <= least + 1e-9,
                "{code} on {racks} racks: {traffic} after {least}"
            );
            least = traffic;
        }
    }
}

#[test]
fn tamo_barg_crosses_no_uplink_for_a_node_in_every_rack() {
    for code in ["tamo-barg-3-4", "tamo-barg-3-5", "tamo-barg-4-4"] {
        for failed in [&[0][..], &[0, 7, 14, 21]] {
            let case = Case::new(code, &[6; 4], Placement::D3, 0..60, failed).unwrap();
            assert_eq!(case.crossings(Method::Auto), (0.0, 0.0), "{code}");
        }
    }
}

#[test]
fn a_lost_rack_of_tamo_barg_comes_back_whole_in_another() {
    let case = Case::new("tamo-barg-3-4", &[5; 5], Placement::D3, 0..40, &[0, 1, 2, 3, 4, 5, 10]).unwrap();
    for method in Method::ALL {
        let (planned, _) = plan_or_fall_back(method, &case.site(), &case.damaged, 0);
        assert!(planned.stuck.is_empty(), "{method}");
        let mut after = case.damaged.clone();
        apply(&mut after, &planned.plans);
        assert_eq!(misplaced_chunks(&case.topology, &after), 0, "{method}");
    }
}

#[test]
fn moves_mend_stripes_that_were_placed_with_no_regard_for_zones() {
    let topology = three_zones(Rack, 4);
    for (code, racks_used) in [("rs-6-3", 3), ("tamo-barg-3-4", 3)] {
        let mut stripes = whole_stripes(&Topology::of_racks(&[4; 9]), code, 200);
        let moved = misplaced_chunks(&topology, &stripes);
        assert!(moved > 200, "{code}: {moved}");

        for stripe in &mut stripes {
            stripe.rebuild = stripe.misplaced(stripe.readable, &topology, 1);
        }
        let planned = plan_moves(&Site::new(&topology, &[]), &stripes);
        assert_eq!(planned.plans.len(), moved, "{code}");
        apply(&mut stripes, &planned.plans);
        assert_eq!(misplaced_chunks(&topology, &stripes), 0, "{code}");
        for stripe in &stripes {
            let racks = stripe.nodes.iter().map(|&node| topology.domain_of(node));
            assert_eq!(racks.unique().count(), racks_used, "{code}");
        }
    }
}

/// Chunks start on any nodes, and some nodes are full.
#[test]
fn moves_come_to_an_end_and_never_make_a_stripe_less_safe() {
    let mut mended = 0;
    for seed in 0..1500 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let racks = (0..rng.random_range(4..10))
            .map(|_| rng.random_range(2..7))
            .collect_vec();
        let zones = racks.chunks(rng.random_range(1..4)).collect_vec();
        let topology = Topology::of_zones(*[Rack, Zone, Node].choose(&mut rng).unwrap(), &zones);
        let codes = ["rs-4-2", "rs-7-5", "lrc-4-2-1", "tamo-barg-3-3"];
        let code: Code = codes.choose(&mut rng).unwrap().parse().unwrap();
        let tolerate = rng.random_range(1..=code.tolerance().min(3));
        let nodes = topology.nodes().collect_vec();
        if nodes.len() < code.chunks() {
            continue;
        }
        let full = nodes.sample(&mut rng, 3).copied().collect_vec();
        let site = Site {
            tolerate,
            ..Site::new(&topology, &full)
        };

        let start = nodes.sample(&mut rng, code.chunks()).copied().collect_vec();
        let mut stripes = [Damaged::without(&code, &start, &[])];
        let unsafe_chunks = |stripe: &Damaged| stripe.unsafely_placed(code.all(), &topology, tolerate).len();
        for round in 0.. {
            assert!(round < 12, "seed {seed} never ends");
            stripes[0].rebuild = stripes[0].misplaced(code.all(), &topology, tolerate);
            let plans = plan_moves(&site, &stripes).plans;
            if plans.is_empty() {
                mended += usize::from(round > 0 && stripes[0].rebuild.is_empty());
                break;
            }
            let before = unsafe_chunks(&stripes[0]);
            apply(&mut stripes, &plans);
            assert!(stripes[0].nodes.iter().all_unique(), "seed {seed}");
            assert!(unsafe_chunks(&stripes[0]) <= before, "seed {seed}");
        }
    }
    assert!(mended > 200, "{mended}");
}

#[test]
fn a_chunk_that_cannot_reach_a_safe_zone_stays_where_it_is() {
    let topology = three_zones(Rack, 3);
    let nodes = (0..6).chain(9..12).map(NodeId).collect_vec();
    let mut stripe = Damaged::without(&"rs-6-3".parse().unwrap(), &nodes, &[]);
    stripe.rebuild = stripe.misplaced(stripe.readable, &topology, 1);
    assert_eq!(stripe.rebuild.len(), 3);

    let last_zone = (18..27).map(NodeId).collect_vec();
    assert!(
        plan_moves(&Site::new(&topology, &last_zone), &[stripe])
            .plans
            .is_empty()
    );
}

fn reads(step: &Step) -> usize {
    step.reads.len() + step.inputs.iter().map(|(_, input)| reads(input)).sum::<usize>()
}

fn cells(symbols: Vec<Symbol>) -> Vec<(Symbol, usize)> {
    symbols.into_iter().map(|symbol| (symbol, 1)).collect()
}

#[test]
fn a_row_takes_only_what_its_readers_zone_lacks() {
    let topology = three_zones(Rack, 4);
    for (code, remote) in [("rs-6-3", 3), ("tamo-barg-3-4", 3), ("rs-2-1", 1), ("rs-4-2", 2)] {
        for stripe in whole_stripes(&topology, code, 10) {
            let row = cells(stripe.code.symbols_of(0..stripe.code.data_chunks()));
            for reader in topology.nodes().step_by(5) {
                let planner = ReadPlanner::new(&topology, &stripe, Some(reader), 0);
                let of_cell = |&(symbol, _): &(Symbol, usize)| {
                    planner.by_sums(&[symbol]).unwrap().across_zones(&topology, reader)
                };
                let apart: usize = row.iter().map(of_cell).sum();
                let at_once = planner
                    .at_once(&row, 1)
                    .map(|step| step.across_zones(&topology, reader));
                assert_eq!(at_once, (apart > remote).then_some(remote), "{code}");
            }
        }
    }
}

#[test]
fn a_degraded_row_reads_no_more_than_a_healthy_one() {
    let case = Case::new("rs-6-3", &[4; 4], Placement::D3, 0..48, &[0, 5]).unwrap();
    let row = cells(case.code.symbols_of(0..6));
    let lack_data = |stripe: &&Damaged| stripe.rebuild.iter().any(|index| index < 6);
    for stripe in case.damaged.iter().filter(lack_data) {
        let step = ReadPlanner::new(&case.topology, stripe, Some(NodeId(1)), 0).at_once(&row, 1);
        assert_eq!(reads(&step.unwrap()), 6);
    }
}

#[test]
fn a_degraded_read_of_an_xor_chunk_takes_the_fewest_symbols() {
    let topology = Topology::of_racks(&[1; 7]);
    let whole = &whole_stripes(&topology, "liber8tion-4", 1)[0];
    let mut total = 0;
    for lost in 0..4 {
        let stripe = Damaged::without(&whole.code, &whole.nodes, &[whole.nodes[lost]]);
        let chunk = cells(stripe.code.symbols_of([lost]));
        total += reads(
            &ReadPlanner::new(&topology, &stripe, None, 0)
                .at_once(&chunk, 1)
                .unwrap(),
        );
    }
    // Conventional decoding reads 32 for each.
    assert_eq!(total, 91);
}

#[test]
fn an_upload_sends_a_zone_only_what_it_cannot_work_out() {
    let topology = three_zones(Rack, 4);
    for (code, spared) in [("rs-6-3", 0), ("tamo-barg-3-4", 2), ("tamo-barg-3-3", 2)] {
        let stripe = &whole_stripes(&topology, code, 1)[0];
        let fan_outs = plan_upload(&topology, &stripe.code, &stripe.nodes, stripe.nodes[0]);
        let derived = fan_outs.iter().flat_map(|fan_out| fan_out.derived.iter());
        assert_eq!(derived.count(), spared, "{code}");
    }
}

#[test]
fn a_replacement_that_takes_all_its_racks_chunks_is_not_swamped() {
    let case = Case::new("tamo-barg-3-5", &[5; 3], Placement::D3, 0..300, &[0]).unwrap();
    let plans = plan(Method::Auto, &Site::new(&case.topology, &[]), &case.damaged, 0)
        .unwrap()
        .plans;
    let transfers = plans.iter().flat_map(|plan| case.transfers(plan));
    let received = transfers.counts_by(|hop| hop.to);
    assert!(received.values().all(|&chunks| chunks < 330), "{received:?}");
}
