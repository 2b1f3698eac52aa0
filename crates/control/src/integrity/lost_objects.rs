//! Goes from blobs to the objects that name them, and tells which blobs nothing names.

use std::{collections::BTreeSet, sync::Arc};

use futures::TryStreamExt;
use reweave_catalog::{
    Catalog, CatalogError, Span,
    records::{Body, Garbage, Manifest, ObjectKey, Part, StoredBucket, StoredObject, StoredUpload, VersionId},
};
use reweave_types::{BlobId, UploadId};
use serde::{Deserialize, Serialize};

use crate::state::readable;

const MAX_LISTED: usize = 10_000;

/// The objects, and the unfinished multipart uploads, that cannot be read whole.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lost {
    pub count: u64,
    /// The first 10,000.
    pub objects: Vec<LostObject>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LostObject {
    pub bucket: String,
    pub key: String,
    /// Given if it is an unfinished upload.
    pub upload_id: Option<String>,
    /// Given if its bucket has versions. The key's other versions may be whole.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version_id: Option<String>,
}

impl Lost {
    fn add(&mut self, bucket: &str, key: &str, upload: Option<UploadId>, version: Option<VersionId>) {
        self.count += 1;
        if self.objects.len() < MAX_LISTED {
            self.objects.push(LostObject {
                bucket: bucket.into(),
                key: key.into(),
                upload_id: upload.map(|id| id.to_string()),
                version_id: version.map(|id| id.to_string()),
            });
        }
    }
}

/// Blobs do not name their objects, so this reads all objects' records.
pub(super) async fn objects_of(
    catalog: &Catalog,
    blobs: &BTreeSet<BlobId>,
    small: &BTreeSet<ObjectKey>,
) -> Result<Lost, CatalogError> {
    let mut manifests = BTreeSet::new();
    let mut pages = readable(catalog.scan::<Manifest>(Span::all::<Manifest>()));
    while let Some(page) = pages.try_next().await? {
        if page.parts.iter().any(|part| blobs.contains(&part.blob)) {
            let (manifest, _) = page.key;
            manifests.insert(manifest);
        }
    }

    let mut uploads = BTreeSet::new();
    let mut parts = readable(catalog.scan::<Part>(Span::all::<Part>()));
    while let Some(part) = parts.try_next().await? {
        if blobs.contains(&part.blob) {
            uploads.insert(part.upload());
        }
    }

    let mut lost = Lost::default();
    let mut buckets = readable(catalog.scan::<StoredBucket>(Span::all::<StoredBucket>()));
    while let Some(bucket) = buckets.try_next().await? {
        let mut objects = readable(catalog.scan::<StoredObject>(Span::under::<StoredObject>(&bucket.id)));
        while let Some(object) = objects.try_next().await? {
            let is_lost = match &object.body {
                Body::Blob(blob) | Body::Joined(blob, _) => blobs.contains(blob),
                Body::Parts(parts) => manifests.contains(&parts.manifest),
                Body::Inline(_) => small.contains(&object.key),
                Body::Empty | Body::Marker => false,
            };
            if is_lost {
                let version = bucket.has_versions().then(|| object.version.id());
                lost.add(&bucket.key, object.name(), None, version);
            }
        }

        let mut unfinished = readable(catalog.scan::<StoredUpload>(Span::under::<StoredUpload>(&bucket.id)));
        while let Some(upload) = unfinished.try_next().await? {
            if uploads.contains(&upload.id()) {
                lost.add(&bucket.key, upload.name(), Some(upload.id()), None);
            }
        }
    }
    Ok(lost)
}

/// The blobs that nothing names any more, and that wait out their grace.
pub(crate) async fn deleted_blobs(catalog: &Catalog) -> Result<Arc<BTreeSet<BlobId>>, CatalogError> {
    let mut blobs = BTreeSet::new();
    let mut all = readable(catalog.scan::<Garbage>(Span::all::<Garbage>()));
    while let Some(garbage) = all.try_next().await? {
        match &garbage.record {
            Garbage::Blob(blob) => {
                blobs.insert(*blob);
            }
            Garbage::Manifest(upload) => {
                let mut pages = readable(catalog.scan::<Manifest>(Span::under::<Manifest>(upload).narrow()));
                while let Some(page) = pages.try_next().await? {
                    blobs.extend(page.blobs());
                }
            }
            Garbage::Parts { upload, kept } => {
                let mut parts = readable(catalog.scan::<Part>(Span::under::<Part>(upload).narrow()));
                while let Some(part) = parts.try_next().await? {
                    if !kept.contains(&part.number) {
                        blobs.insert(part.blob);
                    }
                }
            }
        }
    }
    Ok(Arc::new(blobs))
}
