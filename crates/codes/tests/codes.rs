//! Every code against reference libraries, and on real bytes.
#![allow(clippy::unwrap_used)]

use rand::{
    RngExt, SeedableRng,
    rngs::ChaCha8Rng,
    seq::{IteratorRandom, index},
};
use reed_solomon_erasure::galois_8::ReedSolomon;
use reweave_codes::{ChunkSet, Code, CodeError};

/// Random data and its parity, one buffer for each symbol.
fn stripe(code: &Code, len: usize) -> Vec<Vec<u8>> {
    let mut rng = ChaCha8Rng::seed_from_u64(len as u64);
    let mut symbols: Vec<Vec<u8>> = (0..code.chunks() * code.symbols())
        .map(|_| (0..len).map(|_| rng.random()).collect())
        .collect();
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
    let Some(recipe) = code.recipe(&code.symbols_of((code.all() - lost).iter()), &want) else {
        return false;
    };
    let bytes = |symbol: &reweave_codes::Symbol| symbols[symbol.chunk * code.symbols() + symbol.part].as_slice();
    let mut rebuilt = vec![vec![0; symbols[0].len()]; want.len()];
    recipe.matrix.apply(
        &recipe.reads.iter().map(bytes).collect::<Vec<_>>(),
        &mut rebuilt.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    );
    assert!(recipe.reads.iter().all(|read| !lost.contains(read.chunk)));
    assert!(
        rebuilt.iter().map(Vec::as_slice).eq(want.iter().map(bytes)),
        "{code} without {lost:?}"
    );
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
        for parity in &mut theirs[k..] {
            parity.fill(0);
        }
        ReedSolomon::new(k, m).unwrap().encode(&mut theirs).unwrap();
        assert!(ours == theirs, "rs-{k}-{m}");
    }
}

#[test]
fn every_loss_pattern_decodes_or_is_past_repair() {
    let plain = [
        "rs-1-2",
        "rs-2-1",
        "rs-3-2",
        "rs-6-3",
        "lrc-4-2-1",
        "lrc-6-2-2",
        "lrc-6-3-1",
        "lrc-3-1-2",
        "tamo-barg-2-2",
        "tamo-barg-2-5",
        "tamo-barg-3-3",
        "tamo-barg-3-4",
        "tamo-barg-5-2",
    ];
    let xor = [
        "cauchy-4-3-3",
        "cauchy-3-2-16",
        "cauchy-2-1-2",
        "cauchy-5-4-5",
        "blaum-roth-6-6",
        "blaum-roth-2-2",
        "liber8tion-8",
        "rdp-3",
        "rdp-7",
    ];
    for name in plain.into_iter().chain(xor) {
        let code: Code = name.parse().unwrap();
        let symbols = stripe(&code, 67);
        for lost in loss_patterns(&code) {
            let decoded = decodes(&code, &symbols, lost);
            assert_eq!(decoded, code.survives(lost), "{code} without {lost:?}");
            assert!(decoded || lost.len() > code.tolerance(), "{code} without {lost:?}");
        }
    }
}

/// Every `tamo-barg-R-S` that there is, with its R and S.
fn tamo_barg_codes() -> Vec<(Code, usize, usize)> {
    let shapes = (2..=32).flat_map(|r| (2..=32).map(move |s| (r, s)));
    let named = |(r, s)| Some((format!("tamo-barg-{r}-{s}").parse().ok()?, r, s));
    shapes.filter_map(named).collect()
}

/// Every set of `count` chunks, in the order of their bits.
fn sets_of(count: usize, chunks: usize) -> impl Iterator<Item = ChunkSet> {
    let bits = (0u32..1 << chunks).filter(move |bits| bits.count_ones() as usize == count);
    bits.map(|bits| (0..32).filter(|index| bits >> index & 1 == 1).collect())
}

#[test]
fn tamo_barg_survives_any_s_plus_one_losses() {
    const MOST_TO_TRY_ALL: usize = 20;
    let codes = tamo_barg_codes();
    assert_eq!(codes.len(), 93);

    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for (code, r, s) in codes {
        assert_eq!((code.chunks(), code.data_chunks()), (r * s, (r - 1) * (s - 1)));
        assert_eq!(code.tolerance(), s + 1);

        // A code that survives all of these survives every smaller loss.
        let patterns: Vec<ChunkSet> = if code.chunks() <= MOST_TO_TRY_ALL {
            sets_of(s + 1, code.chunks()).collect()
        } else {
            let mut draw = || index::sample(&mut rng, code.chunks(), s + 1).into_iter().collect();
            (0..100).map(|_| draw()).collect()
        };
        let symbols = stripe(&code, 8);
        for lost in patterns {
            assert!(decodes(&code, &symbols, lost), "{code} without {lost:?}");
        }
    }
}

