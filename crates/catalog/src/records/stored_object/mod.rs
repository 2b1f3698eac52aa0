//! An object or a delete marker as the catalogue has it, in either version of its record.

mod encoding;

use reweave_types::{BlobId, UploadId};
use serde::{Deserialize, Serialize};

use self::encoding::{Encoded, Second};
use super::{
    blob::{Extent, Garbage},
    encryption::{Encryption, Envelope},
    lock::Lock,
    object::{Attributes, Checksum},
    time::Time,
    version::Version,
};
use crate::{Batch, Found};

/// One that an [`Object`](super::Object) can express is stored as that, in version 1. Any other can be read only as this.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Second", into = "Encoded")]
#[non_exhaustive]
pub struct StoredObject {
    /// As its client sent it.
    pub size: u64,
    /// The MD5 of its bytes, or of its parts' MD5s, unless [`Envelope::hides_digests`].
    pub md5: [u8; 16],
    pub modified: Time,
    pub checksum: Option<Checksum>,
    pub attributes: Attributes,
    pub body: Body,
    pub version: Version,
    pub lock: Lock,
    pub encryption: Option<Box<Encryption>>,
    /// Its ACL is `public-read`.
    pub is_public: bool,
}

/// Where an object's bytes are. Those that no other record stands for come last: see
/// [`Rider::over_self_contained`](crate::Rider::over_self_contained).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    Blob(BlobId),
    /// Each part has a blob.
    Parts(Parts),
    /// A copy of an object in parts. It keeps their sizes and checksums, and each of them names this one blob.
    Joined(BlobId, Parts),
    /// A [`NamePage`](super::NamePage) of the extent's stripe has the object's key.
    Inline(Extent),
    Empty,
    /// It is no object, but says that its key was deleted.
    Marker,
}

/// The manifest of an object's parts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parts {
    pub manifest: UploadId,
    pub count: u16,
    /// The offset in the object at which each page of the manifest ends.
    pub page_ends: Vec<u64>,
}

impl StoredObject {
    /// Modified now, private and not encrypted, with no checksum, attributes, version or lock.
    pub fn new(size: u64, md5: [u8; 16], body: Body) -> Self {
        Self {
            size,
            md5,
            modified: Time::now(),
            checksum: None,
            attributes: Attributes::default(),
            body,
            version: Version::default(),
            lock: Lock::default(),
            encryption: None,
            is_public: false,
        }
    }

    pub fn envelope(&self) -> Option<&Envelope> {
        self.encryption.as_ref().map(|encryption| &encryption.envelope)
    }

    /// The bytes that its blobs hold.
    pub fn stored_size(&self) -> u64 {
        let of_parts = self
            .encryption
            .as_ref()
            .and_then(|encryption| encryption.page_ends.last());
        of_parts.copied().unwrap_or(self.stored_len(self.size))
    }

    /// What one of its parts takes in a blob.
    pub fn stored_len(&self, len: u64) -> u64 {
        match self.encryption {
            Some(_) => Envelope::sealed_len(len),
            None => len,
        }
    }

    pub fn is_marker(&self) -> bool {
        self.body == Body::Marker
    }

    pub fn parts(&self) -> Option<&Parts> {
        match &self.body {
            Body::Parts(parts) | Body::Joined(_, parts) => Some(parts),
            Body::Blob(_) | Body::Inline(_) | Body::Empty | Body::Marker => None,
        }
    }

    /// Whether both come from one write. Its tags may have changed since, and compaction may have moved its bytes.
    pub fn is_same_write(&self, other: &Self) -> bool {
        let may_have_moved = matches!(self.body, Body::Inline(_)) || matches!(other.body, Body::Inline(_));
        let looks_alike = (self.size, self.md5, self.modified) == (other.size, other.md5, other.modified);
        self.version.id() == other.version.id() && (self.body == other.body || (may_have_moved && looks_alike))
    }

    /// Makes its other records [`Garbage`], in the commit that deletes or replaces it. An empty blob has none.
    pub fn remains(&self) -> Batch {
        match &self.body {
            Body::Blob(blob) if self.size > 0 => Batch::default().discard(Garbage::Blob(*blob)),
            Body::Parts(parts) | Body::Joined(_, parts) => Batch::default().discard(Garbage::Manifest(parts.manifest)),
            Body::Blob(_) | Body::Inline(_) | Body::Empty | Body::Marker => Batch::default(),
        }
    }
}

impl Found<StoredObject> {
    /// What S3 calls its key.
    pub fn name(&self) -> &str {
        &self.key.name
    }
}
