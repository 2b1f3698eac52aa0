//! Stripes survive the widest place that they can, and keep their groups whole.
#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use reweave_codes::{ChunkSet, Code};
use reweave_placement::{
    FailureDomain::{self, Node, Rack, Zone},
    NodeId, Placement, Placer, Survival, Topology,
};

const THREE_BY_THREE: [&[usize]; 3] = [&[3; 3]; 3];

fn code(name: &str) -> Code {
    name.parse().unwrap()
}

/// The chunks in each place at `level`.
fn by_place(topology: &Topology, level: FailureDomain, stripe: &[NodeId]) -> Vec<ChunkSet> {
    let mut places = BTreeMap::<usize, ChunkSet>::new();
    for (index, &node) in stripe.iter().enumerate() {
        places.entry(topology.place_of(level, node)).or_default().insert(index);
    }
    places.into_values().collect()
}

fn survives(code: &Code, topology: &Topology, level: FailureDomain, stripe: &[NodeId]) -> bool {
    by_place(topology, level, stripe)
        .into_iter()
        .all(|lost| code.survives(lost))
}

/// Whether any choice of nodes could survive a zone, by taking nodes for as long as the limits allow.
fn could_survive_a_zone(code: &Code, topology: &Topology) -> bool {
    let mut taken: Vec<NodeId> = Vec::new();
    for node in topology.nodes() {
        let in_zone = taken.iter().filter(|&&other| topology.shares(Zone, node, other));
        if in_zone.count() < code.tolerance() {
            taken.push(node);
        }
    }
    taken.len() >= code.chunks()
}

#[test]
fn every_placement_survives_a_zone_wherever_any_could() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..400 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let zones: Vec<Vec<usize>> = (0..rng.random_range(2..6))
            .map(|_| (0..rng.random_range(1..4)).map(|_| rng.random_range(1..6)).collect())
            .collect();
        let level = *[Rack, Zone, Node].choose(&mut rng).unwrap();
        let topology = Topology::of_zones(level, &Vec::from_iter(zones.iter().map(Vec::as_slice)));
        let code = code(
            ["rs-2-1", "rs-4-2", "rs-6-3", "lrc-4-2-1", "rdp-5"]
                .choose(&mut rng)
                .unwrap(),
        );
        let placement = *Placement::ALL.choose(&mut rng).unwrap();
        let Ok(mut placer) = Placer::for_code(topology.clone(), &code, 1, placement) else {
            continue;
        };

        let survival = Survival::of(&topology, &code, 1);
        assert_eq!(
            survival.level == Zone,
            could_survive_a_zone(&code, &topology),
            "seed {seed}"
        );
        assert_eq!(survival.level == Zone, survival.shortfall.is_none(), "seed {seed}");
        outcomes.insert(survival.level.to_string());
        for ordinal in 0..30 {
            let stripe = placer.place(ordinal);
            assert_eq!(by_place(&topology, Node, &stripe).len(), code.chunks(), "seed {seed}");
            assert!(survives(&code, &topology, survival.level, &stripe), "seed {seed}");
        }
    }
    assert_eq!(outcomes.len(), 3);
}

#[test]
fn a_zone_keeps_its_chunks_in_one_rack_and_all_nodes_fill_alike() {
    for level in [Rack, Zone, Node] {
        let topology = Topology::of_zones(level, &THREE_BY_THREE);
        let mut placer = Placer::for_code(topology.clone(), &code("rs-6-3"), 1, Placement::D3).unwrap();
        let mut loads = [0; 27];
        for stripe in (0..648).map(|ordinal| placer.place(ordinal)) {
            assert_eq!(by_place(&topology, Zone, &stripe).len(), 3);
            assert_eq!(by_place(&topology, Rack, &stripe).len(), 3);
            stripe.iter().for_each(|node| loads[node.0] += 1);
        }
        assert_eq!(loads, [216; 27], "{level}");
    }
}

#[test]
fn two_lost_racks_and_a_lost_zone_can_both_be_tolerated() {
    let topology = Topology::of_zones(Rack, &THREE_BY_THREE);
    for placement in Placement::ALL {
        let mut placer = Placer::for_code(topology.clone(), &code("rs-6-3"), 2, placement).unwrap();
        for stripe in (0..50).map(|ordinal| placer.place(ordinal)) {
            assert_eq!(by_place(&topology, Rack, &stripe).len(), 9);
        }
    }
}

