//! Why a blob cannot be written or read.

use reweave_catalog::CatalogError;
use reweave_types::StripeId;

/// A client may try again after any of these: none says that data is gone for good.
#[derive(Clone, Debug, thiserror::Error)]
pub enum DataError {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error("the bytes cannot be stored safely: {0}")]
    Unwritable(String),
    #[error("stripe {0} cannot be read: {1}")]
    Unreadable(StripeId, String),
    #[error("the object was deleted while it was being read")]
    Vanished,
    #[error("the gateway has no memory to spare")]
    Busy,
}
