//! Which parity equations rebuild a chunk of an XOR code from the fewest symbols (SA-RSR, by Zhang and others).

mod exact;
mod local;
mod problem;

use std::{
    cmp,
    collections::HashMap,
    str::FromStr,
    sync::{LazyLock, Mutex, PoisonError},
};

use reweave_codes::{Code, Symbol};

use problem::{Problem, Solution};

/// Rows that branch and bound may look at for `auto`, and when it is asked for by name.
const AUTO_BUDGET: u64 = 20_000_000;
const EXACT_BUDGET: u64 = 2_000_000_000;
const MAX_SYMBOLS: usize = 64;
const MAX_ROWS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
        let parsed = rows
            .iter()
            .enumerate()
            .map(|(number, row)| parse_row(number, row.trim(), k * w));
        Ok(Self {
            w,
            rows: parsed.collect::<Result<_, _>>()?,
        })
    }

    /// `None` unless it is an XOR code.
    pub fn of(code: &Code) -> Option<Self> {
        if code.symbols() <= 1 {
            return None;
        }
        let parity = code.parity();
        let bits = |row: usize| parity.row(row).iter().map(|&weight| weight == 1).collect();
        Some(Self {
            w: code.symbols(),
            rows: (0..parity.rows()).map(bits).collect(),
        })
    }

    /// How to rebuild the chunk `lost`. The same arguments give the same choice.
    pub fn choose(&self, lost: usize, search: Search, seed: u64) -> Result<Chosen, String> {
        let w = self.w;
        let k = self.rows[0].len() / w;
        let m = self.rows.len() / w;
        if lost >= k + m {
            return Err(format!(
                "there is no chunk {lost}; the code has chunks 0 to {}",
                k + m - 1
            ));
        }

        let Solution { mut rows, proven } = match lost.checked_sub(k) {
            // A parity chunk is in no equations but its own.
            Some(parity) => Solution {
                rows: (parity * w..(parity + 1) * w).collect(),
                proven: true,
            },
            None => self.search(lost, search, seed)?,
        };
        rows.sort_unstable();

        // Symbols are numbered through the data chunks and then the parity chunks.
        let data = (0..k * w).filter(|&column| rows.iter().any(|&row| self.rows[row][column]));
        let parity = rows.iter().map(|row| k * w + row);
        let symbols = data.chain(parity).map(|number| Symbol {
            chunk: number / w,
            part: number % w,
        });
        Ok(Chosen {
            reads: symbols.filter(|symbol| symbol.chunk != lost).collect(),
            equations: rows,
            proven,
        })
    }

    fn search(&self, lost: usize, search: Search, seed: u64) -> Result<Solution, String> {
        let w = self.w;
        let problem = Problem::new(&self.rows, w, lost);
        let first = problem.complete(0..self.rows.len()).ok_or_else(|| {
            format!("the matrix cannot rebuild chunk {lost}: its rows do not determine all {w} symbols")
        })?;

        match search {
            Search::Conventional => Ok(Solution::unproven(first)),
            Search::Climb => Ok(Solution::unproven(local::climb(&problem, first))),
            Search::Anneal => Ok(Solution::unproven(local::anneal(&problem, first, seed))),
            Search::Auto => {
                let annealed = local::anneal(&problem, first.clone(), seed);
                let climbed = local::climb(&problem, first);
                let start = cmp::min_by_key(annealed, climbed, |rows| problem.cost(rows));
                Ok(exact::improve(&problem, start, AUTO_BUDGET))
            }
            Search::Exact => {
                let start = local::anneal(&problem, first, seed);
                let solution = exact::improve(&problem, start, EXACT_BUDGET);
                if !solution.proven {
                    return Err("the code is too large for an exact search; use auto or anneal".into());
                }
                Ok(solution)
            }
        }
    }
}

fn parse_row(number: usize, row: &str, columns: usize) -> Result<Vec<bool>, String> {
    if row.bytes().any(|digit| digit != b'0' && digit != b'1') {
        return Err(format!("row {number} holds something other than 0 and 1"));
    }
    if row.len() != columns {
        return Err(format!(
            "the matrix is ragged: row {number} has {} columns, but k·w is {columns}",
            row.len()
        ));
    }
    Ok(row.bytes().map(|digit| digit == b'1').collect())
}

/// What to read to rebuild one chunk when all others are readable. Each answer is kept.
pub(crate) fn fewest(code: &Code, lost: usize, search: Search) -> Option<Vec<Symbol>> {
    #[derive(PartialEq, Eq, Hash)]
    struct Question {
        code: String,
        lost: usize,
        search: Search,
    }
    type Cache = HashMap<Question, Option<Vec<Symbol>>>;
    static CACHE: LazyLock<Mutex<Cache>> = LazyLock::new(Mutex::default);
    let cache = || CACHE.lock().unwrap_or_else(PoisonError::into_inner);

    let question = Question {
        code: code.to_string(),
        lost,
        search,
    };
    if let Some(answer) = cache().get(&question) {
        return answer.clone();
    }
    // With no lock held, so that a search holds up nobody else.
    let chosen = BitMatrix::of(code).and_then(|matrix| matrix.choose(lost, search, 0).ok());
    cache()
        .entry(question)
        .or_insert(chosen.map(|chosen| chosen.reads))
        .clone()
}
