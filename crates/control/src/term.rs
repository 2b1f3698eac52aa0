//! A coordinator's term of office, under which it commits.

use std::sync::{Arc, OnceLock};

use reweave_catalog::{
    Batch, Catalog, Group, Record, Revision, Ride, Table,
    records::{Bookmark, Cluster, Leader},
};
use reweave_types::random;
use serde::{Deserialize, Serialize};

use crate::error::ControlError;

/// Each commit requires the `Leader` record to be the one that this coordinator wrote. So once another coordinator
/// has taken over, none succeeds, however long it was on its way.
///
/// A catalogue may be too full to take that record. The coordinator then deletes it, which ends the last term just
/// as well, and requires it to be absent. It claims the record as soon as the catalogue takes puts again. Until then
/// it cannot tell whether another has started in the same way.
#[derive(Clone)]
pub(crate) struct Term {
    catalog: Catalog,
    /// The revision at which this coordinator wrote the record, once it knows that it has.
    revision: Arc<OnceLock<Revision>>,
    /// Of the cluster's record at the start. A filling writes that anew, which ends a term that is not yet claimed.
    cluster: Option<Revision>,
    claim: Claim,
}

/// Written with a late `Leader` record. It tells a coordinator whose answer was lost that the record is its own.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Claim(u64);

impl Record for Claim {
    const TABLE: Table = Table::Cluster;
    const SECTION: Option<&str> = Some("claim");
    type Key = ();
}

impl Term {
    pub(crate) async fn take_over(catalog: Catalog) -> Result<Self, ControlError> {
        let mut cluster = None;
        let revision = match catalog.commit(Batch::default().put(&(), &Leader)).await {
            Err(error) if error.is_full() => {
                cluster = revision_of::<Cluster>(&catalog).await?;
                catalog.commit(Batch::default().delete::<Leader>(&())).await?;
                OnceLock::new()
            }
            committed => OnceLock::from(committed?.ok_or(ControlError::Deposed)?),
        };
        Ok(Self {
            catalog,
            revision: Arc::new(revision),
            cluster,
            claim: Claim(random()),
        })
    }

    /// For reading. A commit that is made on it directly is not held to the term.
    pub(crate) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Until it is, [`Term::still_leading`] may be true of two coordinators, so no file may be deleted.
    pub(crate) fn is_claimed(&self) -> bool {
        self.revision.get().is_some()
    }

    pub(crate) async fn still_leading(&self) -> Result<(), ControlError> {
        let is_leading = match self.revision.get() {
            Some(&own) => revision_of::<Leader>(&self.catalog).await? == Some(own),
            None => self.leads_unclaimed().await?,
        };
        if is_leading { Ok(()) } else { Err(ControlError::Deposed) }
    }

    /// For a store that the catalogue has left. Of all that were coordinators there, only the last may go on.
    pub(crate) async fn was_last_in(&self, store: &Catalog) -> Result<(), ControlError> {
        let is_last = revision_of::<Leader>(store).await? == self.revision.get().copied();
        if is_last { Ok(()) } else { Err(ControlError::Deposed) }
    }

    /// Notes a claim of its own that has gone through.
    async fn leads_unclaimed(&self) -> Result<bool, ControlError> {
        // Read first, since this coordinator may itself rewrite it after a claim.
        let cluster = revision_of::<Cluster>(&self.catalog).await?;
        let Some(leader) = revision_of::<Leader>(&self.catalog).await? else {
            return Ok(cluster == self.cluster);
        };
        let claim = self.catalog.get::<Claim>(&()).await?;
        let is_own = claim.is_some_and(|claim| claim.record == self.claim && claim.revision == leader);
        Ok(is_own && *self.revision.get_or_init(|| leader) == leader)
    }

    /// Of two coordinators that started while the catalogue was full, the first to get here stays.
    pub(crate) async fn claim_if_possible(&self) -> Result<(), ControlError> {
        if self.is_claimed() {
            return Ok(());
        }
        let claim = Batch::default().put(&(), &Leader).put(&(), &self.claim);
        match self.catalog.commit(self.unclaimed(claim)).await {
            Err(error) if error.is_full() => Ok(()),
            Err(error) => Err(error.into()),
            Ok(_) => self.still_leading().await,
        }
    }

    fn unclaimed(&self, batch: Batch) -> Batch {
        batch.expect::<Leader>(&(), None).expect::<Cluster>(&(), self.cluster)
    }

    /// `None` if one of the batch's checks fails, and [`ControlError::Deposed`] if another coordinator has taken over.
    pub(crate) async fn commit(&self, batch: Batch) -> Result<Option<Revision>, ControlError> {
        if batch.has_puts() {
            self.claim_if_possible().await?;
        }
        if !self.is_claimed() {
            let committed = self.commit_fenced(self.unclaimed(batch.clone())).await?;
            // Otherwise this coordinator's own claim may be what has failed it.
            if committed.is_some() || !self.is_claimed() {
                return Ok(committed);
            }
        }
        let own = self.revision.get().copied();
        self.commit_fenced(batch.expect::<Leader>(&(), own)).await
    }

    /// A commit that is later than all that have been read so far.
    pub(crate) async fn bookmark(&self, mark: Bookmark) -> Result<Revision, ControlError> {
        let committed = self.commit(Batch::default().put(&(), &mark)).await?;
        committed.ok_or(ControlError::Deposed)
    }

    /// For a group that puts something. True if any of its riders committed.
    pub(crate) async fn commit_group(&self, mut group: Group) -> Result<bool, ControlError> {
        self.claim_if_possible().await?;
        group.lead = match self.revision.get() {
            Some(&own) => group.lead.expect::<Leader>(&(), Some(own)),
            None => self.unclaimed(group.lead),
        };
        match self.catalog.commit_group(group).await? {
            Some(commit) => Ok(commit.rides.contains(&Ride::Committed)),
            None => self.still_leading().await.map(|()| false),
        }
    }

    async fn commit_fenced(&self, batch: Batch) -> Result<Option<Revision>, ControlError> {
        let committed = self.catalog.commit(batch).await?;
        if committed.is_none() {
            self.still_leading().await?;
        }
        Ok(committed)
    }
}

async fn revision_of<R: Record<Key = ()>>(catalog: &Catalog) -> Result<Option<Revision>, ControlError> {
    Ok(catalog.get::<R>(&()).await?.map(|found| found.revision))
}
