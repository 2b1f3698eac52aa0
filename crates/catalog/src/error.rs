//! Why a call failed, told apart by what the caller can do next.

#[derive(Clone, Debug, thiserror::Error)]
pub enum CatalogError {
    /// Try again. A commit that fails like this may have happened all the same.
    #[error("the catalogue is unavailable: {0}")]
    Unavailable(String),
    /// Nothing changed, and trying again will not help.
    #[error("the catalogue refused: {0}")]
    Refused(String),
    #[error("a catalogue record cannot be read: {0}")]
    Unreadable(String),
}
