//! Encoding on one core, beside reed-solomon-erasure with `simd-accel`.

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use reed_solomon_erasure::galois_8::ReedSolomon;
use reweave_gf::Kernel;

const ROUNDS: usize = 15;
const TURN: Duration = Duration::from_millis(20);

/// Calls per second over one turn.
fn rate(mut work: impl FnMut()) -> f64 {
    let (began, mut calls) = (Instant::now(), 0.0);
    while began.elapsed() < TURN {
        work();
        calls += 1.0;
    }
    calls / began.elapsed().as_secs_f64()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// `count` buffers that start on cache lines. The extra line between them keeps them out of one cache set.
fn buffers(arena: &mut Vec<u8>, count: usize, len: usize) -> Vec<&mut [u8]> {
    *arena = (0..(count + 1) * (len + 64)).map(|at| (at.wrapping_mul(0x9e37_79b9) >> 13) as u8).collect();
    let start = arena.as_ptr().align_offset(64);
    arena[start..].chunks_exact_mut(len + 64).take(count).map(|buffer| &mut buffer[..len]).collect()
}

fn main() -> Result<(), reed_solomon_erasure::Error> {
    println!("{:8} {:>9} {:12} {:>10} {:>10} {:>6}", "code", "chunk", "kernel", "ours GB/s", "peer GB/s", "ratio");
    for (k, m, len) in [(6, 3, 32 << 10), (6, 3, 1 << 20), (10, 4, 32 << 10), (10, 4, 1 << 20)] {
        let peer = ReedSolomon::new(k, m)?;
        let mut units: Vec<Vec<u8>> = (0..k + m).map(|row| (0..k).map(|at| u8::from(row == at)).collect()).collect();
        peer.encode(&mut units)?;
        let matrix = units[k..].concat();
        let mut arenas = [Vec::new(), Vec::new(), Vec::new()];
        let [data, ours, theirs] = &mut arenas;
        let data: Vec<&[u8]> = buffers(data, k, len).into_iter().map(|buffer| &*buffer).collect();
        let (mut ours, mut theirs) = (buffers(ours, m, len), buffers(theirs, m, len));

        for kernel in Kernel::available() {
            // The two take turns, so that noise from the rest of the machine falls on both.
            let mut rates = (Vec::new(), Vec::new());
            for _ in 0..ROUNDS {
                rates.0.push(rate(|| kernel.dot(&matrix, black_box(&data), &mut ours)));
                rates.1.push(rate(|| peer.encode_sep(black_box(&data), &mut theirs).expect("the shapes match")));
            }
            assert!(ours == theirs, "the parity differs");
            let [ours, theirs] = [rates.0, rates.1].map(|rates| median(rates) * (k * len) as f64 / 1e9);
            let (code, name) = (format!("rs-{k}-{m}"), kernel.name());
            println!("{code:8} {:5} KiB {name:12} {ours:10.1} {theirs:10.1} {:6.2}", len >> 10, ours / theirs);
        }
    }
    Ok(())
}
