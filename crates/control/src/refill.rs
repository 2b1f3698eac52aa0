//! Fills a catalogue with an earlier state, for a restore or a recovery, or with another's, for a move.
//!
//! The cluster's record goes in last. So a filling that is cut short is not taken for a cluster, and can be run again.

use futures::{StreamExt, TryStreamExt, stream};
use reweave_catalog::{
    Batch, Catalog, CatalogError, Entry, Found, MAX_BATCH, Record, Revision, Span, Table,
    records::{
        Arrival, Cluster, Filling, Hold, Kept, LastBackup, Leader, ManualBackup, Move, NextStripe, Origin, Stripe,
        Timeline, Waiting,
    },
};
use reweave_types::StripeId;

use crate::{error::ControlError, term::Claim};

/// Stripes that were made after the state are still on the volumes. In the first format a stripe has only its number,
/// so numbering jumps by a random multiple of this.
pub(crate) const STRIPE_GAP: u64 = 1 << 32;
/// A batch of this many bytes, and one more entry, is within every backend's limit.
const BATCH_BYTES: usize = 256 << 10;
/// Commits that are under way together share a sync.
const CALLS: usize = 32;
const PAGE: usize = 4000;

/// A key and its value, or `None` to delete it.
pub(crate) type Write = (Vec<u8>, Option<Vec<u8>>);

pub(crate) struct Refill {
    catalog: Catalog,
    /// Of the `Filling` record.
    revision: Revision,
    cluster: Option<Write>,
}

impl Refill {
    /// Empties the catalogue, since what an unfinished filling left could mark this one's blobs as garbage. `cluster`
    /// is the revision of the cluster's record when the caller saw that nothing of worth is there.
    pub(crate) async fn begin(catalog: &Catalog, cluster: Option<Revision>) -> Result<Self, ControlError> {
        Self::begin_if(catalog, cluster, Batch::default()).await
    }

    /// The same, under more conditions.
    pub(crate) async fn begin_if(
        catalog: &Catalog,
        cluster: Option<Revision>,
        conditions: Batch,
    ) -> Result<Self, ControlError> {
        let batch = conditions
            .expect::<Cluster>(&(), cluster)
            .delete::<Cluster>(&())
            .delete::<Leader>(&())
            .put(&(), &Filling);
        let refill = Self {
            catalog: catalog.clone(),
            revision: catalog.commit(batch).await?.ok_or_else(overtaken)?,
            cluster: None,
        };

        let mut pages = catalog.pages(Span::everything(), PAGE);
        while let Some(page) = pages.try_next().await? {
            let keys = page.into_iter().map(|entry| entry.key);
            let leftovers = keys.filter(|key| !is_of::<Filling>(key) && !is_of::<Waiting>(key));
            refill.commit_all(leftovers.map(|key| (key, None))).await?;
        }
        Ok(refill)
    }

    /// Applies writes to different keys, in any order.
    pub(crate) async fn write(&mut self, writes: impl IntoIterator<Item = Write>) -> Result<(), ControlError> {
        let mut wanted = Vec::new();
        for (key, value) in writes {
            if key == [Table::Cluster as u8] {
                self.cluster = value.map(|value| (key, Some(value)));
            } else if !is_of_its_catalog(&key) {
                wanted.push((key, value));
            }
        }
        self.commit_all(wanted).await
    }

    /// The record that is held back until the end.
    pub(crate) fn cluster(&self) -> Result<Cluster, ControlError> {
        let entry = Entry {
            key: vec![Table::Cluster as u8],
            value: self.cluster_value()?,
            revision: Revision(0),
        };
        Ok(Found::<Cluster>::try_from(entry)?.record)
    }

    pub(crate) fn cluster_value(&self) -> Result<Vec<u8>, ControlError> {
        let value = self.cluster.clone().and_then(|(_, value)| value);
        value.ok_or_else(|| ControlError::Invalid("that state holds no cluster".into()))
    }

