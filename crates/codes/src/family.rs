//! The names of codes, and the parity rows that each name stands for.

use reed_solomon_erasure::galois_8::ReedSolomon;
use reweave_types::MAX_CHUNKS;

use crate::{Matrix, xor};

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum CodeError {
    #[error(
        "unknown code {0:?}; write rs-K-M, such as rs-6-3, or lrc-K-L-G, cauchy-K-M-W, blaum-roth-K-W, liber8tion-K or rdp-P"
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
}

pub(crate) fn define(text: &str) -> Result<Definition, CodeError> {
    let unknown = || CodeError::Unknown(text.into());
    let lower = text.trim().to_ascii_lowercase();
    let (words, numbers): (Vec<&str>, Vec<&str>) = lower
        .split('-')
        .partition(|part| !part.bytes().all(|b| b.is_ascii_digit()));
    let numbers: Vec<usize> = numbers
        .iter()
        .map(|number| number.parse::<u16>().map(usize::from))
        .collect::<Result<_, _>>()
        .map_err(|_| unknown())?;
    let family = words.join("-");
    let name = numbers
        .iter()
        .fold(family.clone(), |name, number| format!("{name}-{number}"));
    if name != lower {
        return Err(unknown());
    }
    let xor =
        |k, m, w, parity: &dyn Fn() -> Result<Matrix, String>| check_size(k, m).and_then(|()| Ok((w, parity()?, m, 0)));
    let built = match (family.as_str(), numbers.as_slice()) {
        ("rs", &[k, m]) => reed_solomon(k, m).map(|parity| (1, parity, m, 0)),
        ("lrc", &[k, l, g]) => locally_repairable(k, l, g).map(|parity| (1, parity, g + 1, l)),
        ("cauchy", &[k, m, w]) => xor(k, m, w, &|| xor::cauchy(k, m, w)),
        ("blaum-roth", &[k, w]) => xor(k, 2, w, &|| xor::blaum_roth(k, w)),
        ("liber8tion", &[k]) => xor(k, 2, 8, &|| xor::liber8tion(k)),
        ("rdp", &[p]) => xor(p.saturating_sub(1), 2, p.saturating_sub(1), &|| xor::rdp(p)),
        _ => return Err(unknown()),
    };
    match built {
        Ok((symbols, parity, tolerance, local_groups)) => Ok(Definition {
            name,
            symbols,
            parity,
            tolerance,
            local_groups,
        }),
        Err(reason) => Err(CodeError::Impossible { name, reason }),
    }
}

/// A pyramid code: Reed-Solomon with g + 1 parities, the first of which is split among l groups of data chunks. The
/// local parities add up to it again, so any g + 1 chunks may be lost.
fn locally_repairable(k: usize, l: usize, g: usize) -> Result<Matrix, String> {
    if l == 0 || g == 0 || !k.is_multiple_of(l) {
        return Err("it needs a global parity chunk, and L local groups that share the K data chunks equally".into());
    }
    let whole = check_size(k, l + g).and_then(|()| reed_solomon(k, g + 1))?;
    let weight = |row: usize, data: usize| match row.checked_sub(l) {
        Some(global) => whole.row(1 + global)[data],
        None => whole.row(0)[data] * u8::from(data / (k / l) == row),
    };
    Ok(Matrix::from_fn(l + g, k, weight))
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
    check_size(k, m)?;
    let mut shards: Vec<Vec<u8>> = (0..k + m)
        .map(|row| (0..k).map(|column| u8::from(row == column)).collect())
        .collect();
    ReedSolomon::new(k, m)
        .and_then(|code| code.encode(&mut shards))
        .map_err(|error| format!("{error:?}"))?;
    Ok(Matrix::from_fn(m, k, |row, column| shards[k + row][column]))
}
