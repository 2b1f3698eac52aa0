//! Objects: what S3 stores under a key.

use std::collections::BTreeMap;

use reweave_types::{BlobId, BucketId, UploadId};
use serde::{Deserialize, Serialize};

use super::{blob::Garbage, time::Time};
use crate::{Batch, Found, record::record};

pub type Tags = BTreeMap<String, String>;

/// What a client says about an object.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub content_type: Option<String>,
    pub content_encoding: Option<String>,
    pub content_disposition: Option<String>,
    pub content_language: Option<String>,
    pub cache_control: Option<String>,
    pub expires: Option<String>,
    pub metadata: BTreeMap<String, String>,
    pub tags: Tags,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checksum {
    pub algorithm: Algorithm,
    /// It covers the checksums of the parts, not the object's bytes.
    pub composite: bool,
    pub value: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    Blob(BlobId),
    Parts {
        manifest: UploadId,
        count: u16,
        /// The offset in the object at which each page of the manifest ends.
        page_ends: Vec<u64>,
    },
}

/// Version 1 of an object's record. [`StoredObject`](super::StoredObject) reads either version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub size: u64,
    /// The MD5 of its bytes, or of its parts' MD5s.
    pub md5: [u8; 16],
    pub modified: Time,
    pub checksum: Option<Checksum>,
    pub attributes: Attributes,
    pub content: Content,
}
record!(Object, (BucketId, String));

impl Found<Object> {
    /// What S3 calls its key.
    pub fn name(&self) -> &str {
        let (_bucket, name) = &self.key;
        name
    }
}

impl Object {
    /// Makes its content [`Garbage`], in the commit that deletes or replaces it. An empty blob has no records.
    pub fn remains(&self) -> Batch {
        match self.content {
            Content::Blob(_) if self.size == 0 => Batch::default(),
            Content::Blob(blob) => Batch::default().discard(Garbage::Blob(blob)),
            Content::Parts { manifest, .. } => Batch::default().discard(Garbage::Manifest(manifest)),
        }
    }
}
