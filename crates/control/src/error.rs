//! Why a request, or a piece of background work, failed.

use reweave_catalog::CatalogError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum ControlError {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error("another coordinator has taken over this cluster")]
    Deposed,
    /// The request is wrong, and nothing was changed.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
}

impl ControlError {
    /// Whether other work would fail for the same cause.
    pub(crate) fn stops_everything(&self) -> bool {
        matches!(self, Self::Deposed | Self::Catalog(CatalogError::Unavailable(_)))
    }

    /// Whether the catalogue takes nothing but deletes.
    pub(crate) fn is_full(&self) -> bool {
        matches!(self, Self::Catalog(error) if error.is_full())
    }
}
