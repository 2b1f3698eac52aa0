//! An object or a delete marker as the catalogue has it, in either version of its record.

use std::collections::BTreeMap;

use reweave_types::{BlobId, UploadId};
use serde::{Deserialize, Serialize};

use super::{
    blob::{Extent, Garbage},
    encryption::{Encryption, Envelope},
    lock::Lock,
    object::{Attributes, Checksum, Content, Object, Tags},
    time::Time,
    version::{ObjectKey, Version},
};
use crate::{Batch, Found, Record, Rider, Table, record::decode_body};

/// One that an [`Object`] can express is stored as that, in version 1. Any other can be read only as this.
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

/// Where an object's bytes are. Those that no other record stands for come last: see [`Rider::over_self_contained`].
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
    const SECOND: u8 = 2;
    /// The version, and then the tag of [`Body::Inline`]. Whatever sorts later is replaced unread, so a new version or
    /// body may be written only in a format that this program refuses.
    const LEAST_SELF_CONTAINED: [u8; 2] = [Self::SECOND, 3];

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

    /// `None` if the first version of the record cannot express it.
    fn first_content(&self) -> Option<Content> {
        let has_history = self.version != Version::default() || self.lock != Lock::default();
        if has_history || self.encryption.is_some() || self.is_public {
            return None;
        }
        match self.body.clone() {
            Body::Blob(blob) => Some(Content::Blob(blob)),
            Body::Parts(parts) => Some(Content::Parts {
                manifest: parts.manifest,
                count: parts.count,
                page_ends: parts.page_ends,
            }),
            Body::Joined(..) | Body::Inline(_) | Body::Empty | Body::Marker => None,
        }
    }
}

impl Found<StoredObject> {
    /// What S3 calls its key.
    pub fn name(&self) -> &str {
        &self.key.name
    }
}

impl Rider {
    /// For one that writes an object without having read the old one. It is refused if that would leave any remains.
    pub fn over_self_contained(self) -> Self {
        self.over_at_least(&StoredObject::LEAST_SELF_CONTAINED)
    }
}

impl Record for StoredObject {
    const TABLE: Table = Table::Object;
    type Key = ObjectKey;

    fn version(&self) -> u8 {
        match self.first_content() {
            Some(_) => Object::VERSION,
            None => Self::SECOND,
        }
    }

    fn from_version(version: u8, body: &[u8]) -> Option<Result<Self, String>> {
        match version {
            Object::VERSION => Some(decode_body::<Object>(body).map(Self::from)),
            Self::SECOND => Some(decode_body(body)),
            _ => None,
        }
    }
}

impl From<Object> for StoredObject {
    fn from(object: Object) -> Self {
        let body = match object.content {
            Content::Blob(blob) => Body::Blob(blob),
            Content::Parts {
                manifest,
                count,
                page_ends,
            } => Body::Parts(Parts {
                manifest,
                count,
                page_ends,
            }),
        };
        Self {
            modified: object.modified,
            checksum: object.checksum,
            attributes: object.attributes,
            ..Self::new(object.size, object.md5, body)
        }
    }
}

/// The record's version says which it is, so no tag is stored.
#[derive(Serialize)]
#[serde(untagged)]
enum Encoded {
    First(Box<Object>),
    Second(Second),
}

#[derive(Serialize, Deserialize)]
struct Second {
    body: Body,
    size: u64,
    md5: [u8; 16],
    modified: Time,
    fields: Vec<Field>,
}

/// What an object lacks takes no room. So a new kind of field goes at the end, and changes no record that lacks it.
#[derive(Serialize, Deserialize)]
enum Field {
    Checksum(Checksum),
    ContentType(String),
    ContentEncoding(String),
    ContentDisposition(String),
    ContentLanguage(String),
    CacheControl(String),
    Expires(String),
    Metadata(BTreeMap<String, String>),
    Tags(Tags),
    Version(Version),
    Lock(Lock),
    Encryption(Box<Encryption>),
    Public,
}

