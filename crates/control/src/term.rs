//! A coordinator's term of office, under which it commits.

use std::sync::Arc;

use reweave_catalog::{Batch, Catalog, Revision, records::Leader};
use tokio::sync::RwLock;

use crate::error::ControlError;

/// Each commit requires the `Leader` record to be the one that this coordinator wrote. So once another coordinator
/// has taken over, none succeeds, however long it was on its way.
///
/// A catalogue may be too full to take that record. The coordinator then deletes it, which ends the last term just
/// as well, and requires it to be absent. It claims the record as soon as the catalogue takes puts again.
#[derive(Clone)]
pub(crate) struct Term {
    catalog: Catalog,
    /// The revision at which this coordinator wrote the record, if it has.
    revision: Arc<RwLock<Option<Revision>>>,
}

impl Term {
    pub(crate) async fn take_over(catalog: Catalog) -> Result<Self, ControlError> {
        let revision = match catalog.commit(Batch::default().put(&(), &Leader)).await {
            Err(error) if error.is_full() => {
                catalog.commit(Batch::default().delete::<Leader>(&())).await?;
                None
            }
            committed => Some(committed?.ok_or(ControlError::Deposed)?),
        };
        let revision = Arc::new(RwLock::new(revision));
        Ok(Self { catalog, revision })
    }

    /// For reading. A commit that is made on it directly is not held to the term.
    pub(crate) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub(crate) async fn still_leading(&self) -> Result<(), ControlError> {
        let revision = self.revision.read().await;
        self.check_leader(*revision).await
    }

    async fn check_leader(&self, own: Option<Revision>) -> Result<(), ControlError> {
        let leader = self.catalog.get::<Leader>(&()).await?;
        if leader.map(|leader| leader.revision) == own {
            Ok(())
        } else {
            Err(ControlError::Deposed)
        }
    }

    /// Of two coordinators that started while the catalogue was full, the first to get here stays.
    async fn claim(&self) -> Result<(), ControlError> {
        if self.revision.read().await.is_some() {
            return Ok(());
        }
        let mut revision = self.revision.write().await;
        if revision.is_none() {
            let committed = self.catalog.commit(Batch::default().create(&(), &Leader)).await?;
            *revision = Some(committed.ok_or(ControlError::Deposed)?);
        }
        Ok(())
    }

    pub(crate) async fn claim_if_possible(&self) -> Result<(), ControlError> {
        match self.claim().await {
            Err(ControlError::Catalog(error)) if error.is_full() => Ok(()),
            outcome => outcome,
        }
    }

    /// `None` if one of the batch's checks fails, and [`ControlError::Deposed`] if another coordinator has taken over.
    pub(crate) async fn commit(&self, batch: Batch) -> Result<Option<Revision>, ControlError> {
        if batch.has_puts() {
            self.claim_if_possible().await?;
        }
        // Held to the end, so that this coordinator's own claim does not fail the commit.
        let revision = self.revision.read().await;
        let committed = self.catalog.commit(batch.expect::<Leader>(&(), *revision)).await?;
        if committed.is_none() {
            self.check_leader(*revision).await?;
        }
        Ok(committed)
    }
}
