//! Every rule keeps stripes safe, and loads the nodes evenly.
#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};

use reweave_placement::*;

fn placer(topology: Topology, k: usize, m: usize, placement: Placement) -> Result<Placer, PlacementError> {
    let shape = Shape {
        chunks: k + m,
        data: k,
        tolerance: m,
        tolerate: 1,
        local_groups: 0,
    };
    Placer::new(topology, shape, placement)
}

fn deal(placer: &mut Placer, stripes: usize) -> Vec<Vec<NodeId>> {
    (0..stripes as u64).map(|ordinal| placer.place(ordinal)).collect()
}

fn loads<'a>(topology: &Topology, chunks: impl Iterator<Item = &'a NodeId>) -> Vec<usize> {
    let mut loads = vec![0; topology.nodes().len()];
    for node in chunks {
        loads[node.0] += 1;
    }
    loads
}

fn fullest_over_mean(loads: &[usize]) -> f64 {
    (loads.iter().max().unwrap() * loads.len()) as f64 / loads.iter().sum::<usize>() as f64
}

/// The sizes of the stripe's groups, smallest first.
fn per_domain(topology: &Topology, stripe: &[NodeId]) -> Vec<usize> {
    let mut counts = BTreeMap::new();
    for &node in stripe {
        *counts.entry(topology.domain_of(node)).or_insert(0) += 1;
    }
    let mut sizes: Vec<usize> = counts.into_values().collect();
    sizes.sort_unstable();
    sizes
}

fn distinct<T: Ord>(items: impl IntoIterator<Item = T>) -> usize {
    items.into_iter().collect::<BTreeSet<T>>().len()
}

fn assert_safe(topology: &Topology, stripe: &[NodeId], k: usize, m: usize) {
    assert_eq!(stripe.len(), k + m);
    assert_eq!(distinct(stripe), k + m);
    assert!(per_domain(topology, stripe).iter().all(|&count| count <= m));
}

#[test]
fn a_full_period_of_d3_gives_every_node_the_same_data_and_parity() {
    for (racks, size, k, m) in [
        (5, 3, 3, 2),
        (8, 3, 6, 3),
        (4, 4, 6, 3),
        (9, 4, 10, 4),
        (20, 6, 4, 2),
        (4, 1, 2, 1),
        (4, 2, 4, 2),
    ] {
        let topology = Topology::of_racks(&vec![size; racks]);
        let mut placer = placer(topology.clone(), k, m, Placement::D3).unwrap();
        assert_eq!(placer.rule(), "d3");
        let stripes = deal(&mut placer, racks * (racks - 1) * size * size);
        for stripe in &stripes {
            assert_safe(&topology, stripe, k, m);
        }
        assert_eq!(distinct(&stripes), stripes.len());
        for part in [0..k, k..k + m] {
            let loads = loads(&topology, stripes.iter().flat_map(|stripe| &stripe[part.clone()]));
            assert_eq!(fullest_over_mean(&loads), 1.0, "{racks} racks of {size}");
        }
        // What makes repair even: the stripes of any one node lean equally on all nodes of other racks.
        let of_one_node = stripes.iter().filter(|stripe| stripe.contains(&NodeId(0)));
        let shared = loads(&topology, of_one_node.flatten());
        assert_eq!(fullest_over_mean(&shared[size..]), 1.0, "{racks} racks of {size}");
    }
}

#[test]
fn every_topology_is_even_early_and_uses_the_fewest_racks() {
    // The last figure is the least that the fullest node can hold over the mean. It is above 1 only where the racks
    // force it: a rack of two leaves the three other racks of its stripe four chunks each.
    let cases: [(&[usize], usize, usize, f64); 13] = [
        (&[4; 4], 6, 3, 1.0),
        (&[11; 13], 6, 3, 1.0),
        (&[5; 3], 6, 3, 1.0),
        (&[4; 6], 6, 3, 1.0),
        (&[5; 6], 10, 4, 1.0),
        (&[3; 6], 3, 2, 1.0),
        (&[4, 3, 3], 4, 3, 1.0),
        (&[4, 4, 2], 4, 3, 1.0),
        (&[3, 4, 5, 6, 7], 6, 3, 1.0),
        (&[2, 9, 4, 4, 7, 3, 1], 3, 2, 1.0),
        (&[5, 5, 5, 5, 2, 3], 10, 4, 50.0 / 49.0),
        (&[3, 4, 5], 6, 3, 4.0 / 3.0),
        (&[6, 4, 5, 3, 2], 10, 4, 8.0 / 7.0),
    ];
    for (sizes, k, m, forced) in cases {
        let topology = Topology::of_racks(sizes);
        let nodes = topology.nodes().len();
        let stripes = deal(&mut placer(topology.clone(), k, m, Placement::D3).unwrap(), 200 * nodes);
        for stripe in &stripes {
            assert_safe(&topology, stripe, k, m);
            assert_eq!(per_domain(&topology, stripe).len(), (k + m).div_ceil(m));
        }
        for (count, bound) in [(20 * nodes, 1.05), (200 * nodes, 1.02)] {
            let ratio = fullest_over_mean(&loads(&topology, stripes[..count].iter().flatten()));
            assert!(
                ratio <= bound * forced,
                "{sizes:?} rs-{k}-{m}: {ratio} after {count} stripes"
            );
        }
    }
}

