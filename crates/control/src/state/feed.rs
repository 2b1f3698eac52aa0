//! Whether the catalogue's feed may be followed.

use reweave_catalog::{Catalog, CatalogError, records::Format};

/// Not in the first format, since following PostgreSQL changes how the first release commits to it.
pub(crate) async fn may_follow(catalog: &Catalog) -> Result<bool, CatalogError> {
    Ok(catalog.has_feed() && catalog.format().await? != Some(Format::V1))
}
