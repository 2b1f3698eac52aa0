//! Finds a version by its id, in whichever slot it is.

use reweave_types::BucketId;

use super::moves::signpost_key;
use crate::{
    Catalog, CatalogError, Found, Read,
    records::{ObjectKey, Signpost, Slot, StoredObject, VersionId},
};

/// Each look sees one moment, and needs another only if it meets a signpost that is new to it.
const MAX_LOOKS: usize = 8;

/// It may be a delete marker.
pub async fn find_version(
    catalog: &Catalog,
    bucket: BucketId,
    name: &str,
    id: &VersionId,
) -> Result<Option<Found<StoredObject>>, CatalogError> {
    let key = ObjectKey::current(bucket, name);
    let mut rank = id.likely_rank();
    for _ in 0..MAX_LOOKS {
        let slots = [Slot::Current, Slot::Marker, Slot::Past(rank)];
        let mut reads = Vec::from(slots.map(|slot| Read::record::<StoredObject>(&key.at(slot))));
        reads.push(Read::record::<Signpost>(&signpost_key(&key, id)));
        let mut answers = catalog.read(&reads).await?;

        for _ in slots {
            let found = answers.record::<StoredObject>()?;
            if let Some(version) = found.filter(|found| found.version.id() == *id) {
                return Ok(Some(version));
            }
        }
        match answers.record::<Signpost>()? {
            Some(signpost) if signpost.0 != rank => rank = signpost.0,
            _ => return Ok(None),
        }
    }
    Err(CatalogError::Unavailable("a version kept being replaced".into()))
}
