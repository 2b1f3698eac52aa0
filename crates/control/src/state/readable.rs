//! Reads records for work that one damaged record must not stop.

use std::future::ready;

use futures::{Stream, StreamExt, TryStreamExt};
use reweave_catalog::{Catalog, CatalogError, Found, Record, Span};

pub(crate) fn readable<T>(
    records: impl Stream<Item = Result<T, CatalogError>> + Unpin,
) -> impl Stream<Item = Result<T, CatalogError>> + Unpin {
    records.filter(|record| ready(!matches!(record, Err(CatalogError::Unreadable(_)))))
}

/// For a small table.
pub(crate) async fn all_readable<R: Record>(catalog: &Catalog) -> Result<Vec<Found<R>>, CatalogError> {
    readable(catalog.scan::<R>(Span::all::<R>().narrow()))
        .try_collect()
        .await
}
