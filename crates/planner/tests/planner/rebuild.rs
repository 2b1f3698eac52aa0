//! Plans are run on real bytes.

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use reweave_codes::{ChunkSet, Symbol};
use reweave_planner::{BlockMap, Speeds, Step, Stuck, plan_read};

use super::*;

const CODES: [&str; 12] = [
    "rs-1-2",
    "rs-2-1",
    "rs-3-2",
    "rs-4-3",
    "rs-6-3",
    "rs-10-4",
    "lrc-4-2-1",
    "lrc-6-2-2",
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
    assert!(
        step.reads
            .iter()
            .all(|read| stripe.readable.contains(read.chunk) && Some(stripe.nodes[read.chunk]) == node)
    );
    let mut inputs: Vec<Vec<u8>> = step.reads.iter().map(|read| bytes[read].clone()).collect();
    inputs.extend(
        step.inputs
            .iter()
            .flat_map(|(child, step)| run(step, Some(*child), stripe, bytes)),
    );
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
        let (code, placement) = (
            CODES.choose(&mut rng).unwrap(),
            *Placement::ALL.choose(&mut rng).unwrap(),
        );
        Some((Case::new(code, &racks, placement, seed..seed + 12, &failed)?, rng))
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
                let want = case.code.symbols_of(plan.stores.iter().map(|store| store.0));
                for lane in plan.weave(&case.code).unwrap() {
                    let got = run(&lane, Some(plan.root()), &case.damaged[plan.stripe], &bytes);
                    assert!(
                        got.iter().eq(want.iter().map(|symbol| &bytes[symbol])),
                        "{method} on {}",
                        case.code
                    );
                }
                for &(index, node) in &plan.stores {
                    assert!(after[plan.stripe].rebuild.contains(index) && !case.failed.contains(&node));
                    after[plan.stripe].rebuild = after[plan.stripe].rebuild - ChunkSet::of(index);
                    after[plan.stripe].nodes[index] = node;
                    *rebuilt.entry(method.name()).or_insert(0) += 1;
                }
            }
            for (at, stripe) in after.iter().enumerate() {
                let stuck = planned.stuck.iter().filter(|stuck| stuck.0 == at);
                assert_eq!(
                    stuck.fold(ChunkSet::EMPTY, |all, stuck| all | stuck.1),
                    stripe.rebuild,
                    "{method}"
                );
                assert_safe(&case, stripe);
            }
        }
    }
    assert!(
        Method::ALL.iter().all(|method| rebuilt.get(method.name()) > Some(&100)),
        "{rebuilt:?}"
    );
}

fn assert_safe(case: &Case, stripe: &Damaged) {
    let placed = case.code.all() - stripe.rebuild;
    assert_eq!(
        placed
            .iter()
            .map(|index| stripe.nodes[index])
            .collect::<BTreeSet<_>>()
            .len(),
        placed.len()
    );
    for domain in case.topology.domains() {
        assert!(
            case.code.survives(
                placed
                    .iter()
                    .filter(|&index| domain.nodes.contains(&stripe.nodes[index]))
                    .collect()
            )
        );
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
            let got = step.map(|step| run(&step, None, stripe, &bytes));
            assert!(got.is_none_or(|got| got.iter().eq(want.iter().map(|symbol| &bytes[symbol]))));
        }
    }
}

#[test]
fn chunks_without_a_plan_say_why() {
    let why = |racks: &[usize], failed: &[usize]| {
        let case = Case::new("rs-2-1", racks, Placement::D3, 0..1, failed).unwrap();
        plan(Method::Auto, &case.site(), &case.damaged, 0).unwrap().stuck[0].2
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
    assert!(left.is_sorted() && left[0] == 6 && left[left.len() - 1] == 8);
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
        let good = |block| {
            Vec::from_iter(
                symbols
                    .iter()
                    .copied()
                    .filter(|&symbol| !bad.contains(&(symbol, block))),
            )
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
        for (block, step) in runs
            .iter()
            .flatten()
            .flat_map(|run| run.blocks.clone().map(|block| (block, &run.step)))
        {
            assert_eq!(block, next);
            next += 1;
            let mut bytes = encoded(code, &mut rng);
            let expected: Vec<_> = wanted.iter().map(|symbol| bytes[symbol].clone()).collect();
            bytes.retain(|symbol, _| good(block).contains(symbol));
            assert_eq!(run(step, Some(stripe.nodes[chunk]), &whole, &bytes), expected);
            let is_local = wanted.iter().all(|symbol| bytes.contains_key(symbol));
            assert_eq!(step.inputs.is_empty(), is_local);
        }
        assert_eq!(next, if runs.is_some() { BLOCKS } else { 0 });
    }
    assert_eq!(outcomes.len(), 2);
}
