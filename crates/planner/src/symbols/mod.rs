//! Which parity equations rebuild a chunk of an XOR code from the fewest symbols (SA-RSR, by Zhang and others).

mod exact;
mod local;

use std::{
    collections::HashMap,
    str::FromStr,
    sync::{LazyLock, Mutex, PoisonError},
};

use reweave_codes::{Code, Symbol};

/// Rows that branch and bound may look at for `auto`, and when it is asked for by name.
const AUTO_BUDGET: u64 = 20_000_000;
const EXACT_BUDGET: u64 = 2_000_000_000;
const MAX_SYMBOLS: usize = 64;
const MAX_ROWS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search {
    /// Exact within a fixed amount of work, and annealing beyond it.
    Auto,
    Exact,
    Anneal,
    Climb,
    Conventional,
}

impl FromStr for Search {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let all = [Self::Auto, Self::Exact, Self::Anneal, Self::Climb, Self::Conventional];
        let found = all
            .into_iter()
            .find(|search| format!("{search:?}").eq_ignore_ascii_case(text));
        found.ok_or_else(|| format!("unknown search {text:?}; use auto, exact, anneal, climb or conventional"))
    }
}

/// The parity rows of an XOR code with `w` symbols in a chunk.
#[derive(Clone, Debug)]
pub struct BitMatrix {
    w: usize,
    rows: Vec<Vec<bool>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chosen {
    /// The parity rows that are used, in order.
    pub equations: Vec<usize>,
    pub reads: Vec<Symbol>,
    /// No other choice of rows reads fewer.
    pub proven: bool,
}

/// A parity row as the search sees it: the lost symbols that it covers, and the other data symbols that it needs.
struct Equation {
    lost: u64,
    needs: Vec<u64>,
}

struct Problem {
    w: usize,
    equations: Vec<Equation>,
}

/// Independent combinations of lost symbols, each with a highest bit that the earlier ones lack.
#[derive(Default)]
struct Basis(Vec<u64>);

impl Basis {
    /// False, with no change, if `vector` follows from the others.
    fn push(&mut self, vector: u64) -> bool {
        let reduced = self.0.iter().fold(vector, |rest, &known| rest.min(rest ^ known));
        self.0.extend((reduced != 0).then_some(reduced));
        reduced != 0
    }
}

impl Problem {
    /// The first of `rows` that together determine the lost chunk.
    fn complete(&self, rows: impl IntoIterator<Item = usize>) -> Option<Vec<usize>> {
        let mut basis = Basis::default();
        let chosen: Vec<usize> = rows
            .into_iter()
            .filter(|&row| basis.push(self.equations[row].lost))
            .take(self.w)
            .collect();
        (chosen.len() == self.w).then_some(chosen)
    }

    /// The symbols that `w` rows read, if they determine the lost chunk.
    fn cost(&self, rows: &[usize]) -> Option<usize> {
        let mut basis = Basis(Vec::with_capacity(self.w));
        let union = |word: usize| rows.iter().fold(0, |bits, &row| bits | self.equations[row].needs[word]);
        let data = || {
            (0..self.equations[0].needs.len())
                .map(|word| union(word).count_ones() as usize)
                .sum::<usize>()
        };
        rows.iter()
            .all(|&row| basis.push(self.equations[row].lost))
            .then(|| self.w + data())
    }
}

impl BitMatrix {
    /// From `m * w` rows of `k * w` zeros and ones.
    pub fn parse(k: usize, m: usize, w: usize, rows: &[String]) -> Result<Self, String> {
        if [k, m, w].contains(&0) || w > MAX_SYMBOLS || k.max(m).saturating_mul(w) > MAX_ROWS {
            return Err(format!(
                "the matrix is empty or too large: w is from 1 to {MAX_SYMBOLS}, and k·w and m·w are at most {MAX_ROWS}"
            ));
        }
        if rows.len() != m * w {
            return Err(format!("the matrix has {} rows, but m·w is {}", rows.len(), m * w));
        }
        let parse = |(number, row): (usize, &String)| match row.trim() {
            row if row.bytes().any(|digit| digit != b'0' && digit != b'1') => {
                Err(format!("row {number} holds something other than 0 and 1"))
            }
            row if row.len() != k * w => Err(format!(
                "the matrix is ragged: row {number} has {} columns, but k·w is {}",
                row.len(),
                k * w
            )),
            row => Ok(row.bytes().map(|digit| digit == b'1').collect()),
        };
        Ok(Self {
            w,
            rows: rows.iter().enumerate().map(parse).collect::<Result<_, _>>()?,
        })
    }

