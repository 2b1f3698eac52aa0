//! The two versions of an object's record.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Body, Parts, StoredObject};
use crate::{
    Record, Rider, Table,
    record::decode_body,
    records::{Attributes, Checksum, Content, Encryption, Lock, Object, ObjectKey, Tags, Time, Version},
};

impl StoredObject {
    const SECOND: u8 = 2;
    /// The version, and then the tag of [`Body::Inline`]. Whatever sorts later is replaced unread, so a new version or
    /// body may be written only in a format that this program refuses.
    const LEAST_SELF_CONTAINED: [u8; 2] = [Self::SECOND, 3];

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
pub(super) enum Encoded {
    First(Box<Object>),
    Second(Second),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Second {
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
    use reweave_types::{BlobId, StripeId, UploadId};

    use super::*;
    use crate::{
        Batch,
        record::encode_value,
        records::{Algorithm, Envelope, Extent},
    };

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
