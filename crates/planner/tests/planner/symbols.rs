//! The searches for few symbols, against an exhaustive search made elsewhere.

use reweave_codes::Code;
use reweave_planner::{BitMatrix, Search};

#[test]
fn auto_finds_the_fewest_and_annealing_comes_close() {
    let reference: serde_json::Value =
        serde_json::from_str(include_str!("../../../codes/tests/data/xor-codes.json")).unwrap();
    let mut ratios = Vec::new();
    for entry in reference["codes"].as_array().unwrap() {
        let [k, m, w] = ["k", "m", "w"].map(|name| entry[name].as_u64().unwrap() as usize);
        let rows: Vec<String> = serde_json::from_value(entry["rows"].clone()).unwrap();
        let matrix = BitMatrix::parse(k, m, w, &rows).unwrap();
        for (lost, fewest) in entry["fewest"].as_array().unwrap().iter().enumerate() {
            let [auto, annealed] = [Search::Auto, Search::Anneal].map(|search| matrix.choose(lost, search, 0).unwrap());
            assert!(
                auto.proven && *fewest == auto.reads.len(),
                "{k}-{m}-{w} without {lost}: {auto:?}"
            );
            ratios.push(annealed.reads.len() as f64 / auto.reads.len() as f64);
        }
    }
    assert!(ratios.iter().sum::<f64>() <= 1.04 * ratios.len() as f64);
}

#[test]
fn every_searchs_symbols_determine_the_lost_chunk() {
    for name in ["cauchy-4-3-7", "blaum-roth-6-6", "liber8tion-4", "rdp-7"] {
        let code: Code = name.parse().unwrap();
        let searches = [Search::Exact, Search::Anneal, Search::Climb, Search::Conventional];
        for (lost, search) in itertools::iproduct!(0..code.chunks(), searches) {
            let chosen = BitMatrix::of(&code).unwrap().choose(lost, search, 1).unwrap();
            assert!(chosen.reads.iter().all(|symbol| symbol.chunk != lost));
            assert!(
                code.recipe(&chosen.reads, &code.symbols_of([lost])).is_some(),
                "{name} without {lost} by {search:?}"
            );
        }
    }
}

#[test]
fn bad_matrices_say_what_is_wrong() {
    let cases: [(usize, &[&str], &str); 5] = [
        (2, &["1010", "010"], "ragged"),
        (2, &["1010"], "1 rows"),
        (2, &["1010", "01x1"], "0 and 1"),
        (usize::MAX, &[], "too large"),
        (2, &["1010", "1001"], "cannot rebuild"),
    ];
    for (k, rows, cause) in cases {
        let rows: Vec<String> = rows.iter().map(ToString::to_string).collect();
        let chosen = BitMatrix::parse(k, 1, 2, &rows).and_then(|matrix| matrix.choose(0, Search::Auto, 0));
        assert!(chosen.unwrap_err().contains(cause), "{cause}");
    }
}
