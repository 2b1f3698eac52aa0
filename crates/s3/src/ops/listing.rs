//! What the listings have in common.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reweave_catalog::{Found, records::StoredObject};
use reweave_types::BucketId;
use s3s::{S3Result, dto, dto::*, s3_error};

use super::{
    reply::{etag, owner},
    walk::Walk,
};
use crate::{checksum, format::timestamp};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'/');

/// What all four listings are asked.
pub(super) struct Listing {
    pub(super) bucket: String,
    pub(super) prefix: String,
    pub(super) delimiter: String,
    pub(super) limit: usize,
    pub(super) url_encoded: bool,
}

macro_rules! listing {
    ($input:expr, $limit:ident) => {
        Listing {
            bucket: $input.bucket.clone(),
            prefix: $input.prefix.clone().unwrap_or_default(),
            delimiter: $input.delimiter.clone().unwrap_or_default(),
            limit: $crate::ops::reply::page_size($input.$limit)?,
            url_encoded: $crate::ops::listing::is_url_encoded($input.encoding_type.as_ref())?,
        }
    };
}
pub(super) use listing;

pub(super) fn is_url_encoded(encoding: Option<&EncodingType>) -> S3Result<bool> {
    match encoding.map(EncodingType::as_str) {
        None => Ok(false),
        Some(EncodingType::URL) => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "The only encoding-type is url.")),
    }
}

impl Listing {
    pub(super) fn encode(&self, text: &str) -> String {
        if self.url_encoded {
            utf8_percent_encode(text, ESCAPED).to_string()
        } else {
            text.into()
        }
    }

    pub(super) fn delimiter(&self) -> Option<String> {
        if self.delimiter.is_empty() {
            None
        } else {
            Some(self.encode(&self.delimiter))
        }
    }

    pub(super) fn prefixes(&self, prefixes: &[String]) -> Option<Vec<CommonPrefix>> {
        let entry = |prefix: &String| CommonPrefix {
            prefix: Some(self.encode(prefix)),
        };
        Some(prefixes.iter().map(entry).collect())
    }

    pub(super) fn walk<'a>(&'a self, bucket: BucketId, marker: &'a str) -> Walk<'a> {
        Walk {
            bucket,
            prefix: &self.prefix,
            delimiter: &self.delimiter,
            marker,
            limit: self.limit,
        }
    }

    pub(super) fn object_entry(&self, object: &Found<StoredObject>, with_owner: bool) -> dto::Object {
        let algorithm = object.checksum.as_ref().map(checksum::algorithm_name);
        dto::Object {
            checksum_algorithm: algorithm.map(|algorithm| vec![algorithm]),
            checksum_type: object.checksum.as_ref().map(checksum::kind),
            e_tag: Some(etag(object)),
            key: Some(self.encode(object.name())),
            last_modified: Some(timestamp(object.modified)),
            owner: if with_owner { owner() } else { None },
            restore_status: None,
            size: Some(object.size as i64),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
        }
    }
}
