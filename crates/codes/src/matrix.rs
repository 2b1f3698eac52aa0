//! Matrices over GF(2^8): row reduction, and their product with buffers of bytes.

use reed_solomon_erasure::galois_8::{div, mul};
use reweave_gf::Kernel;
use serde::{Deserialize, Serialize};

/// A matrix over GF(2^8).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(u16, u16, Vec<u8>)", into = "(u16, u16, Vec<u8>)")]
pub struct Matrix {
    rows: usize,
    columns: usize,
    cells: Vec<u8>,
}

impl Matrix {
    pub fn from_fn(rows: usize, columns: usize, mut cell: impl FnMut(usize, usize) -> u8) -> Self {
        Self {
            rows,
            columns,
            cells: (0..rows * columns).map(|at| cell(at / columns, at % columns)).collect(),
        }
    }

    pub fn identity(size: usize) -> Self {
        Self::from_fn(size, size, |row, column| u8::from(row == column))
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn row(&self, row: usize) -> &[u8] {
        &self.cells[row * self.columns..][..self.columns]
    }

    pub fn is_identity(&self) -> bool {
        *self == Self::identity(self.rows)
    }

    pub fn select_columns(&self, columns: &[usize]) -> Self {
        Self::from_fn(self.rows, columns.len(), |row, column| self.row(row)[columns[column]])
    }

    /// The columns of all `parts`, which have `rows` rows each, side by side.
    pub fn beside(rows: usize, parts: &[Matrix]) -> Self {
        let cells: Vec<u8> = (0..rows)
            .flat_map(|row| parts.iter().flat_map(move |part| part.row(row)))
            .copied()
            .collect();
        Self {
            rows,
            columns: parts.iter().map(Matrix::columns).sum(),
            cells,
        }
    }

    /// Splits the matrix into `left * right`, where `right` has as few rows as can be. If no row can be saved,
    /// `right` is the identity.
    pub fn factor(&self) -> (Matrix, Matrix) {
        let (right, pivots) = self.clone().reduce();
        (self.select_columns(&pivots), right)
    }

    /// The non-zero rows of the reduced row echelon form, and each one's leading column.
    pub(crate) fn reduce(mut self) -> (Matrix, Vec<usize>) {
        let columns = self.columns;
        let mut pivots = Vec::new();
        for column in 0..columns {
            let rank = pivots.len();
            let Some(found) = (rank..self.rows).find(|&row| self.row(row)[column] != 0) else {
                continue;
            };
            let scale = div(1, self.row(found)[column]);
            let pivot: Vec<u8> = self.row(found).iter().map(|&cell| mul(cell, scale)).collect();

            // The pivot and the row at `rank` change places, and the column is cleared in all other rows.
            self.cells
                .copy_within(rank * columns..(rank + 1) * columns, found * columns);
            for row in self.cells.chunks_exact_mut(columns).filter(|row| row[column] != 0) {
                Kernel::best().mul_add(row[column], &pivot, row);
            }
            self.cells[rank * columns..][..columns].copy_from_slice(&pivot);
            pivots.push(column);
        }
        self.rows = pivots.len();
        self.cells.truncate(self.rows * columns);
        (self, pivots)
    }

    /// Sets each output to its row's weighted sum of the inputs.
    ///
    /// # Panics
    /// If the buffers differ in length, or their numbers are not the matrix's columns and rows.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        Kernel::best().dot(&self.cells, inputs, outputs);
    }
}

impl TryFrom<(u16, u16, Vec<u8>)> for Matrix {
    type Error = &'static str;

    fn try_from((rows, columns, cells): (u16, u16, Vec<u8>)) -> Result<Self, Self::Error> {
        let rows = usize::from(rows);
        let columns = usize::from(columns);
        if cells.len() == rows * columns {
            Ok(Self { rows, columns, cells })
        } else {
            Err("ragged matrix")
        }
    }
}

impl From<Matrix> for (u16, u16, Vec<u8>) {
    fn from(matrix: Matrix) -> Self {
        (matrix.rows as u16, matrix.columns as u16, matrix.cells)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

    use super::*;

    #[test]
    fn factors_multiply_back_and_are_narrow() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for _ in 0..500 {
            let rows = rng.random_range(1..7);
            let columns = rng.random_range(1..7);
            let top = [1, 255][rng.random_range(0..2)];
            let matrix = Matrix::from_fn(rows, columns, |_, _| rng.random_range(0..=top));
            let (left, right) = matrix.factor();
            let product = Matrix::from_fn(rows, columns, |row, column| {
                (0..right.rows()).fold(0, |sum, inner| {
                    sum ^ mul(left.row(row)[inner], right.row(inner)[column])
                })
            });
            assert_eq!(product, matrix);
            assert!(right.rows() <= rows.min(columns));
            assert_eq!(right.rows() == columns, right.is_identity());
        }
    }
}