#[test]
fn tamo_barg_rebuilds_a_chunk_from_its_group_and_survives_a_group_and_a_chunk_of_every_other() {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for (code, r, _) in tamo_barg_codes() {
        let groups = code.domain_groups();
        assert_eq!(groups.len(), r);
        assert_eq!(
            groups.iter().flat_map(|group| group.iter()).collect::<ChunkSet>(),
            code.all()
        );

        let symbols = stripe(&code, 8);
        for &group in groups {
            for index in group.iter() {
                let rest = code.symbols_of((group - ChunkSet::of(index)).iter());
                assert!(code.recipe(&rest, &code.symbols_of([index])).is_some(), "{code}");
            }
            let one_of_each: ChunkSet = groups.iter().flat_map(|other| other.iter().choose(&mut rng)).collect();
            assert!(decodes(&code, &symbols, group | one_of_each), "{code}");
        }
    }
}

/// Stored stripes depend on these, so they may never change.
#[test]
fn tamo_barg_keeps_its_coefficients() {
    let last_row = |name: &str| {
        let parity = name.parse::<Code>().unwrap().parity().clone();
        parity.row(parity.rows() - 1).to_vec()
    };
    assert_eq!(last_row("tamo-barg-3-4"), [41, 160, 158, 192, 33, 247]);
    assert_eq!(last_row("tamo-barg-3-5"), [97, 148, 153, 76, 12, 76, 212, 181]);
}

#[test]
fn names_ignore_case_and_errors_name_the_cause() {
    assert_eq!(" RS-6-3 ".parse::<Code>().unwrap().to_string(), "rs-6-3");
    for name in [
        "",
        "rs",
        "rs-6",
        "rs-6-3-1",
        "6-3-rs",
        "rs--6-3",
        "rs-6-x",
        "raid5",
        "rs-99999999999999999999-1",
    ] {
        assert_eq!(name.parse::<Code>(), Err(CodeError::Unknown(name.into())));
    }
    let impossible = [
        ("rs-0-3", "at least one"),
        ("rs-6-0", "at least one"),
        ("rs-60-5", "at most 64"),
        ("tamo-barg-1-4", "at least 2"),
        ("tamo-barg-3-0", "at least 2"),
        ("tamo-barg-3-6", "power of two"),
        ("tamo-barg-17-4", "at most 64"),
        ("tamo-barg-65535-32768", "at most 64"),
        ("lrc-5-2-2", "equally"),
        ("cauchy-7-2-3", "2 to the power W"),
        ("cauchy-4-2-40", "2 to 16"),
        ("blaum-roth-4-8", "prime"),
        ("blaum-roth-7-6", "at most W"),
        ("blaum-roth-2-65520", "1024 symbols"),
        ("liber8tion-9", "at most 8"),
        ("rdp-9", "prime"),
        ("rdp-0", "at least one"),
    ];
    for (name, cause) in impossible {
        assert!(name.parse::<Code>().unwrap_err().to_string().contains(cause), "{name}");
    }
}

#[test]
fn xor_codes_equal_jerasures() {
    let reference: serde_json::Value = serde_json::from_str(include_str!("data/xor-codes.json")).unwrap();
    for entry in reference["codes"].as_array().unwrap() {
        let name = match entry["name"].as_str().unwrap() {
            "cauchy" => format!("cauchy-{}-{}-{}", entry["k"], entry["m"], entry["w"]),
            "blaum-roth" => format!("blaum-roth-{}-{}", entry["k"], entry["w"]),
            other => format!("{other}-{}", entry["k"]),
        };
        let parity = name.parse::<Code>().unwrap().parity().clone();
        let rows: Vec<String> = (0..parity.rows())
            .map(|row| parity.row(row).iter().map(u8::to_string).collect())
            .collect();
        assert_eq!(serde_json::json!(rows), entry["rows"], "{name}");
    }
}
