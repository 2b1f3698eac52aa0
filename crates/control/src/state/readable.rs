//! Reads a small table for work that one damaged record must not stop.

use futures::StreamExt;
use reweave_catalog::{Catalog, CatalogError, Found, Record, Span};

pub(crate) async fn readable<R: Record>(catalog: &Catalog) -> Result<Vec<Found<R>>, CatalogError> {
    let all = catalog.scan::<R>(Span::all::<R>().narrow()).collect::<Vec<_>>().await;
    let is_kept = |found: &Result<_, _>| !matches!(found, Err(CatalogError::Unreadable(_)));
    all.into_iter().filter(is_kept).collect()
}
