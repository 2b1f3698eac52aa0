//! Why a key cannot be had, or bytes cannot be opened. No message holds any part of a key.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// Somebody must give it, or put it back.
    #[error("{0}")]
    Missing(String),
    /// It may work later.
    #[error("{0}")]
    Unavailable(String),
    #[error("the key is not the one that the object was encrypted with")]
    Wrong,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the object's encrypted bytes are not those that were stored")]
pub struct Tampered;
