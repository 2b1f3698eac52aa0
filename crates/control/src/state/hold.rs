//! The hold: while the catalogue may not be the newest state of its volumes, nothing is deleted.
//!
//! No chunk file goes, no lifecycle rule is applied, and no compaction starts unaided. Repair goes on, since it only
//! adds files.

use std::fmt;

use futures::StreamExt;
use reweave_catalog::{
    Batch, Catalog, CatalogError, Span,
    records::{Hold, Kept},
};
use serde::{Deserialize, Serialize};

use crate::{error::ControlError, term::Term};

const RECORDS_PER_COMMIT: usize = 100;

/// Why nothing is being deleted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Held {
    /// Such as "the catalogue was restored from a backup".
    pub cause: String,
    /// In milliseconds since 1970.
    pub since: u64,
}

/// The cause, and what to type.
impl fmt::Display for Held {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "nothing is deleted, because {}; if this is the state to keep, run `reweave catalog keep`",
            self.cause
        )
    }
}

/// A record that cannot be read holds as well as any other.
pub(crate) async fn read_hold(catalog: &Catalog) -> Result<Option<Held>, CatalogError> {
    let hold = match catalog.get::<Hold>(&()).await {
        Err(CatalogError::Unreadable(_)) => Some(Hold::new("the record of a hold cannot be read")),
        found => found?.map(|found| found.record),
    };
    Ok(hold.map(|Hold { cause, since }| Held { cause, since: since.0 }))
}

/// Gives up every other state of the catalogue. Returns the hold that this has ended.
///
/// The hold's record goes last, so after a crash it still holds. The commits only delete, so a full catalogue takes
/// them.
pub(crate) async fn end_hold(term: &Term) -> Result<Option<Held>, ControlError> {
    let held = read_hold(term.catalog()).await?;
    let kept = term.catalog().scan::<Kept>(Span::all::<Kept>());
    let mut pages = kept.chunks(RECORDS_PER_COMMIT);
    while let Some(page) = pages.next().await {
        let mut batch = Batch::default();
        for record in page {
            match record {
                Err(CatalogError::Unreadable(_)) => {}
                record => batch = batch.delete::<Kept>(&record?.key),
            }
        }
        term.commit(batch).await?;
    }
    if held.is_some() {
        term.commit(Batch::default().delete::<Hold>(&())).await?;
        tracing::info!("this state of the catalogue is kept, so deletes go on");
    }
    Ok(held)
}
