//! Erasure codes, each a generator matrix over GF(2^8).
//!
//! A chunk is `w` symbols. [`Code::recipe`] is the one answer to "can these chunks rebuild those, and with which
//! coefficients?". Nothing here does I/O.

mod code;
mod family;
mod matrix;
mod set;
mod tamo_barg;
mod xor;

pub use code::{Code, Recipe, Symbol};
pub use family::CodeError;
pub use matrix::Matrix;
pub use set::ChunkSet;
