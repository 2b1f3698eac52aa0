//! Gives one target to libFuzzer. `fuzz/run` builds and runs this.
#![no_main]
#![allow(clippy::unwrap_used)]

mod rig;
mod target;
mod targets;

use std::{collections::BTreeSet, env, fs, path::Path, sync::LazyLock};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use target::Target;

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("REWEAVE_FUZZ_TARGET").expect("REWEAVE_FUZZ_TARGET names the target");
    let found = targets::ALL.iter().find(|target| target.name == name);
    found.unwrap_or_else(|| panic!("there is no target {name:?}"))
});

/// Most numbers that we parse are postcard's varints, which changes to single bytes seldom take to their limits.
const LIMITS: [u64; 3] = [0, u32::MAX as u64, u64::MAX];
/// How far into a seed each varint is tried at each limit.
const SWEPT_BYTES: usize = 160;

/// Takes the bytes at `start` for a varint, and puts `number` in their place.
fn with_varint(input: &[u8], start: usize, number: u64) -> Vec<u8> {
    let (before, rest) = input.split_at(start);
    let continued = rest.iter().take_while(|&&byte| byte >= 0x80).count();
    let after = rest.get(continued + 1..).unwrap_or_default();
    [before, &postcard::to_stdvec(&number).unwrap(), after].concat()
}

fn first_inputs() -> BTreeSet<Vec<u8>> {
    let mut inputs: BTreeSet<_> = TARGET.kept_inputs().into_iter().map(|(_name, input)| input).collect();
    for seed in (TARGET.seeds)() {
        let is_binary = |&at: &usize| !seed[at].is_ascii_graphic();
        for start in (0..seed.len().min(SWEPT_BYTES)).filter(is_binary) {
            inputs.extend(LIMITS.map(|limit| with_varint(&seed, start, limit)));
        }
        inputs.insert(seed);
    }
    inputs
}

/// libFuzzer takes them from a directory, one from each file.
fn write_first_inputs() {
    let Some(directory) = env::var_os("REWEAVE_FUZZ_INPUTS") else {
        return;
    };
    for (number, input) in first_inputs().into_iter().enumerate() {
        fs::write(Path::new(&directory).join(format!("first-{number}")), input).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: write_first_inputs(), |input: &[u8]| {
    TARGET.check(input);
});

libfuzzer_sys::fuzz_mutator!(|buffer: &mut [u8], len: usize, most: usize, seed: u32| {
    let mut rng = SmallRng::seed_from_u64(seed.into());
    if len == 0 || rng.random_ratio(3, 4) {
        return libfuzzer_sys::fuzzer_mutate(buffer, len, most);
    }
    let limit = LIMITS[rng.random_range(0..LIMITS.len())];
    let mut input = with_varint(&buffer[..len], rng.random_range(0..len), limit);
    input.truncate(most);
    buffer[..input.len()].copy_from_slice(&input);
    input.len()
});
