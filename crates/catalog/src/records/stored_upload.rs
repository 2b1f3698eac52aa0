//! A multipart upload as the catalogue has it, in either version of its record.

use std::ops::Deref;

use reweave_types::{BucketId, UploadId};
use serde::{Deserialize, Serialize};

use super::{
    encryption::Envelope,
    lock::Lock,
    upload::{Upload, leavings},
};
use crate::{Batch, Found, Record, Table, record::decode_body};

/// One that an [`Upload`] can express is stored as that, in version 1.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Second", into = "Encoded")]
#[non_exhaustive]
pub struct StoredUpload {
    pub basic: Upload,
    /// What the object is to have.
    pub lock: Lock,
    /// Of the key that seals all of its parts.
    pub envelope: Option<Envelope>,
    pub is_public: bool,
}

impl StoredUpload {
    const SECOND: u8 = 2;

    fn fields(&self) -> Vec<Field> {
        let fields = [
            (self.lock != Lock::default()).then_some(Field::Lock(self.lock)),
            self.envelope.clone().map(Field::Envelope),
            self.is_public.then_some(Field::Public),
        ];
        fields.into_iter().flatten().collect()
    }
}

impl Found<StoredUpload> {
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
        Batch::default().remove(self).and(leavings(self.id(), kept))
    }
}

impl Deref for StoredUpload {
    type Target = Upload;

    fn deref(&self) -> &Upload {
        &self.basic
    }
}

impl From<Upload> for StoredUpload {
    fn from(basic: Upload) -> Self {
        Self {
            basic,
            lock: Lock::default(),
            envelope: None,
            is_public: false,
        }
    }
}

impl Record for StoredUpload {
    const TABLE: Table = Table::Upload;
    type Key = (BucketId, String, UploadId);

    fn version(&self) -> u8 {
        if self.fields().is_empty() {
            Upload::VERSION
        } else {
            Self::SECOND
        }
    }

    fn from_version(version: u8, body: &[u8]) -> Option<Result<Self, String>> {
        match version {
            Upload::VERSION => Some(decode_body::<Upload>(body).map(Self::from)),
            Self::SECOND => Some(decode_body(body)),
            _ => None,
        }
    }
}

/// The record's version says which it is, so no tag is stored.
#[derive(Serialize)]
#[serde(untagged)]
enum Encoded {
    First(Upload),
    Second(Second),
}

#[derive(Serialize, Deserialize)]
struct Second {
    basic: Upload,
    fields: Vec<Field>,
}

/// A new kind goes at the end, and changes no record that lacks it.
#[derive(Serialize, Deserialize)]
enum Field {
    Lock(Lock),
    Envelope(Envelope),
    Public,
}

impl From<StoredUpload> for Encoded {
    fn from(upload: StoredUpload) -> Self {
        let fields = upload.fields();
        let basic = upload.basic;
        if fields.is_empty() {
            Self::First(basic)
        } else {
            Self::Second(Second { basic, fields })
        }
    }
}

impl From<Second> for StoredUpload {
    fn from(second: Second) -> Self {
        let mut upload = Self::from(second.basic);
        for field in second.fields {
            match field {
                Field::Lock(lock) => upload.lock = lock,
                Field::Envelope(envelope) => upload.envelope = Some(envelope),
                Field::Public => upload.is_public = true,
            }
        }
        upload
    }
}
