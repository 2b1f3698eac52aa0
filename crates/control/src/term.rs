//! A coordinator's term of office, under which it commits.

use reweave_catalog::{Batch, Catalog, Revision, records::Leader};

use crate::error::ControlError;

/// Each commit requires the `Leader` record to be the one that this coordinator wrote. So once another coordinator
/// has taken over, none succeeds, however long it was on its way.
#[derive(Clone)]
pub(crate) struct Term {
    catalog: Catalog,
    /// The revision at which this coordinator took over.
    revision: Revision,
}

impl Term {
    pub(crate) async fn take_over(catalog: Catalog) -> Result<Self, ControlError> {
        let committed = catalog.commit(Batch::default().put(&(), &Leader)).await?;
        let revision = committed.ok_or(ControlError::Deposed)?;
        Ok(Self { catalog, revision })
    }

    /// For reading. A commit that is made on it directly is not held to the term.
    pub(crate) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub(crate) async fn still_leading(&self) -> Result<(), ControlError> {
        match self.catalog.get::<Leader>(&()).await? {
            Some(leader) if leader.revision == self.revision => Ok(()),
            _ => Err(ControlError::Deposed),
        }
    }

    /// `None` if one of the batch's checks fails, and [`ControlError::Deposed`] if another coordinator has taken over.
    pub(crate) async fn commit(&self, batch: Batch) -> Result<Option<Revision>, ControlError> {
        let batch = batch.expect::<Leader>(&(), Some(self.revision));
        let committed = self.catalog.commit(batch).await?;
        if committed.is_none() {
            self.still_leading().await?;
        }
        Ok(committed)
    }
}
