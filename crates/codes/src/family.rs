//! The names of codes, and the parity rows that each name stands for.

use reed_solomon_erasure::galois_8::ReedSolomon;
use reweave_types::MAX_CHUNKS;

use crate::Matrix;

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum CodeError {
    #[error("unknown code {0:?}; write rs-K-M for K data and M parity chunks, such as rs-6-3")]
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
}

pub(crate) fn define(text: &str) -> Result<Definition, CodeError> {
    let unknown = || CodeError::Unknown(text.into());
    let lower = text.trim().to_ascii_lowercase();
    let (words, numbers): (Vec<&str>, Vec<&str>) =
        lower.split('-').partition(|part| !part.bytes().all(|b| b.is_ascii_digit()));
    let numbers: Vec<usize> = numbers
        .iter()
        .map(|number| number.parse::<u16>().map(usize::from))
        .collect::<Result<_, _>>()
        .map_err(|_| unknown())?;
    let family = words.join("-");
    let name = numbers.iter().fold(family.clone(), |name, number| format!("{name}-{number}"));
    if name != lower {
        return Err(unknown());
    }
    let built = match (family.as_str(), numbers.as_slice()) {
        ("rs", &[k, m]) => reed_solomon(k, m).map(|parity| (1, parity, m)),
        _ => return Err(unknown()),
    };
    match built {
        Ok((symbols, parity, tolerance)) => Ok(Definition { name, symbols, parity, tolerance }),
        Err(reason) => Err(CodeError::Impossible { name, reason }),
    }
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
    let mut shards: Vec<Vec<u8>> =
        (0..k + m).map(|row| (0..k).map(|column| u8::from(row == column)).collect()).collect();
    ReedSolomon::new(k, m).and_then(|code| code.encode(&mut shards)).map_err(|error| format!("{error:?}"))?;
    Ok(Matrix::from_fn(m, k, |row, column| shards[k + row][column]))
}
