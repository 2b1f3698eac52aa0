#![allow(clippy::unwrap_used)]

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use reed_solomon_erasure::galois_8::ReedSolomon;
use reweave_codes::{ChunkSet, Code, CodeError};

/// Random data and its parity, one buffer for each symbol.
fn stripe(code: &Code, len: usize) -> Vec<Vec<u8>> {
    let mut rng = ChaCha8Rng::seed_from_u64(len as u64);
    let mut symbols: Vec<Vec<u8>> =
        (0..code.chunks() * code.symbols()).map(|_| (0..len).map(|_| rng.random()).collect()).collect();
    let (data, parity) = symbols.split_at_mut(code.data_chunks() * code.symbols());
    code.encode(
        &data.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    );
    symbols
}

/// Rebuilds `lost` from the rest and compares, or returns false if there is no recipe.
fn decodes(code: &Code, symbols: &[Vec<u8>], lost: ChunkSet) -> bool {
    let want = code.symbols_of(lost.iter());
    let Some(recipe) = code.recipe(&code.symbols_of((code.all() - lost).iter()), &want) else { return false };
    let bytes = |symbol: &reweave_codes::Symbol| symbols[symbol.chunk * code.symbols() + symbol.part].as_slice();
    let mut rebuilt = vec![vec![0; symbols[0].len()]; want.len()];
    recipe.matrix.apply(
        &recipe.reads.iter().map(bytes).collect::<Vec<_>>(),
        &mut rebuilt.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    );
    assert!(recipe.reads.iter().all(|read| !lost.contains(read.chunk)));
    assert!(rebuilt.iter().map(Vec::as_slice).eq(want.iter().map(bytes)), "{code} without {lost:?}");
    true
}

fn loss_patterns(code: &Code) -> impl Iterator<Item = ChunkSet> {
    (1u32..1 << code.chunks()).map(|bits| (0..32).filter(|index| bits >> index & 1 == 1).collect())
}

#[test]
fn reed_solomon_chunks_equal_the_reference_library() {
    for (k, m) in [(1, 1), (2, 1), (3, 2), (6, 3), (10, 4), (17, 3), (40, 24)] {
        let ours = stripe(&format!("rs-{k}-{m}").parse().unwrap(), 1001);
        let mut theirs = ours.clone();
        theirs[k..].iter_mut().for_each(|parity| parity.fill(0));
        ReedSolomon::new(k, m).unwrap().encode(&mut theirs).unwrap();
        assert!(ours == theirs, "rs-{k}-{m}");
    }
}

#[test]
fn every_loss_pattern_decodes_or_is_past_repair() {
    for name in ["rs-1-2", "rs-2-1", "rs-3-2", "rs-6-3"] {
        let code: Code = name.parse().unwrap();
        let symbols = stripe(&code, 67);
        for lost in loss_patterns(&code) {
            let decoded = decodes(&code, &symbols, lost);
            assert_eq!(decoded, code.survives(lost), "{code} without {lost:?}");
            assert!(decoded || lost.len() > code.tolerance(), "{code} without {lost:?}");
        }
    }
}

#[test]
fn names_ignore_case_and_errors_name_the_cause() {
    assert_eq!(" RS-6-3 ".parse::<Code>().unwrap().to_string(), "rs-6-3");
    for name in ["", "rs", "rs-6", "rs-6-3-1", "6-3-rs", "rs--6-3", "rs-6-x", "raid5", "rs-99999999999999999999-1"] {
        assert_eq!(name.parse::<Code>(), Err(CodeError::Unknown(name.into())));
    }
    for (name, cause) in [("rs-0-3", "at least one"), ("rs-6-0", "at least one"), ("rs-60-5", "at most 64")] {
        assert!(name.parse::<Code>().unwrap_err().to_string().contains(cause), "{name}");
    }
}
