//! Codes whose parity symbols are XORs of data symbols. Each function gives the parity rows, which equal Jerasure's
//! where it has the code.

use crate::matrix::Matrix;

/// Keeps a row of a stripe, and the matrices that decode it, small.
const MAX_DATA_SYMBOLS: usize = 1024;

fn require(holds: bool, reason: impl ToString) -> Result<(), String> {
    if holds { Ok(()) } else { Err(reason.to_string()) }
}

fn is_prime(number: usize) -> bool {
    number > 1 && (2..number).all(|factor| !number.is_multiple_of(factor))
}

/// `bit(parity, row, data, column)` says whether a symbol of a data chunk goes into a symbol of a parity chunk.
fn build(k: usize, m: usize, w: usize, bit: impl Fn(usize, usize, usize, usize) -> bool) -> Result<Matrix, String> {
    let small = k * w <= MAX_DATA_SYMBOLS && w <= 64;
    require(
        small,
        format_args!("a chunk may have at most 64 symbols, and the data chunks {MAX_DATA_SYMBOLS} symbols in all"),
    )?;
    Ok(Matrix::from_fn(m * w, k * w, |row, column| {
        bit(row / w, row % w, column / w, column % w).into()
    }))
}

/// Plain parity, and then a second parity chunk given by `bit(row, data, column)`.
fn raid6(k: usize, w: usize, bit: impl Fn(usize, usize, usize) -> bool) -> Result<Matrix, String> {
    build(k, 2, w, |parity, row, data, column| {
        if parity == 0 {
            row == column
        } else {
            bit(row, data, column)
        }
    })
}

/// Blaum and Roth's lowest-density code: each data chunk is rotated modulo the prime w + 1, with one more bit.
pub(crate) fn blaum_roth(k: usize, w: usize) -> Result<Matrix, String> {
    let p = w + 1;
    require(
        w >= 2 && is_prime(p),
        "W + 1 must be an odd prime, as for W = 4, 6 or 10",
    )?;
    require(k <= w, "K must be at most W")?;
    raid6(k, w, |row, data, column| match (row + 1 + data) % p {
        0 => column + 1 == data || 2 * (column + 1) % p == data,
        rotated => column + 1 == rotated,
    })
}

/// Plank's Liber8tion code. It was found by search: each data chunk has a permutation and one more bit.
pub(crate) fn liber8tion(k: usize) -> Result<Matrix, String> {
    /// For each data chunk, the column of each row's bit.
    const PERMUTATIONS: [[usize; 8]; 8] = [
        [0, 1, 2, 3, 4, 5, 6, 7],
        [7, 3, 0, 2, 6, 1, 5, 4],
        [6, 2, 4, 0, 7, 3, 1, 5],
        [2, 5, 7, 6, 0, 3, 4, 1],
        [5, 6, 1, 7, 2, 4, 3, 0],
        [1, 2, 3, 4, 5, 6, 7, 0],
        [3, 0, 6, 5, 1, 7, 4, 2],
        [4, 7, 1, 5, 3, 2, 0, 6],
    ];
    /// For each data chunk, the row and the column of its one more bit.
    const EXTRA_ROWS: [usize; 8] = [0, 4, 1, 5, 2, 7, 6, 3];
    const EXTRA_COLUMNS: [usize; 8] = [0, 7, 3, 4, 0, 2, 5, 1];

    require(k <= PERMUTATIONS.len(), "K must be at most 8")?;
    raid6(k, 8, |row, data, column| {
        let is_extra = row == EXTRA_ROWS[data] && column == EXTRA_COLUMNS[data];
        column == PERMUTATIONS[data][row] || is_extra
    })
}

/// Row-diagonal parity (Corbett and others). A diagonal also crosses the row parity, which stands for its whole row.
pub(crate) fn rdp(p: usize) -> Result<Matrix, String> {
    require(p > 2 && is_prime(p), "P must be an odd prime")?;
    raid6(p - 1, p - 1, |diagonal, data, row| {
        let on_diagonal = (row + data) % p == diagonal;
        let through_row_parity = (row + p - 1) % p == diagonal;
        on_diagonal != through_row_parity
    })
}

/// GF(2^w), with the usual primitive polynomial.
#[derive(Clone, Copy)]
struct Field {
    w: usize,
}

impl Field {
    const POLYNOMIALS: [usize; 15] = [
        0x7, 0xb, 0x13, 0x25, 0x43, 0x89, 0x11d, 0x211, 0x409, 0x805, 0x1053, 0x201b, 0x4443, 0x8003, 0x1100b,
    ];

    /// The element times 1, x, x², ...: the columns of its bit matrix.
    fn columns(self, element: usize) -> impl Iterator<Item = usize> {
        let times_x = move |&a: &usize| {
            let overflow = a >> (self.w - 1);
            Some((a << 1) ^ (overflow * Self::POLYNOMIALS[self.w - 2]))
        };
        std::iter::successors(Some(element), times_x).take(self.w)
    }

    fn mul(self, a: usize, b: usize) -> usize {
        let mut product = 0;
        for (bit, column) in self.columns(a).enumerate() {
            if b >> bit & 1 == 1 {
                product ^= column;
            }
        }
        product
    }

    /// a times b to the power 2^w - 2, which is the product of b², b⁴, ...
    fn div(self, a: usize, b: usize) -> usize {
        let mut quotient = a;
        let mut power = b;
        for _ in 1..self.w {
            power = self.mul(power, power);
            quotient = self.mul(quotient, power);
        }
        quotient
    }

    /// The ones in the element's bit matrix.
    fn ones(self, element: usize) -> u32 {
        self.columns(element).map(usize::count_ones).sum()
    }
}

/// Cauchy Reed-Solomon (Blömer and others), scaled as Plank and Xu advise so that it has few ones.
pub(crate) fn cauchy(k: usize, m: usize, w: usize) -> Result<Matrix, String> {
    require((2..=16).contains(&w), "W must be from 2 to 16")?;
    require(k + m <= 1 << w, "K + M must be at most 2 to the power W")?;
    let field = Field { w };
    let rows: Vec<Vec<usize>> = (0..m).map(|parity| cauchy_row(field, k, m, parity)).collect();
    build(k, m, w, |parity, row, data, column| {
        field
            .columns(rows[parity][data])
            .nth(column)
            .is_some_and(|bits| bits >> row & 1 == 1)
    })
}

/// The element by which each data chunk goes into one parity chunk.
fn cauchy_row(field: Field, k: usize, m: usize, parity: usize) -> Vec<usize> {
    if m == 2 && parity == 1 {
        // Under a row of ones, any distinct elements will do.
        let mut elements: Vec<usize> = (1..1 << field.w).collect();
        elements.sort_by_cached_key(|&element| field.ones(element));
        return elements[..k].to_vec();
    }

    let plain: Vec<usize> = (0..k).map(|data| field.div(m + data, parity ^ (m + data))).collect();
    let divided_by =
        |&divisor: &usize| -> Vec<usize> { plain.iter().map(|&element| field.div(element, divisor)).collect() };
    let ones = |row: &Vec<usize>| row.iter().map(|&element| field.ones(element)).sum::<u32>();
    let divisors = std::iter::once(&1).chain(&plain);
    divisors.map(divided_by).min_by_key(ones).unwrap_or_default()
}
