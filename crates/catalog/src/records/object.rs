use std::{collections::BTreeMap, time::SystemTime};

use reweave_types::{BlobId, BucketId, UploadId};
use serde::{Deserialize, Serialize};

use super::{Garbage, record};
use crate::{Batch, Found};

/// Milliseconds since 1970. It is shown to users and ages objects; nothing is ordered by it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub u64);

impl Time {
    pub fn now() -> Self {
        Self(
            SystemTime::UNIX_EPOCH
                .elapsed()
                .map_or(0, |since| since.as_millis() as u64),
        )
    }
}

pub type Tags = BTreeMap<String, String>;

/// Keyed by the bucket's name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    pub id: BucketId,
    pub created: Time,
    /// The access key that made it through S3, which has owner rights, or empty.
    pub creator: String,
    /// The Kubernetes namespace that it belongs to, or empty.
    pub namespace: String,
    pub region: String,
    pub tags: Tags,
    pub cors: Vec<CorsRule>,
    pub lifecycle: Vec<LifecycleRule>,
}
record!(Bucket, String);

impl Bucket {
    pub fn new(creator: String, namespace: String, region: String) -> Self {
        let (id, created) = (BucketId::random(), Time::now());
        Self {
            id,
            created,
            creator,
            namespace,
            region,
            tags: Tags::new(),
            cors: Vec::new(),
            lifecycle: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CorsRule {
    pub id: Option<String>,
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    pub headers: Vec<String>,
    pub expose: Vec<String>,
    pub max_age_seconds: Option<i32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LifecycleRule {
    pub id: String,
    pub enabled: bool,
    pub prefix: String,
    /// The prefix was given outside a filter, as older clients do, and is shown that way again.
    pub bare_prefix: bool,
    pub tags: Tags,
    pub larger_than: Option<u64>,
    pub smaller_than: Option<u64>,
    pub expiry: Option<Expiry>,
    pub abort_uploads_after_days: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    AfterDays(u32),
    At(Time),
}

impl LifecycleRule {
    /// As in S3, a number of days runs to the next midnight, UTC.
    fn after(days: u32, since: Time) -> Time {
        const DAY: u64 = 86_400_000;
        Time((since.0 / DAY + u64::from(days) + 1) * DAY)
    }

    /// When this rule expires `object`, if ever.
    pub fn expires(&self, key: &str, object: &Object) -> Option<Time> {
        let matches = self.enabled
            && key.starts_with(&self.prefix)
            && self
                .tags
                .iter()
                .all(|(name, value)| object.attributes.tags.get(name) == Some(value))
            && self.larger_than.is_none_or(|size| object.size > size)
            && self.smaller_than.is_none_or(|size| object.size < size);
        self.expiry.filter(|_| matches).map(|expiry| match expiry {
            Expiry::AfterDays(days) => Self::after(days, object.modified),
            Expiry::At(time) => time,
        })
    }

    /// When this rule aborts `upload`, if ever.
    pub fn aborts(&self, key: &str, upload: &Upload) -> Option<Time> {
        let days = self
            .abort_uploads_after_days
            .filter(|_| self.enabled && key.starts_with(&self.prefix))?;
        Some(Self::after(days, upload.started))
    }
}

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

/// The current version of an object. Its key's text is terminated, so that a version can follow it.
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
    /// What is left over once the object is deleted or replaced. An empty blob has no records.
    pub fn remains(&self) -> Batch {
        match self.content {
            Content::Blob(_) if self.size == 0 => Batch::default(),
            Content::Blob(blob) => Batch::default().discard(Garbage::Blob(blob)),
            Content::Parts { manifest, .. } => Batch::default().discard(Garbage::Manifest(manifest)),
        }
    }
}

/// A multipart upload in progress.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upload {
    pub started: Time,
    pub attributes: Attributes,
    /// The checksum that the object will have, with no value yet.
    pub checksum: Option<Checksum>,
}
record!(Upload, (BucketId, String, UploadId));

impl Found<Upload> {
    /// What S3 calls the key of the object that it will make.
    pub fn name(&self) -> &str {
        let (_bucket, name, _id) = &self.key;
        name
    }

    pub fn id(&self) -> UploadId {
        let (_bucket, _name, id) = &self.key;
        *id
    }

    /// Ends the upload, and discards all of its parts but those numbered in `kept`.
    pub fn end(&self, kept: Vec<u16>) -> Batch {
        let upload = self.id();
        Batch::default()
            .remove(self)
            .delete::<PartsChanged>(&upload)
            .discard(Garbage::Parts { upload, kept })
    }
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
}
