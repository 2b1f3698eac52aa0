//! Times the kernels on one core beside their peers. Each line is a case, our speed in GB/s, and the peer's.

mod isal;

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use reed_solomon_erasure::galois_8::ReedSolomon;
use reweave_codes::{Code, Matrix};
use reweave_gf::Kernel;
use reweave_types::{ClusterId, StripeId};
use reweave_volume::{BLOCK, Column, PAYLOAD};

const ROUNDS: usize = 31;
const TURN: Duration = Duration::from_millis(15);

type Work<'a> = &'a mut dyn FnMut(&mut [&mut [u8]], &mut [&mut [u8]]);

/// `count` buffers that start on cache lines. The extra line between them keeps them out of one cache set.
fn buffers(arena: &mut Vec<u8>, count: usize, len: usize) -> Vec<&mut [u8]> {
    *arena = (0..(count + 1) * (len + 64))
        .map(|at| (at.wrapping_mul(0x9e37_79b9) >> 13) as u8)
        .collect();
    let start = arena.as_ptr().align_offset(64);
    arena[start..]
        .chunks_exact_mut(len + 64)
        .take(count)
        .map(|buffer| &mut buffer[..len])
        .collect()
}

fn shared<'a>(buffers: &'a [&mut [u8]]) -> Vec<&'a [u8]> {
    buffers.iter().map(|buffer| &**buffer).collect()
}

/// The two take turns on the same buffers, so that noise from the rest of the machine falls on both.
fn compare(case: &str, matrix: &Matrix, len: usize, mut rivals: [Work; 2]) {
    let mut arena = Vec::new();
    let mut all = buffers(&mut arena, matrix.columns() + matrix.rows(), len);
    let (inputs, outputs) = all.split_at_mut(matrix.columns());
    let [ours, theirs] = rivals.each_mut().map(|work| {
        for output in outputs.iter_mut() {
            output.fill(0);
        }
        work(inputs, outputs);
        outputs
            .concat()
            .chunks(BLOCK)
            .flat_map(|block| block[..PAYLOAD].to_vec())
            .collect::<Vec<_>>()
    });
    assert!(ours == theirs, "{case}: the results differ");

    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (work, rates) in rivals.iter_mut().zip(&mut rates) {
            let began = Instant::now();
            let mut bytes = 0;
            while began.elapsed() < TURN {
                work(black_box(inputs), black_box(outputs));
                bytes += inputs.len() * len;
            }
            rates.push(bytes as f64 / began.elapsed().as_secs_f64() / 1e9);
        }
    }
    let [ours, theirs] = rates.map(median);
    println!("{case}, {} KiB\t{ours}\t{theirs}", len >> 10);
}

fn median(mut rates: Vec<f64>) -> f64 {
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}

/// What a gateway does to a row.
fn encode_and_seal(code: &Code, data: &mut [&mut [u8]], parity: &mut [&mut [u8]]) {
    let column = |index| Column::new(ClusterId(1), StripeId(1), index, 0);
    for (cell, index) in data.iter_mut().zip(0..) {
        black_box(column(index).seal_data(0, cell));
    }
    code.encode(&shared(data), parity);
    for (cell, index) in parity.iter_mut().zip(data.len() as u8..) {
        black_box(column(index).seal(0, cell));
    }
}

fn isal_encoder(matrix: &Matrix) -> isal::Encoder {
    let coefficients: Vec<u8> = (0..matrix.rows()).flat_map(|row| matrix.row(row).to_vec()).collect();
    isal::Encoder::new(&coefficients, matrix.columns())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("{}", Kernel::best().name());
    for len in [32 << 10, 1 << 20] {
        for name in ["rs-6-3", "rs-10-4"] {
            let code: Code = name.parse()?;
            let matrix = code.parity();
            let peer = isal_encoder(matrix);
            let other = ReedSolomon::new(code.data_chunks(), code.parity_chunks())?;

            let ours: Work = &mut |data, parity| code.encode(&shared(data), parity);
            compare(name, matrix, len, [ours, &mut |data, parity| peer.encode(data, parity)]);

            let other: Work = &mut |data, parity| other.encode_sep(data, parity).expect("the shapes match");
            compare(&format!("{name} over reed-solomon-erasure"), matrix, len, [ours, other]);

            let peer: Work = &mut |data, parity| {
                peer.encode(data, parity);
                let blocks = data.iter().chain(&*parity).flat_map(|cell| cell.chunks(BLOCK));
                for block in blocks {
                    black_box(isal::crc(block));
                }
            };
            let ours: Work = &mut |data, parity| encode_and_seal(&code, data, parity);
            compare(&format!("{name} with checksums"), matrix, len, [ours, peer]);
        }

        let sum = Matrix::from_fn(1, 6, |_, column| 29 * column as u8 + 7);
        let encoder = isal_encoder(&sum);
        let ours: Work = &mut |inputs, output| sum.apply(&shared(inputs), output);
        let peer: Work = &mut |inputs, output| encoder.encode(inputs, output);
        compare("6-to-1 sum", &sum, len, [ours, peer]);
    }
    Ok(())
}