#[test]
fn stand_ins_stay_in_their_zone() {
    let topology = Topology::of_zones(Rack, &THREE_BY_THREE);
    let mut placer = Placer::for_code(topology.clone(), &code("rs-6-3"), 1, Placement::D3).unwrap();
    for ordinal in 0..50 {
        let home = placer.place(ordinal);
        let is_live = |node: NodeId| node != home[0] && !topology.shares(Rack, node, home[8]);
        let stripe = placer.stand_in(&home, ordinal, is_live).unwrap();
        assert!(survives(&code("rs-6-3"), &topology, Zone, &stripe));
    }
}

#[test]
fn a_small_zone_limits_what_can_be_stored_and_one_that_leaves_does_not_count() {
    let topology = Topology::of_zones(Rack, &[&[3; 3], &[3; 3], &[3]]).with_capacities(|_| 100);
    let placer = Placer::for_code(topology.clone(), &code("rs-6-3"), 1, Placement::D3).unwrap();
    assert_eq!(placer.usable().bytes, 600);
    assert_eq!(placer.most_usable_bytes(), 1400);

    let with_small_racks = Topology::of_zones(Rack, &[&[4, 3][..]; 3]).with_capacities(|_| 100);
    let placer = Placer::for_code(with_small_racks, &code("tamo-barg-3-4"), 1, Placement::D3).unwrap();
    assert_eq!((placer.usable().bytes, placer.usable().stranded_bytes), (600, 900));

    let survival = Survival::of(&topology.with_leaving(|node| node.0 == 20), &code("rs-6-3"), 1);
    assert_eq!(survival.level, Rack);
    assert!(survival.shortfall.unwrap().contains("the 3 zones have room for 8"));
}

#[test]
fn each_group_of_tamo_barg_has_a_domain_of_its_own() {
    let topologies = [
        (Topology::of_racks(&[5; 3]), Rack),
        (Topology::of_racks(&[5; 4]), Rack),
        (Topology::of_racks(&[3, 4, 9, 5, 6]), Rack),
        (Topology::of_zones(Rack, &[&[5, 5], &[2, 4], &[4, 6]]), Zone),
        (Topology::of_zones(Rack, &[&[5, 5], &[5, 5]]), Rack),
        (Topology::of_zones(Zone, &THREE_BY_THREE), Zone),
    ];
    let code = code("tamo-barg-3-4");
    for (topology, survived) in topologies {
        assert_eq!(Survival::level(&topology, &code, 1), survived);
        for placement in Placement::ALL {
            let mut placer = Placer::for_code(topology.clone(), &code, 1, placement).unwrap();
            for stripe in (0..100).map(|ordinal| placer.place(ordinal)) {
                for level in [topology.level(), survived] {
                    let mut groups = by_place(&topology, level, &stripe);
                    groups.sort_by_key(|group| group.iter().next());
                    assert_eq!(groups, code.domain_groups(), "{placement}");
                }
                assert_eq!(by_place(&topology, Node, &stripe).len(), 12);
            }
        }
    }
}

#[test]
fn tamo_barg_gives_every_node_its_share_of_data_chunks() {
    let topology = Topology::of_racks(&[5; 3]);
    let mut placer = Placer::for_code(topology, &code("tamo-barg-3-4"), 1, Placement::D3).unwrap();
    let mut data = [0; 15];
    for ordinal in 0..500 {
        placer.place(ordinal)[..6].iter().for_each(|node| data[node.0] += 1);
    }
    assert!(data.iter().all(|count| (196..=204).contains(count)), "{data:?}");
}

#[test]
fn a_topology_that_cannot_hold_its_groups_says_why() {
    let why = |topology: Topology, tolerate| {
        let placer = Placer::for_code(topology, &code("tamo-barg-3-4"), tolerate, Placement::D3);
        placer.err().unwrap().to_string()
    };
    assert!(why(Topology::of_racks(&[4, 4, 3, 3]), 1).contains("3 racks of at least 4 nodes, and there are 2"));
    assert!(why(Topology::of_racks(&[5; 9]), 2).contains("tolerates 1"));
    assert!(why(Topology::of_racks(&[5; 3]).at(Node), 1).contains("cannot be the node"));
}
