//! Tamo and Barg, *A family of optimal locally recoverable codes*, over GF(2^8).
//!
//! A chunk is the value of a polynomial at one point. The points of a group are one coset, and a polynomial g is
//! constant on each coset. The code is spanned by x^i · g(x)^j for i < S − 1 and j < R − 1. On one coset that leaves a
//! polynomial of degree S − 2, so any S − 1 chunks of a group give its last. The whole has a degree of RS − S − 2, so
//! any S + 1 chunks may be lost.

use reed_solomon_erasure::galois_8::{exp, mul};

use crate::{matrix::Matrix, set::ChunkSet};

/// It generates the field's multiplicative group, which has `UNITS` elements.
const GENERATOR: u8 = 2;
const UNITS: usize = 255;

/// The chunks of each of `count` groups of `size`. All but the last have data chunks and one parity chunk.
pub(crate) fn groups(count: usize, size: usize) -> Vec<ChunkSet> {
    let data = (count - 1) * (size - 1);
    let mut groups = Vec::with_capacity(count);
    for group in 0..count - 1 {
        let own_data = group * (size - 1)..(group + 1) * (size - 1);
        groups.push(own_data.chain([data + group]).collect());
    }
    groups.push(((count - 1) * size..count * size).collect());
    groups
}

/// Whether the field has cosets of this size.
pub(crate) fn has_cosets(size: usize) -> bool {
    size.is_power_of_two() || UNITS.is_multiple_of(size)
}

/// The parity rows for `groups`, which [`groups`] gave.
pub(crate) fn parity(groups: &[ChunkSet]) -> Matrix {
    let size = groups[0].len();
    let chunks = groups.len() * size;
    let data = (groups.len() - 1) * (size - 1);

    let mut points = vec![0; chunks];
    for (coset, group) in groups.iter().enumerate() {
        for (position, index) in group.iter().enumerate() {
            points[index] = point(size, coset, position);
        }
    }
    let g = |x: u8| groups[0].iter().fold(1, |product, root| mul(product, x ^ points[root]));
    let basis = |row: usize, x: u8| mul(exp(x, row % (size - 1)), exp(g(x), row / (size - 1)));

    // The data chunks come first and are independent, so reduction turns their columns into the identity.
    let generator = Matrix::from_fn(data, chunks, |row, index| basis(row, points[index]));
    let (systematic, _pivots) = generator.reduce();
    Matrix::from_fn(chunks - data, data, |parity, row| systematic.row(row)[data + parity])
}

/// An element of a coset: of an additive subgroup if `size` is a power of two, and else of a multiplicative one.
fn point(size: usize, coset: usize, position: usize) -> u8 {
    if size.is_power_of_two() {
        (coset * size + position) as u8
    } else {
        exp(GENERATOR, coset + position * (UNITS / size))
    }
}
