//! A code, and how any of its symbols follow from others.

use std::{cell::Cell, fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{
    family::{CodeError, Definition, define},
    matrix::Matrix,
    set::ChunkSet,
};

/// A systematic linear code. It is cheap to clone, and is stored as its name.
#[derive(Clone)]
pub struct Code(Arc<Definition>);

/// One of the equal parts of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Symbol {
    pub chunk: usize,
    pub part: usize,
}

/// How to compute wanted symbols: row `i` of the matrix weighs `reads` into the `i`-th of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recipe {
    pub reads: Vec<Symbol>,
    pub matrix: Matrix,
}

impl Code {
    pub fn data_chunks(&self) -> usize {
        self.0.parity.columns() / self.0.symbols
    }

    pub fn parity_chunks(&self) -> usize {
        self.0.parity.rows() / self.0.symbols
    }

    pub fn chunks(&self) -> usize {
        self.data_chunks() + self.parity_chunks()
    }

    /// Symbols in each chunk.
    pub fn symbols(&self) -> usize {
        self.0.symbols
    }

    /// Any this many chunks may be lost.
    pub fn tolerance(&self) -> usize {
        self.0.tolerance
    }

    /// How many groups of data chunks have a parity chunk of their own. Those come first among the parity chunks.
    pub fn local_groups(&self) -> usize {
        self.0.local_groups
    }

    /// The sets of chunks that each belong in one failure domain, where any one follows from the rest of its set. They
    /// are of one size and cover the stripe. Only `tamo-barg` has any.
    pub fn domain_groups(&self) -> &[ChunkSet] {
        &self.0.domain_groups
    }

    /// A row for each parity symbol, and a column for each data symbol.
    pub fn parity(&self) -> &Matrix {
        &self.0.parity
    }

    /// Whether all chunks are alike: any `data_chunks` of them rebuild the rest, and no fewer rebuild anything.
    pub fn is_mds(&self) -> bool {
        self.tolerance() == self.parity_chunks()
    }

    pub fn all(&self) -> ChunkSet {
        (0..self.chunks()).collect()
    }

    /// The symbols of `chunks`, in order.
    pub fn symbols_of(&self, chunks: impl IntoIterator<Item = usize>) -> Vec<Symbol> {
        chunks
            .into_iter()
            .flat_map(|chunk| (0..self.symbols()).map(move |part| Symbol { chunk, part }))
            .collect()
    }

    /// Computes every parity symbol from every data symbol.
    ///
    /// # Panics
    /// If the buffers differ in length, or there is not one for each symbol.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        self.0.parity.apply(data, parity);
    }

    /// How `have` rebuilds `want`, if it can. Symbols early in `have` are preferred, and only those needed are read.
    pub fn recipe(&self, have: &[Symbol], want: &[Symbol]) -> Option<Recipe> {
        // Each symbol is a column of weights on the data. Reduction expresses later columns by earlier ones.
        let symbols: Vec<Symbol> = have.iter().chain(want).copied().collect();
        let system = Matrix::from_fn(self.0.parity.columns(), symbols.len(), |row, at| {
            self.weight(symbols[at], row)
        });
        let (solved, pivots) = system.reduce();
        let wants_more_than_it_has = pivots.last().is_some_and(|&column| column >= have.len());
        if wants_more_than_it_has {
            return None;
        }

        let weights = |row: usize| &solved.row(row)[have.len()..];
        let used: Vec<usize> = (0..pivots.len())
            .filter(|&row| weights(row).iter().any(|&weight| weight != 0))
            .collect();
        Some(Recipe {
            reads: used.iter().map(|&row| have[pivots[row]]).collect(),
            matrix: Matrix::from_fn(want.len(), used.len(), |wanted, read| weights(used[read])[wanted]),
        })
    }

    /// Whether [`Code::recipe`] would find a way from the chunks `have` to the chunks `want`.
    pub fn can_rebuild(&self, have: ChunkSet, want: ChunkSet) -> bool {
        if (want - have).is_empty() || have.len() + self.tolerance() >= self.chunks() {
            return true;
        }
        if self.is_mds() {
            return false;
        }
        let have = self.symbols_of(have.iter());
        let want = self.symbols_of(want.iter());
        self.recipe(&have, &want).is_some()
    }

    /// Whether a stripe without `lost` still holds all its data.
    pub fn survives(&self, lost: ChunkSet) -> bool {
        lost.len() <= self.parity_chunks() && self.can_rebuild(self.all() - lost, lost)
    }

    /// How much of the data symbol with the number `data` is in `symbol`.
    fn weight(&self, symbol: Symbol, data: usize) -> u8 {
        let row = symbol.chunk * self.symbols() + symbol.part;
        match row.checked_sub(self.0.parity.columns()) {
            Some(parity) => self.0.parity.row(parity)[data],
            None => u8::from(row == data),
        }
    }
}

impl FromStr for Code {
    type Err = CodeError;

    fn from_str(name: &str) -> Result<Self, CodeError> {
        define(name).map(|definition| Code(Arc::new(definition)))
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.name)
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for Code {
    fn eq(&self, other: &Self) -> bool {
        self.0.name == other.0.name
    }
}

impl Eq for Code {}

impl Serialize for Code {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0.name)
    }
}

impl<'de> Deserialize<'de> for Code {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Records come in long runs that name one code, and building it costs a matrix inversion.
        thread_local!(static LAST: Cell<Option<Code>> = const { Cell::new(None) });
        let name = String::deserialize(deserializer)?;
        let code = match LAST.take() {
            Some(last) if last.0.name == name => last,
            _ => name.parse().map_err(de::Error::custom)?,
        };
        LAST.set(Some(code.clone()));
        Ok(code)
    }
}
