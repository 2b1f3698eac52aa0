//! The dot product, written once for every vector width.
//!
//! Everything here is inlined into a `#[target_feature]` entry point. Closures would not inherit those features, so
//! there are none around vector operations.

use std::ops::Range;

use crate::{kernel::Job, scalar::Byte, vector::Vector};

/// Outputs that are computed in one pass over the inputs. With two vectors each, their sums fit 16 registers.
const GROUP: usize = 4;

/// Bytes of each buffer that all groups finish before moving on, so that later groups find the inputs in cache.
const TILE: usize = 4096;

/// # Safety
/// The processor has `V`'s instruction set, and the job has the shape that [`Job`] describes.
#[inline(always)]
pub(crate) unsafe fn dot<V: Vector>(job: Job<'_, '_>) {
    let Job {
        matrix,
        inputs,
        outputs,
        accumulate,
    } = job;
    let len = outputs[0].len();
    if !accumulate && !inputs.is_empty() && matrix.iter().all(|&factor| factor <= 1) {
        // SAFETY: passed on from the caller.
        return unsafe { xor::<V>(matrix, inputs, outputs) };
    }
    let tile = if outputs.len() > GROUP { TILE } else { len.max(1) };
    for start in (0..len).step_by(tile) {
        let span = start..len.min(start + tile);
        for (group, outputs) in outputs.chunks_mut(GROUP).enumerate() {
            let matrix = &matrix[group * GROUP * inputs.len()..];
            let job = Job {
                matrix,
                inputs,
                outputs,
                accumulate,
            };
            // SAFETY: passed on from the caller; the span lies within every buffer.
            unsafe {
                match job.outputs.len() {
                    1 => rows::<V, 1, 4>(job, span.clone()),
                    2 => rows::<V, 2, 4>(job, span.clone()),
                    3 => rows::<V, 3, 2>(job, span.clone()),
                    _ => rows::<V, GROUP, 2>(job, span.clone()),
                }
            }
        }
    }
}

/// The dot product for a matrix of zeros and ones: each output adds up just its own inputs, with no multiplication.
#[inline(always)]
unsafe fn xor<V: Vector>(matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    let select = |row: &[u8]| {
        inputs
            .iter()
            .zip(row)
            .filter(|&(_, &bit)| bit == 1)
            .map(|(&input, _)| input)
            .collect()
    };
    let selected: Vec<Vec<&[u8]>> = matrix.chunks(inputs.len()).map(select).collect();
    let ones = vec![1; inputs.len()];
    let len = outputs[0].len();
    for start in (0..len).step_by(TILE) {
        for (inputs, outputs) in selected.iter().zip(outputs.chunks_mut(1)) {
            let job = Job {
                matrix: &ones[..inputs.len()],
                inputs,
                outputs,
                accumulate: false,
            };
            // SAFETY: passed on from the caller; the job has one row, and the span lies within every buffer.
            unsafe { rows::<Unit<V>, 1, 4>(job, start..len.min(start + TILE)) }
        }
    }
}

/// A vector whose factors are all known to be 1.
#[derive(Clone, Copy)]
struct Unit<V>(V);

// The trait's methods are unsafe as a whole, for the reasons that it gives.
#[allow(unsafe_op_in_unsafe_fn)]
impl<V: Vector> Vector for Unit<V> {
    const BYTES: usize = V::BYTES;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(V::zero())
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(V::load(from))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        self.0.store(to);
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        Self(self.0.add(other.0))
    }

    #[inline(always)]
    unsafe fn mul(self, _: u8) -> Self {
        self
    }
}

/// Covers `span` of `N` outputs with steps of `UNROLL` vectors, then of one, then of one byte.
#[inline(always)]
unsafe fn rows<V: Vector, const N: usize, const UNROLL: usize>(job: Job<'_, '_>, span: Range<usize>) {
    let outputs: [*mut u8; N] = std::array::from_fn(|row| job.outputs[row].as_mut_ptr());
    // SAFETY: passed on from the caller.
    unsafe {
        let at = sweep::<V, N, UNROLL>(&job, outputs, span.start, span.end);
        let at = sweep::<V, N, 1>(&job, outputs, at, span.end);
        sweep::<Byte, N, 1>(&job, outputs, at, span.end);
    }
}

/// Takes as many whole steps as fit before `end`, and returns where it stopped.
#[inline(always)]
#[allow(clippy::needless_range_loop)]
unsafe fn sweep<V: Vector, const N: usize, const UNROLL: usize>(
    job: &Job<'_, '_>,
    outputs: [*mut u8; N],
    mut at: usize,
    end: usize,
) -> usize {
    let matrix = job.matrix;
    let inputs = job.inputs;
    let accumulate = job.accumulate;
    while end - at >= UNROLL * V::BYTES {
        // SAFETY: the step ends at or before `end`, which is within every buffer, and the matrix has N whole rows.
        unsafe {
            let mut sums = [[V::zero(); UNROLL]; N];
            if accumulate {
                for row in 0..N {
                    for lane in 0..UNROLL {
                        sums[row][lane] = V::load(outputs[row].add(at + lane * V::BYTES));
                    }
                }
            }
            for (column, input) in inputs.iter().enumerate() {
                // A whole group's tables do not fit beside its sums, so there each serves all lanes before the next is loaded.
                for step in 0..N * UNROLL {
                    let (row, lane) = if N == GROUP {
                        (step / UNROLL, step % UNROLL)
                    } else {
                        (step % N, step / N)
                    };
                    let value = V::load(input.as_ptr().add(at + lane * V::BYTES));
                    let factor = *matrix.get_unchecked(row * inputs.len() + column);
                    sums[row][lane] = sums[row][lane].add(value.mul(factor));
                }
            }
            for row in 0..N {
                for lane in 0..UNROLL {
                    sums[row][lane].store(outputs[row].add(at + lane * V::BYTES));
                }
            }
        }
        at += UNROLL * V::BYTES;
    }
    at
}
