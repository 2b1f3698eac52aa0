//! Plans are run on real bytes.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use reweave_codes::{ChunkSet, Code, Symbol};
use reweave_placement::{FailureDomain, NodeId, Placement, Topology};
use reweave_planner::{BlockMap, Damaged, Method, Plan, ReadPlanner, Run, Speeds, Step, Stuck, plan, plan_read};

use crate::case::Case;

const CODES: [&str; 14] = [
    "rs-1-2",
    "rs-2-1",
    "rs-3-2",
    "rs-4-3",
    "rs-6-3",
    "rs-10-4",
    "lrc-4-2-1",
    "lrc-6-2-2",
    "tamo-barg-3-3",
    "tamo-barg-3-4",
    "liber8tion-4",
    "rdp-5",
    "cauchy-4-3-4",
    "blaum-roth-3-4",
];

fn encoded(code: &Code, rng: &mut ChaCha8Rng) -> BTreeMap<Symbol, Vec<u8>> {
    let mut bytes: Vec<Vec<u8>> = (0..code.chunks() * code.symbols())
        .map(|_| rng.random::<[u8; 8]>().into())
        .collect();
    let (data, parity) = bytes.split_at_mut(code.data_chunks() * code.symbols());
    code.encode(
        &data.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    );
    code.symbols_of(0..code.chunks()).into_iter().zip(bytes).collect()
}

/// Runs `step` as `node` would, which can read only its own surviving chunks.
fn run(step: &Step, node: Option<NodeId>, stripe: &Damaged, bytes: &BTreeMap<Symbol, Vec<u8>>) -> Vec<Vec<u8>> {
    let mut inputs = Vec::new();
    for read in &step.reads {
        assert!(stripe.readable.contains(read.chunk));
        assert_eq!(Some(stripe.nodes[read.chunk]), node);
        inputs.push(bytes[read].clone());
    }
    for (child, step) in &step.inputs {
        inputs.extend(run(step, Some(*child), stripe, bytes));
    }

    let mut outputs = vec![vec![0; 8]; step.matrix.rows()];
    step.matrix.apply(
        &inputs.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    );
    outputs
}

fn random_cases(count: u64) -> impl Iterator<Item = (Case, ChaCha8Rng)> {
    (0..count).filter_map(|seed| {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let racks: Vec<usize> = (0..rng.random_range(3..11)).map(|_| rng.random_range(1..7)).collect();
        let failed: Vec<usize> = (0..rng.random_range(1..5))
            .map(|_| rng.random_range(0..racks.iter().sum()))
            .collect();
        let code = CODES.choose(&mut rng).unwrap();
        let placement = *Placement::ALL.choose(&mut rng).unwrap();
        let topology = if seed % 2 == 0 {
            Topology::of_racks(&racks)
        } else {
            let zones: Vec<&[usize]> = racks.chunks(rng.random_range(1..4)).collect();
            let levels = [FailureDomain::Rack, FailureDomain::Zone, FailureDomain::Node];
            Topology::of_zones(*levels.choose(&mut rng).unwrap(), &zones)
        };
        Some((Case::on(topology, code, placement, seed..seed + 12, &failed)?, rng))
    })
}

#[test]
fn every_method_rebuilds_the_bytes_and_leaves_the_stripe_safe() {
    let mut rebuilt = BTreeMap::new();
    for (case, mut rng) in random_cases(400) {
        let bytes = encoded(&case.code, &mut rng);
        let speeds = Speeds::from_fn(&case.topology, |from, to| (1 + from.0 % 7 * 10 + to.0 % 3) as f64);
        let site = if rng.random() {
            case.site().with_speeds(speeds)
        } else {
            case.site()
        };
        for method in Method::ALL {
            let Ok(planned) = plan(method, &site, &case.damaged, rng.random()) else {
                continue;
            };
            let mut after = case.damaged.clone();
            for plan in &planned.plans {
                assert_rebuilds(&case, method, plan, &bytes);
                let stripe = &mut after[plan.stripe];
                for &(index, node) in &plan.stores {
                    assert!(stripe.rebuild.contains(index));
                    assert!(!case.failed.contains(&node));
                    stripe.rebuild = stripe.rebuild - ChunkSet::of(index);
                    stripe.nodes[index] = node;
                    *rebuilt.entry(method.name()).or_insert(0) += 1;
                }
            }

            let mut stuck = vec![ChunkSet::EMPTY; after.len()];
            for &(at, chunks, _) in &planned.stuck {
                stuck[at] = stuck[at] | chunks;
            }
            for (stripe, stuck) in after.iter().zip(stuck) {
                assert_eq!(stuck, stripe.rebuild, "{method}");
                assert_safe(&case, stripe);
            }
        }
    }
    for method in Method::ALL {
        assert!(rebuilt.get(method.name()) > Some(&100), "{rebuilt:?}");
    }
}

fn assert_rebuilds(case: &Case, method: Method, plan: &Plan, bytes: &BTreeMap<Symbol, Vec<u8>>) {
    let want = case.code.symbols_of(plan.stores.iter().map(|&(index, _)| index));
    let expected: Vec<Vec<u8>> = want.iter().map(|symbol| bytes[symbol].clone()).collect();
    for lane in plan.weave(&case.code).unwrap() {
        let got = run(&lane, Some(plan.root()), &case.damaged[plan.stripe], bytes);
        assert_eq!(got, expected, "{method} on {}", case.code);
    }
}

fn assert_safe(case: &Case, stripe: &Damaged) {
    let placed = case.code.all() - stripe.rebuild;
    assert!(placed.iter().map(|index| stripe.nodes[index]).all_unique());
    for domain in case.topology.domains() {
        let is_here = |&index: &usize| domain.nodes.contains(&stripe.nodes[index]);
        assert!(case.code.survives(placed.iter().filter(is_here).collect()));
    }
}