    /// `None` unless it is an XOR code.
    pub fn of(code: &Code) -> Option<Self> {
        let rows =
            (0..code.parity().rows()).map(|row| code.parity().row(row).iter().map(|&weight| weight == 1).collect());
        (code.symbols() > 1).then(|| Self {
            w: code.symbols(),
            rows: rows.collect(),
        })
    }

    /// How to rebuild the chunk `lost`. The same arguments give the same choice.
    pub fn choose(&self, lost: usize, search: Search, seed: u64) -> Result<Chosen, String> {
        let (w, k, m) = (self.w, self.rows[0].len() / self.w, self.rows.len() / self.w);
        if lost >= k + m {
            return Err(format!(
                "there is no chunk {lost}; the code has chunks 0 to {}",
                k + m - 1
            ));
        }
        let (mut equations, proven) = match lost.checked_sub(k) {
            // A parity chunk is in no equations but its own.
            Some(parity) => ((parity * w..(parity + 1) * w).collect(), true),
            None => self.search(lost, search, seed)?,
        };
        equations.sort_unstable();
        let data = (0..k * w).filter(|&column| equations.iter().any(|&row| self.rows[row][column]));
        let reads = data.chain(equations.iter().map(|row| k * w + row)).map(|at| Symbol {
            chunk: at / w,
            part: at % w,
        });
        Ok(Chosen {
            reads: reads.filter(|symbol| symbol.chunk != lost).collect(),
            equations,
            proven,
        })
    }

    fn search(&self, lost: usize, search: Search, seed: u64) -> Result<(Vec<usize>, bool), String> {
        let (w, bits) = (self.w, |bits: &[bool]| {
            bits.iter().rev().fold(0, |word, &bit| word << 1 | u64::from(bit))
        });
        let equation = |row: &Vec<bool>| {
            let others = [&row[..lost * w], &row[(lost + 1) * w..]].concat();
            Equation {
                lost: bits(&row[lost * w..][..w]),
                needs: others.chunks(64).map(bits).collect(),
            }
        };
        let problem = Problem {
            w,
            equations: self.rows.iter().map(equation).collect(),
        };
        let first = problem.complete(0..self.rows.len()).ok_or_else(|| {
            format!("the matrix cannot rebuild chunk {lost}: its rows do not determine all {w} symbols")
        })?;
        let annealed = || local::anneal(&problem, first.clone(), seed);
        Ok(match search {
            Search::Conventional => (first, false),
            Search::Climb => (local::climb(&problem, first), false),
            Search::Anneal => (annealed(), false),
            Search::Auto => {
                let rivals = [annealed(), local::climb(&problem, first.clone())];
                exact::improve(
                    &problem,
                    rivals
                        .into_iter()
                        .min_by_key(|rows| problem.cost(rows))
                        .unwrap_or(first),
                    AUTO_BUDGET,
                )
            }
            Search::Exact => Some(exact::improve(&problem, annealed(), EXACT_BUDGET))
                .filter(|&(_, proven)| proven)
                .ok_or("the code is too large for an exact search; use auto or anneal")?,
        })
    }
}

/// What `auto` reads to rebuild one chunk when all others are readable. Each answer is searched for once.
pub(crate) fn fewest(code: &Code, lost: usize) -> Option<Vec<Symbol>> {
    type Cache = HashMap<(String, usize), Option<Vec<Symbol>>>;
    static CACHE: LazyLock<Mutex<Cache>> = LazyLock::new(Mutex::default);
    let search = || Some(BitMatrix::of(code)?.choose(lost, Search::Auto, 0).ok()?.reads);
    CACHE
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .entry((code.to_string(), lost))
        .or_insert_with(search)
        .clone()
}