    /// Makes the catalogue a cluster.
    pub(crate) async fn finish(self, origin: Origin, hold: Option<Hold>) -> Result<(), ControlError> {
        let mut stripes = self.catalog.scan::<Stripe>(Span::all::<Stripe>());
        while let Some(stripe) = stripes.next().await {
            match stripe {
                Err(CatalogError::Unreadable(_)) => {}
                stripe => self.spare_later_rows(&stripe?).await?,
            }
        }

        let counter = self.catalog.get::<NextStripe>(&()).await?;
        let StripeId(next) = counter.map_or(StripeId(0), |counter| counter.record.0);
        let gap = STRIPE_GAP * (1 + reweave_types::random::<u64>() % (1 << 18));
        let mut last = Batch::default()
            .put(&(), &NextStripe(StripeId(next.saturating_add(gap))))
            .put(&(), &origin)
            .delete::<Filling>(&());
        if let Some(hold) = hold {
            last = last.put(&(), &hold);
        }
        last.writes.extend(self.cluster.clone());
        self.commit(last).await
    }

    /// The files of a stripe that was open may hold later rows, which a newer state names.
    async fn spare_later_rows(&self, stripe: &Found<Stripe>) -> Result<(), ControlError> {
        let mut batch = Batch::default();
        if stripe.writer.is_some() {
            for file in stripe.files(stripe.key) {
                batch = batch.put(&file, &Kept);
            }
        }
        // The record of an empty stripe would have it deleted.
        if stripe.blocks == 0 {
            batch = batch.delete::<Stripe>(&stripe.key);
        }
        if batch.writes.is_empty() {
            return Ok(());
        }
        self.commit(batch).await
    }

    async fn commit_all(&self, writes: impl IntoIterator<Item = Write>) -> Result<(), ControlError> {
        let bytes = |(key, value): &Write| key.len() + value.as_ref().map_or(0, Vec::len);
        let batches = pack(writes, bytes).into_iter().map(|writes| Batch {
            checks: Vec::new(),
            writes,
        });
        let batches = stream::iter(batches).map(Ok);
        batches.try_for_each_concurrent(CALLS, |batch| self.commit(batch)).await
    }

    pub(crate) async fn commit(&self, batch: Batch) -> Result<(), ControlError> {
        let batch = batch.expect::<Filling>(&(), Some(self.revision));
        self.catalog.commit(batch).await?.ok_or_else(overtaken)?;
        Ok(())
    }
}

fn overtaken() -> ControlError {
    ControlError::Invalid("another restore, recovery or coordinator has changed the catalogue meanwhile".into())
}

pub(crate) fn is_of<R: Record>(key: &[u8]) -> bool {
    key.first() == Some(&(R::TABLE as u8)) && (R::SECTION.is_none() || Span::all::<R>().contains(key))
}

/// Whether the record speaks of the catalogue that it was in, and so means nothing in another.
fn is_of_its_catalog(key: &[u8]) -> bool {
    is_of::<Leader>(key)
        || is_of::<Claim>(key)
        || is_of::<LastBackup>(key)
        || is_of::<ManualBackup>(key)
        || is_of::<Timeline>(key)
        || is_of::<Origin>(key)
        || is_of::<Filling>(key)
        || is_of::<Waiting>(key)
        || is_of::<Move>(key)
        || is_of::<Arrival>(key)
}

/// Groups of items, in order, each of which fits a batch.
pub(crate) fn pack<T>(items: impl IntoIterator<Item = T>, bytes_of: impl Fn(&T) -> usize) -> Vec<Vec<T>> {
    let mut groups = Vec::<Vec<T>>::new();
    let mut group_bytes = 0;
    for item in items {
        let bytes = bytes_of(&item);
        match groups.last_mut() {
            Some(group) if group_bytes + bytes <= BATCH_BYTES && group.len() < MAX_BATCH => {
                group.push(item);
                group_bytes += bytes;
            }
            _ => {
                groups.push(vec![item]);
                group_bytes = bytes;
            }
        }
    }
    groups
}