impl From<StoredObject> for Encoded {
    fn from(object: StoredObject) -> Self {
        if let Some(content) = object.first_content() {
            return Self::First(Box::new(Object {
                size: object.size,
                md5: object.md5,
                modified: object.modified,
                checksum: object.checksum,
                attributes: object.attributes,
                content,
            }));
        }

        let attributes = object.attributes;
        let unless_empty = |map: BTreeMap<String, String>| (!map.is_empty()).then_some(map);
        let fields = [
            object.checksum.map(Field::Checksum),
            attributes.content_type.map(Field::ContentType),
            attributes.content_encoding.map(Field::ContentEncoding),
            attributes.content_disposition.map(Field::ContentDisposition),
            attributes.content_language.map(Field::ContentLanguage),
            attributes.cache_control.map(Field::CacheControl),
            attributes.expires.map(Field::Expires),
            unless_empty(attributes.metadata).map(Field::Metadata),
            unless_empty(attributes.tags).map(Field::Tags),
            (object.version != Version::default()).then_some(Field::Version(object.version)),
            (object.lock != Lock::default()).then_some(Field::Lock(object.lock)),
            object.encryption.map(Field::Encryption),
            object.is_public.then_some(Field::Public),
        ];
        Self::Second(Second {
            body: object.body,
            size: object.size,
            md5: object.md5,
            modified: object.modified,
            fields: fields.into_iter().flatten().collect(),
        })
    }
}

impl From<Second> for StoredObject {
    fn from(second: Second) -> Self {
        let mut checksum = None;
        let mut attributes = Attributes::default();
        let mut version = Version::default();
        let mut lock = Lock::default();
        let mut encryption = None;
        let mut is_public = false;
        for field in second.fields {
            match field {
                Field::Checksum(value) => checksum = Some(value),
                Field::ContentType(text) => attributes.content_type = Some(text),
                Field::ContentEncoding(text) => attributes.content_encoding = Some(text),
                Field::ContentDisposition(text) => attributes.content_disposition = Some(text),
                Field::ContentLanguage(text) => attributes.content_language = Some(text),
                Field::CacheControl(text) => attributes.cache_control = Some(text),
                Field::Expires(text) => attributes.expires = Some(text),
                Field::Metadata(map) => attributes.metadata = map,
                Field::Tags(map) => attributes.tags = map,
                Field::Version(value) => version = value,
                Field::Lock(value) => lock = value,
                Field::Encryption(value) => encryption = Some(value),
                Field::Public => is_public = true,
            }
        }
        Self {
            size: second.size,
            md5: second.md5,
            modified: second.modified,
            checksum,
            attributes,
            body: second.body,
            version,
            lock,
            encryption,
            is_public,
        }
    }
}

#[cfg(test)]
mod tests {
    use reweave_types::StripeId;

    use super::*;
    use crate::{record::encode_value, records::Algorithm};

    #[test]
    fn every_body_comes_back_whole_and_only_one_with_no_remains_may_be_replaced_unseen() {
        let parts = Parts {
            manifest: UploadId(2),
            count: 3,
            page_ends: vec![9],
        };
        let extent = Extent {
            stripe: StripeId(0),
            row: 0,
            height: 1,
            offset: 0,
            len: 9,
        };
        let text = |text: &str| Some(text.to_owned());
        let attributes = Attributes {
            content_type: text("a"),
            content_encoding: text("b"),
            content_disposition: text("c"),
            content_language: text("d"),
            cache_control: text("e"),
            expires: text("f"),
            metadata: [("g".into(), "h".into())].into(),
            tags: [("i".into(), "j".into())].into(),
        };
        let bodies = [
            (Body::Blob(BlobId(1)), 1),
            (Body::Parts(parts.clone()), 1),
            (Body::Joined(BlobId(u128::MAX), parts), 2),
            (Body::Inline(extent), 2),
            (Body::Empty, 2),
            (Body::Marker, 2),
        ];
        for (body, version) in bodies {
            let mut object = StoredObject::new(9, [7; 16], body);
            object.attributes = attributes.clone();
            object.checksum = Some(Checksum {
                algorithm: Algorithm::Sha1,
                composite: true,
                value: vec![5],
            });
            let value = encode_value(&object);
            assert_eq!(value[0], version);
            assert_eq!(
                StoredObject::from_version(version, &value[1..]),
                Some(Ok(object.clone()))
            );

            let floor = Rider::new(Batch::default()).over_self_contained().floor;
            assert_eq!(value >= floor, object.remains().writes.is_empty(), "{object:?}");

            let mut ranked = object.clone();
            ranked.version.rank = 1;
            let mut public = object.clone();
            public.is_public = true;
            let mut encrypted = object.clone();
            let envelope = Envelope {
                master: None,
                wrapped: vec![6],
            };
            encrypted.encryption = Some(Box::new(envelope.into()));
            object.lock.legal_hold = Some(true);
            for object in [ranked, public, encrypted, object] {
                let value = encode_value(&object);
                assert_eq!(StoredObject::from_version(value[0], &value[1..]), Some(Ok(object)));
            }
        }
    }
}