#[test]
fn a_stripe_lands_in_one_place_whatever_was_asked_before() {
    for placement in Placement::ALL {
        let mut placer = placer(Topology::of_racks(&[3, 4, 5, 6]), 6, 3, placement).unwrap();
        let stripes = deal(&mut placer, 50);
        for stripe in &stripes {
            assert_safe(placer.topology(), stripe, 6, 3);
        }
        for ordinal in [49, 3, 3, 20, 0] {
            assert_eq!(placer.place(ordinal as u64), stripes[ordinal]);
        }
        assert_eq!(placer.place(u64::MAX).len(), 9);
    }
}

fn zoned(zones: usize, level: FailureDomain) -> Topology {
    let member = |at: usize| Member {
        name: format!("node-{at}"),
        location: Location {
            zone: format!("z{}", at / 6),
            rack: format!("r{}", at % 6 / 2),
        },
    };
    Topology::new(level, (0..zones * 6).map(member))
}

#[test]
fn chunks_share_the_racks_of_a_zone_unless_they_are_to_spread() {
    for zones in [3, 4] {
        let topology = zoned(zones, FailureDomain::Zone);
        for (placement, racks_used) in [(Placement::D3, 6), (Placement::D3Wide, 9)] {
            for stripe in deal(&mut placer(topology.clone(), 6, 3, placement).unwrap(), 200) {
                let racks = stripe.iter().map(|&node| &topology.member(node).location);
                assert_eq!(distinct(racks), racks_used, "{placement}");
            }
        }
    }
}

#[test]
fn one_rack_name_in_two_zones_means_two_racks() {
    let topology = zoned(2, FailureDomain::Rack);
    assert_eq!(topology.domains().len(), 6);
    assert_eq!(topology.domains()[3].name, "z1/r0");
}

#[test]
fn stand_ins_stay_safe_while_they_can_and_then_survive_one_more_node() {
    let mut roomy = placer(Topology::of_racks(&[4; 4]), 6, 3, Placement::D3).unwrap();
    let mut tight = placer(Topology::of_racks(&[3; 3]), 6, 3, Placement::D3).unwrap();
    for ordinal in 0..50 {
        let home = roomy.place(ordinal);
        for down in [0..1, 0..4, 3..6] {
            let placed = roomy.stand_in(&home, ordinal, |node| !down.contains(&node.0)).unwrap();
            assert_safe(roomy.topology(), &placed, 6, 3);
            for (own, used) in home.iter().zip(&placed) {
                assert!(!down.contains(&used.0));
                assert!(used == own || down.contains(&own.0));
            }
        }

        let home = tight.place(ordinal);
        let placed = tight.stand_in(&home, ordinal, |node| node.0 >= 3).unwrap();
        assert_eq!(loads(tight.topology(), placed.iter()).iter().max(), Some(&2));
        assert_eq!(
            tight.stand_in(&home, ordinal, |node| node.0 < 2),
            Err(PlacementError::TooFewLive { live: 2 })
        );
    }
}

#[test]
fn a_topology_that_cannot_hold_the_code_says_why() {
    for sizes in [&[][..], &[9, 9], &[3, 3, 2]] {
        let error = placer(Topology::of_racks(sizes), 6, 3, Placement::D3)
            .err()
            .unwrap()
            .to_string();
        assert!(
            error.contains("at most 3 in a rack") && error.contains("add racks or nodes"),
            "{error}"
        );
    }
}

