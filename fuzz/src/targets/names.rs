//! What people type: units, and the names of codes, methods and placements.
//!
//! What is shown must be read back the same, and a code must survive the losses that it says it does.

use std::{
    fmt::{Debug, Display},
    str::FromStr,
};

use reweave_codes::Code;
use reweave_placement::{FailureDomain, Placement};
use reweave_planner::Method;
use reweave_types::{Period, Rate, Size};

use crate::target::Target;

pub(super) const TARGET: Target = Target {
    name: "names",
    run,
    seeds,
    memory_bytes: 8 << 20,
};

/// Decoding a larger code would take most of the fuzzer's time.
const MOST_SYMBOLS: usize = 100;

fn run(input: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(input) else { return false };
    let readings = [
        reads_back_roughly(text, |Size(bytes)| bytes),
        reads_back_roughly(text, |Rate(bytes)| bytes),
        reads_back::<Period>(text).is_some(),
        reads_back::<Method>(text).is_some(),
        reads_back::<Placement>(text).is_some(),
        reads_back::<FailureDomain>(text).is_some(),
        reads_back::<Code>(text).inspect(check_tolerance).is_some(),
    ];
    readings.contains(&true)
}

fn reads_back<T: FromStr + Display + Debug + PartialEq>(text: &str) -> Option<T> {
    let value: T = text.parse().ok()?;
    assert_eq!(value.to_string().parse().ok().as_ref(), Some(&value));
    Some(value)
}

/// These are shown with one decimal, which may round the very largest up and out of range.
fn reads_back_roughly<T: FromStr + Display + Copy>(text: &str, number: fn(T) -> u64) -> bool {
    let Ok(value) = text.parse::<T>() else { return false };
    if number(value) < 1 << 62 {
        let again = value.to_string().parse().ok().map(number).unwrap();
        assert!(again.abs_diff(number(value)) <= number(value) / 19, "{value}");
    }
    true
}

fn check_tolerance(code: &Code) {
    if code.chunks() * code.symbols() <= MOST_SYMBOLS {
        let lost = code.symbols_of(0..code.tolerance());
        let left = code.symbols_of(code.tolerance()..code.chunks());
        assert!(code.recipe(&left, &lost).is_some(), "{code} does not decode");
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let units = ["64MiB", "1.5 kb", "150Mbit", "20MB/s", "1h30m"];
    let codes = [
        "rs-6-3",
        "lrc-4-2-1",
        "tamo-barg-3-4",
        "cauchy-4-3-4",
        "blaum-roth-4-6",
        "liber8tion-5",
        "rdp-5",
    ];
    let others = ["auto", "d3", "rack"];
    let all = units.into_iter().chain(codes).chain(others);
    all.map(Vec::from).collect()
}
