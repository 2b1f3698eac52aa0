//! Why a call failed, told apart by what the caller can do next.

use std::fmt::Display;

/// The set of variants is released, so a full store is an unavailable one whose cause starts with this.
const FULL: &str = "full: ";

#[derive(Clone, Debug, thiserror::Error)]
pub enum CatalogError {
    /// Try again. A commit that fails like this may have happened all the same.
    #[error("the catalogue is {}{}", if .0.starts_with(FULL) { "" } else { "unavailable: " }, .0)]
    Unavailable(String),
    /// Nothing changed, and trying again will not help.
    #[error("the catalogue refused: {0}")]
    Refused(String),
    #[error("a catalogue record cannot be read: {0}")]
    Unreadable(String),
}

impl CatalogError {
    /// The store takes no commit that puts anything, but may take those that only delete.
    pub fn full(cause: impl Display) -> Self {
        Self::Unavailable(format!("{FULL}{cause}"))
    }

    pub fn is_full(&self) -> bool {
        matches!(self, Self::Unavailable(cause) if cause.starts_with(FULL))
    }
}