#[test]
fn degraded_reads_get_the_bytes_whenever_the_code_allows() {
    for (case, mut rng) in random_cases(200) {
        let bytes = encoded(&case.code, &mut rng);
        for (turn, stripe) in case.damaged.iter().enumerate() {
            let want = case.code.symbols_of(stripe.rebuild.iter());
            let near = (turn % 2 == 0).then(|| case.topology.domain_of(stripe.nodes[0]));
            let step = plan_read(&case.topology, stripe, &want, near, turn);
            assert_eq!(step.is_some(), case.code.survives(stripe.rebuild));
            if let Some(step) = step {
                let got = run(&step, None, stripe, &bytes);
                assert!(got.iter().eq(want.iter().map(|symbol| &bytes[symbol])));
            }
        }
    }
}

#[test]
fn chains_and_whole_rows_give_the_same_bytes() {
    let mut rows = 0;
    for (case, mut rng) in random_cases(200) {
        let bytes = encoded(&case.code, &mut rng);
        let data = case.code.symbols_of(0..case.code.data_chunks());
        for (turn, stripe) in case.damaged.iter().enumerate() {
            let reader = NodeId(rng.random_range(0..case.topology.nodes().len()));
            let planner = ReadPlanner::new(&case.topology, stripe, Some(reader), turn);
            let first = rng.random_range(0..data.len());
            let want = &data[first..rng.random_range(first..data.len()) + 1];

            let chain = planner.by_chain(want[0]);
            assert_eq!(chain.is_some(), planner.by_sums(&want[..1]).is_some());
            if let Some(step) = chain {
                assert_eq!(step.inputs.len(), 1);
                assert_eq!(run(&step, None, stripe, &bytes), [bytes[&want[0]].clone()]);
            }
            if let Some(step) = planner.at_once(&want.iter().map(|&symbol| (symbol, 1)).collect_vec(), 1) {
                let got = run(&step, None, stripe, &bytes);
                assert!(got.iter().eq(want.iter().map(|symbol| &bytes[symbol])));
                rows += 1;
            }
        }
    }
    assert!(rows > 100, "{rows}");
}

#[test]
fn chunks_without_a_plan_say_why() {
    let why = |racks: &[usize], failed: &[usize]| {
        let case = Case::new("rs-2-1", racks, Placement::D3, 0..1, failed).unwrap();
        let planned = plan(Method::Auto, &case.site(), &case.damaged, 0).unwrap();
        let (_, _, why) = planned.stuck[0];
        why
    };
    assert_eq!(why(&[1, 1, 1], &[0]), Stuck::NoRoom);
    assert_eq!(why(&[1, 1, 1], &[0, 1]), Stuck::PastRepair);
}

#[test]
fn the_least_redundant_stripes_come_first() {
    let case = Case::new("rs-6-3", &[5; 5], Placement::Random, 0..100, &[0, 7, 14]).unwrap();
    let plans = plan(Method::Auto, &case.site(), &case.damaged, 0).unwrap().plans;
    let left: Vec<usize> = plans
        .iter()
        .map(|plan| case.damaged[plan.stripe].readable.len())
        .collect();
    assert!(left.is_sorted());
    assert_eq!(left.first(), Some(&6));
    assert_eq!(left.last(), Some(&8));
}

#[test]
fn a_patch_gives_each_block_from_good_blocks_alone_or_there_is_none() {
    const BLOCKS: u32 = 6;
    let mut outcomes = BTreeSet::new();
    for (case, mut rng) in random_cases(60) {
        let Some(stripe) = case.damaged.first() else { continue };
        let code = &stripe.code;
        let symbols = code.symbols_of(0..code.chunks());
        let mut map = BlockMap::new(code, 0..BLOCKS, ChunkSet::EMPTY);
        let mut bad = BTreeSet::new();
        for _ in 0..rng.random_range(1..5 * code.parity_chunks() * code.symbols()) {
            let symbol = *symbols.choose(&mut rng).unwrap();
            let block = rng.random_range(0..BLOCKS);
            map.lose_blocks(symbol, block..block + 1);
            bad.insert((symbol, block));
        }
        let (Symbol { chunk, .. }, _) = *bad.first().unwrap();
        let wanted = code.symbols_of([chunk]);
        let good = |block: u32| -> Vec<Symbol> {
            let is_good = |&symbol: &Symbol| !bad.contains(&(symbol, block));
            symbols.iter().copied().filter(is_good).collect()
        };

        let runs = map.plan_patch(&case.topology, &stripe.nodes, chunk, stripe.nodes[chunk]);
        assert_eq!(
            runs.is_some(),
            (0..BLOCKS).all(|block| code.recipe(&good(block), &wanted).is_some())
        );
        outcomes.insert(runs.is_some());
        let whole = Damaged {
            readable: code.all(),
            ..stripe.clone()
        };
        let mut next = 0;
        for Run { blocks, step } in runs.iter().flatten() {
            for block in blocks.clone() {
                assert_eq!(block, next);
                next += 1;
                let mut bytes = encoded(code, &mut rng);
                let expected: Vec<_> = wanted.iter().map(|symbol| bytes[symbol].clone()).collect();
                bytes.retain(|symbol, _| good(block).contains(symbol));
                assert_eq!(run(step, Some(stripe.nodes[chunk]), &whole, &bytes), expected);
                let is_local = wanted.iter().all(|symbol| bytes.contains_key(symbol));
                assert_eq!(step.inputs.is_empty(), is_local);
            }
        }
        assert_eq!(next, if runs.is_some() { BLOCKS } else { 0 });
    }
    assert_eq!(outcomes.len(), 2);
}