#[test]
fn several_lost_racks_are_tolerated_in_as_few_racks_as_cars_theorem_gives() {
    for (k, m, tolerate) in [(7usize, 5, 2), (10, 8, 3), (10, 8, 5), (6, 3, 2), (6, 3, 3), (4, 4, 2)] {
        let fewest = tolerate + k.div_ceil(m / tolerate);
        for (racks, placement) in [
            (fewest, Placement::D3),
            (17, Placement::D3),
            (fewest, Placement::Random),
        ] {
            let shape = Shape {
                chunks: k + m,
                data: k,
                tolerance: m,
                tolerate,
                local_groups: 0,
            };
            let mut placer = Placer::new(Topology::of_racks(&vec![5; racks]), shape, placement).unwrap();
            for stripe in deal(&mut placer, 60) {
                let counts = per_domain(placer.topology(), &stripe);
                assert_eq!(counts.len(), fewest);
                assert_eq!(distinct(&stripe), k + m);
                assert!(counts.iter().rev().take(tolerate).sum::<usize>() <= m, "{counts:?}");
            }
        }
    }
}

#[test]
fn d3_gives_every_node_the_same_of_each_kind_of_lrc_chunk() {
    let shape = Shape {
        chunks: 7,
        data: 4,
        tolerance: 2,
        tolerate: 2,
        local_groups: 2,
    };
    let mut placer = Placer::new(Topology::of_racks(&[3; 8]), shape, Placement::D3).unwrap();
    let stripes = deal(&mut placer, 8 * 7 * 9);
    assert_eq!(placer.rule(), "d3");
    for stripe in &stripes {
        assert_eq!(per_domain(placer.topology(), stripe), [1; 7]);
    }
    for kind in [0..4, 4..6, 6..7] {
        let of_kind = stripes.iter().flat_map(|stripe| &stripe[kind.clone()]);
        assert_eq!(fullest_over_mean(&loads(placer.topology(), of_kind)), 1.0);
    }
}

#[test]
fn d3_wide_uses_more_racks_only_where_that_lets_the_damaged_one_help() {
    for (sizes, k, m, counts) in [
        (&[4; 4][..], 6, 3, &[2, 2, 2, 3][..]),
        (&[4; 7], 6, 3, &[2, 2, 2, 3]),
        (&[4, 4, 4, 2], 6, 3, &[2, 2, 2, 3]),
        (&[4; 3], 6, 3, &[3, 3, 3]),
        (&[1; 9], 4, 2, &[1; 6]),
    ] {
        let mut placer = placer(Topology::of_racks(sizes), k, m, Placement::D3Wide).unwrap();
        let stripes = deal(&mut placer, 500);
        for stripe in &stripes {
            assert_safe(placer.topology(), stripe, k, m);
            assert_eq!(per_domain(placer.topology(), stripe), counts, "{sizes:?}");
        }
        assert!(sizes.contains(&2) || fullest_over_mean(&loads(placer.topology(), stripes.iter().flatten())) < 1.02);
    }
}

#[test]
fn nodes_of_unequal_sizes_fill_at_one_rate() {
    for (racks, nodes, k, m) in [(4, 6, 6, 3), (5, 3, 2, 1), (3, 9, 6, 3)] {
        let topology = Topology::of_racks(&vec![nodes; racks]).with_capacities(|node| 1 << (node.0 % 3));
        let stripes = deal(&mut placer(topology.clone(), k, m, Placement::D3).unwrap(), 1000);
        let loads = loads(&topology, stripes.iter().flatten());
        let levels: Vec<_> = loads
            .iter()
            .enumerate()
            .map(|(node, load)| load * (4 >> (node % 3)))
            .collect();
        assert!(fullest_over_mean(&levels) < 1.02, "{loads:?}");
    }
}

#[test]
fn usable_capacity_leaves_out_what_no_stripe_can_reach() {
    let usable = |sizes: &[usize], bytes: fn(NodeId) -> u64| {
        let topology = Topology::of_racks(sizes).with_capacities(bytes);
        placer(topology, 6, 3, Placement::D3).unwrap().usable()
    };
    let equal = usable(&[4; 4], |_| 900);
    assert_eq!(equal.bytes, 9600);
    assert_eq!(equal.stranded_bytes, 0);

    let expected = |bytes, stranded_bytes, domain| Usable {
        bytes,
        stranded_bytes,
        stranded_in: DomainId(domain),
    };
    assert_eq!(usable(&[3, 5, 4], |_| 900), expected(5400, 2700, 1));
    assert_eq!(usable(&[4, 4, 4, 2], |_| 900), expected(7200, 1800, 3));
    let one_large_node = |node: NodeId| if node.0 == 4 { 9000 } else { 900 };
    assert_eq!(usable(&[3; 3], one_large_node), expected(5400, 8100, 1));
}
