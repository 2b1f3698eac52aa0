//! What the searches share: the parity rows as bits, and what a choice of them costs.

/// A parity row as a search sees it.
pub(super) struct Equation {
    /// A bit for each lost symbol that it covers.
    pub(super) lost: u64,
    /// A bit for each other data symbol that it needs.
    pub(super) needs: Vec<u64>,
}

/// The choice of `w` equations that determine the `w` symbols of a lost data chunk.
pub(super) struct Problem {
    pub(super) w: usize,
    pub(super) equations: Vec<Equation>,
}

pub(super) struct Solution {
    pub(super) rows: Vec<usize>,
    /// No other choice of rows reads fewer symbols.
    pub(super) proven: bool,
}

impl Solution {
    pub(super) fn unproven(rows: Vec<usize>) -> Self {
        Self { rows, proven: false }
    }
}

impl Problem {
    pub(super) fn new(rows: &[Vec<bool>], w: usize, lost: usize) -> Self {
        let columns = lost * w..(lost + 1) * w;
        let equation = |row: &Vec<bool>| {
            let others = [&row[..columns.start], &row[columns.end..]].concat();
            Equation {
                lost: pack(&row[columns.clone()]),
                needs: others.chunks(64).map(pack).collect(),
            }
        };
        Self {
            w,
            equations: rows.iter().map(equation).collect(),
        }
    }

    /// The length of each equation's `needs`.
    pub(super) fn words(&self) -> usize {
        self.equations[0].needs.len()
    }

    /// The first of `rows` that together determine the lost chunk.
    pub(super) fn complete(&self, rows: impl IntoIterator<Item = usize>) -> Option<Vec<usize>> {
        let mut basis = Basis::default();
        let mut chosen = Vec::new();
        for row in rows {
            if basis.push(self.equations[row].lost) {
                chosen.push(row);
            }
            if chosen.len() == self.w {
                return Some(chosen);
            }
        }
        None
    }

    /// The symbols that `w` rows read, if they determine the lost chunk.
    pub(super) fn cost(&self, rows: &[usize]) -> Option<usize> {
        let mut basis = Basis(Vec::with_capacity(self.w));
        let independent = rows.iter().all(|&row| basis.push(self.equations[row].lost));
        if !independent {
            return None;
        }
        let union = |word: usize| rows.iter().fold(0, |bits, &row| bits | self.equations[row].needs[word]);
        let data_symbols: usize = (0..self.words()).map(|word| union(word).count_ones() as usize).sum();
        Some(self.w + data_symbols)
    }
}

/// Up to 64 bits as a word, the first of them lowest.
fn pack(bits: &[bool]) -> u64 {
    bits.iter().rev().fold(0, |word, &bit| word << 1 | u64::from(bit))
}

/// Independent combinations of lost symbols, each with a highest bit that the earlier ones lack.
#[derive(Default)]
pub(super) struct Basis(Vec<u64>);

impl Basis {
    /// False, with no change, if `vector` follows from the others.
    pub(super) fn push(&mut self, vector: u64) -> bool {
        let reduced = self.0.iter().fold(vector, |rest, &known| rest.min(rest ^ known));
        if reduced == 0 {
            return false;
        }
        self.0.push(reduced);
        true
    }

    pub(super) fn pop(&mut self) {
        self.0.pop();
    }
}
