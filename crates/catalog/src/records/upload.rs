//! Multipart uploads, their parts, and the manifests of the objects that they make.

use reweave_types::{BlobId, BucketId, UploadId};
use serde::{Deserialize, Serialize};

use super::{
    blob::Garbage,
    object::{Attributes, Checksum},
    time::Time,
};
use crate::{Batch, Found, record::record};

/// Version 1 of a multipart upload in progress. [`StoredUpload`](super::StoredUpload) reads either version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upload {
    pub started: Time,
    pub attributes: Attributes,
    /// The checksum that the object will have, with no value yet.
    pub checksum: Option<Checksum>,
}
record!(Upload, (BucketId, String, UploadId));

impl Found<Upload> {
    /// Ends the upload, and discards all of its parts but those numbered in `kept`.
    pub fn end(&self, kept: Vec<u16>) -> Batch {
        let (_bucket, _name, id) = &self.key;
        Batch::default().remove(self).and(leavings(*id, kept))
    }
}

/// What goes with the record of an upload that ends.
pub(super) fn leavings(upload: UploadId, kept: Vec<u16>) -> Batch {
    Batch::default()
        .delete::<PartsChanged>(&upload)
        .discard(Garbage::Parts { upload, kept })
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub number: u16,
    pub blob: BlobId,
    pub size: u64,
    pub md5: [u8; 16],
    pub modified: Time,
    pub checksum: Option<Checksum>,
}
record!(Part, (UploadId, u16));

impl Found<Part> {
    pub fn upload(&self) -> UploadId {
        let (upload, _number) = self.key;
        upload
    }
}

/// Written with every part, so that completing an upload can require that no part has changed since it read them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartsChanged;
record!(PartsChanged, UploadId);

/// One page of the parts of a finished object, keyed by its upload and the page's number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub parts: Vec<Part>,
}
record!(Manifest, (UploadId, u16));

impl Manifest {
    pub const PARTS: usize = 250;

    /// Each of its parts' blobs, once.
    pub fn blobs(&self) -> Vec<BlobId> {
        let mut blobs: Vec<BlobId> = self.parts.iter().map(|part| part.blob).collect();
        blobs.dedup();
        blobs
    }
}
