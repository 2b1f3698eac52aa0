//! The names of codes, and the parity rows that each name stands for.

use reed_solomon_erasure::galois_8::ReedSolomon;
use reweave_types::MAX_CHUNKS;

use crate::{matrix::Matrix, set::ChunkSet, tamo_barg, xor};

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum CodeError {
    #[error(
        "unknown code {0:?}; write rs-K-M, such as rs-6-3, or tamo-barg-R-S, lrc-K-L-G, cauchy-K-M-W, \
         blaum-roth-K-W, liber8tion-K or rdp-P"
    )]
    Unknown(String),
    #[error("there is no code {name}: {reason}")]
    Impossible { name: String, reason: String },
}

/// What a name defines.
pub(crate) struct Definition {
    pub(crate) name: String,
    /// Symbols in a chunk.
    pub(crate) symbols: usize,
    /// A row for each parity symbol, and a column for each data symbol.
    pub(crate) parity: Matrix,
    /// Any `tolerance` chunks may be lost.
    pub(crate) tolerance: usize,
    pub(crate) local_groups: usize,
    pub(crate) domain_groups: Vec<ChunkSet>,
}

pub(crate) fn define(text: &str) -> Result<Definition, CodeError> {
    let unknown = || CodeError::Unknown(text.into());
    let name = text.trim().to_ascii_lowercase();
    let Name { family, numbers } = Name::parse(&name).ok_or_else(unknown)?;

    let definition = match (family.as_str(), numbers.as_slice()) {
        ("rs", &[k, m]) => mds(&name, k, m, 1, || reed_solomon(k, m)),
        ("lrc", &[k, l, g]) => locally_repairable(&name, k, l, g),
        ("tamo-barg", &[r, s]) => one_group_a_domain(&name, r, s),
        ("cauchy", &[k, m, w]) => mds(&name, k, m, w, || xor::cauchy(k, m, w)),
        ("blaum-roth", &[k, w]) => mds(&name, k, 2, w, || xor::blaum_roth(k, w)),
        ("liber8tion", &[k]) => mds(&name, k, 2, 8, || xor::liber8tion(k)),
        ("rdp", &[p]) => mds(&name, p.saturating_sub(1), 2, p.saturating_sub(1), || xor::rdp(p)),
        _ => return Err(unknown()),
    };
    definition.map_err(|reason| CodeError::Impossible { name, reason })
}

/// The parts of a name such as `blaum-roth-4-6`.
struct Name {
    family: String,
    numbers: Vec<usize>,
}

impl Name {
    /// `None` unless it is written the one way: the words first, and no number with a leading zero.
    fn parse(name: &str) -> Option<Self> {
        let mut words = Vec::new();
        let mut numbers = Vec::new();
        for part in name.split('-') {
            if part.bytes().all(|byte| byte.is_ascii_digit()) {
                numbers.push(usize::from(part.parse::<u16>().ok()?));
            } else {
                words.push(part);
            }
        }
        let family = words.join("-");

        let mut canonical = family.clone();
        for number in &numbers {
            canonical += &format!("-{number}");
        }
        (canonical == name).then_some(Self { family, numbers })
    }
}

/// A code of `k` data chunks and `m` parity chunks, of `w` symbols each, any `m` of which may be lost.
fn mds(
    name: &str,
    k: usize,
    m: usize,
    w: usize,
    parity: impl FnOnce() -> Result<Matrix, String>,
) -> Result<Definition, String> {
    check_size(k, m)?;
    Ok(Definition {
        name: name.into(),
        symbols: w,
        parity: parity()?,
        tolerance: m,
        local_groups: 0,
        domain_groups: Vec::new(),
    })
}

/// A pyramid code: Reed-Solomon with g + 1 parities, the first of which is split among l groups of data chunks. The
/// local parities add up to it again, so any g + 1 chunks may be lost.
fn locally_repairable(name: &str, k: usize, l: usize, g: usize) -> Result<Definition, String> {
    if l == 0 || g == 0 || !k.is_multiple_of(l) {
        return Err("it needs a global parity chunk, and L local groups that share the K data chunks equally".into());
    }
    check_size(k, l + g)?;

    let whole = reed_solomon(k, g + 1)?;
    let group_size = k / l;
    let weight = |row: usize, data: usize| match row.checked_sub(l) {
        Some(global) => whole.row(1 + global)[data],
        None if data / group_size == row => whole.row(0)[data],
        None => 0,
    };
    Ok(Definition {
        name: name.into(),
        symbols: 1,
        parity: Matrix::from_fn(l + g, k, weight),
        tolerance: g + 1,
        local_groups: l,
        domain_groups: Vec::new(),
    })
}

/// Tamo and Barg's code for `r` failure domains with `s` chunks in each.
fn one_group_a_domain(name: &str, r: usize, s: usize) -> Result<Definition, String> {
    if r < 2 || s < 2 {
        return Err("it needs at least 2 failure domains, and 2 chunks in each".into());
    }
    if !tamo_barg::has_cosets(s) {
        return Err("S must be a power of two or divide 255, as 2, 3, 4, 5 and 8 do".into());
    }
    check_size((r - 1) * (s - 1), r + s - 1)?;

    let groups = tamo_barg::groups(r, s);
    Ok(Definition {
        name: name.into(),
        symbols: 1,
        parity: tamo_barg::parity(&groups),
        tolerance: s + 1,
        local_groups: r - 1,
        domain_groups: groups,
    })
}

fn check_size(data: usize, parity: usize) -> Result<(), String> {
    if data == 0 || parity == 0 {
        return Err("it needs at least one data chunk and one parity chunk".into());
    }
    if data + parity > MAX_CHUNKS {
        return Err(format!("a stripe has at most {MAX_CHUNKS} chunks"));
    }
    Ok(())
}

/// The matrix of Backblaze's and klauspost's libraries. Encoding unit vectors reads it out.
fn reed_solomon(k: usize, m: usize) -> Result<Matrix, String> {
    let mut shards: Vec<Vec<u8>> = (0..k + m)
        .map(|row| (0..k).map(|column| u8::from(row == column)).collect())
        .collect();
    ReedSolomon::new(k, m)
        .and_then(|code| code.encode(&mut shards))
        .map_err(|error| format!("{error:?}"))?;
    Ok(Matrix::from_fn(m, k, |row, column| shards[k + row][column]))
}
