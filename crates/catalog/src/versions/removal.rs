//! Deletes one version for good.

use super::moves::{arrive, discard, latest_slot, leave};
use crate::{
    Batch, Catalog, CatalogError, Found,
    records::{Bypass, Locked, StoredBucket, StoredObject, Time},
};

/// A version that no lock keeps.
pub struct Removable<'a> {
    bucket: &'a StoredBucket,
    version: &'a Found<StoredObject>,
}

impl<'a> Removable<'a> {
    pub fn check(
        bucket: &'a StoredBucket,
        version: &'a Found<StoredObject>,
        now: Time,
        bypass: Bypass,
    ) -> Result<Self, Locked> {
        version.lock.check_removal(now, bypass)?;
        Ok(Self { bucket, version })
    }

    /// If it is the latest, the one under it takes its place.
    pub async fn batch(&self, catalog: &Catalog) -> Result<Batch, CatalogError> {
        let Some(heir) = self.heir(catalog).await? else {
            return Ok(discard(self.version, None));
        };
        let key = heir.key.at(latest_slot(&heir));
        let mut latest = heir.record.clone();
        latest.version.superseded = None;
        let removal = discard(self.version, Some(&key));
        Ok(removal.and(leave(&heir, None)).and(arrive(&key, &latest)))
    }

    /// The same, but `None` if that would bring an older version back.
    pub async fn batch_without_heir(&self, catalog: &Catalog) -> Result<Option<Batch>, CatalogError> {
        Ok(self.heir(catalog).await?.is_none().then(|| discard(self.version, None)))
    }

    async fn heir(&self, catalog: &Catalog) -> Result<Option<Found<StoredObject>>, CatalogError> {
        let key = &self.version.key;
        if !self.bucket.has_versions() || !key.slot.is_latest() {
            return Ok(None);
        }
        let heir = catalog.page::<StoredObject>(&key.all_past(), 1).await?.pop();
        // One that is no older shows that the version has been superseded meanwhile, so its commit will fail.
        Ok(heir.filter(|heir| heir.version.rank < self.version.version.rank))
    }
}
