//! The listings of a bucket's objects, versions and uploads.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reweave_catalog::{
    Found, Span,
    records::{Right, StoredObject, Upload},
};
use reweave_types::UploadId;
use s3s::{S3Request, S3Result, auth::Credentials, dto, dto::*, s3_error};

use super::{
    context::Ops,
    reply::{Reply, etag, owner, page_size, reply},
    walk::{Page, Walk},
};
use crate::{
    checksum,
    error::OrS3,
    format::{timestamp, xml_safe},
};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'/');

/// What all four listings are asked.
struct Listing {
    bucket: String,
    prefix: String,
    delimiter: String,
    limit: usize,
    url_encoded: bool,
}

macro_rules! listing {
    ($input:expr, $limit:ident) => {
        Listing {
            bucket: $input.bucket.clone(),
            prefix: $input.prefix.clone().unwrap_or_default(),
            delimiter: $input.delimiter.clone().unwrap_or_default(),
            limit: page_size($input.$limit)?,
            url_encoded: is_url_encoded($input.encoding_type.as_ref())?,
        }
    };
}

fn is_url_encoded(encoding: Option<&EncodingType>) -> S3Result<bool> {
    match encoding.map(EncodingType::as_str) {
        None => Ok(false),
        Some(EncodingType::URL) => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "The only encoding-type is url.")),
    }
}

impl Listing {
    fn encode(&self, text: &str) -> String {
        if self.url_encoded {
            utf8_percent_encode(text, ESCAPED).to_string()
        } else {
            text.into()
        }
    }

    fn delimiter(&self) -> Option<String> {
        if self.delimiter.is_empty() {
            None
        } else {
            Some(self.encode(&self.delimiter))
        }
    }

    fn prefixes(&self, prefixes: &[String]) -> Option<Vec<CommonPrefix>> {
        let entry = |prefix: &String| CommonPrefix {
            prefix: Some(self.encode(prefix)),
        };
        Some(prefixes.iter().map(entry).collect())
    }

    async fn walk<'a>(&'a self, ops: &Ops, credentials: &Option<Credentials>, marker: &'a str) -> S3Result<Walk<'a>> {
        let bucket = ops.bucket(credentials, &self.bucket, Right::Read).await?.id;
        Ok(Walk {
            bucket,
            prefix: &self.prefix,
            delimiter: &self.delimiter,
            marker,
            limit: self.limit,
        })
    }

    async fn objects(
        &self,
        ops: &Ops,
        credentials: &Option<Credentials>,
        marker: &str,
    ) -> S3Result<Page<StoredObject>> {
        let walk = self.walk(ops, credentials, marker).await?;
        let passed = Span::under::<StoredObject>(&(walk.bucket, marker.to_owned()));
        walk.run(&ops.catalog, passed, Found::<StoredObject>::name).await.s3()
    }

    fn object_entry(&self, object: &Found<StoredObject>, with_owner: bool) -> dto::Object {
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

    /// In a bucket without versioning, each object is one version, called `null`.
    fn version_entry(&self, object: &Found<StoredObject>) -> ObjectVersion {
        let entry = self.object_entry(object, true);
        let storage_class = ObjectVersionStorageClass::from_static(ObjectVersionStorageClass::STANDARD);
        ObjectVersion {
            checksum_algorithm: entry.checksum_algorithm,
            checksum_type: entry.checksum_type,
            e_tag: entry.e_tag,
            is_latest: Some(true),
            key: entry.key,
            last_modified: entry.last_modified,
            owner: entry.owner,
            restore_status: None,
            size: entry.size,
            storage_class: Some(storage_class),
            version_id: Some("null".into()),
        }
    }

    fn upload_entry(&self, upload: &Found<Upload>) -> MultipartUpload {
        MultipartUpload {
            checksum_algorithm: upload.checksum.as_ref().map(checksum::algorithm_name),
            checksum_type: upload.checksum.as_ref().map(checksum::kind),
            initiated: Some(timestamp(upload.started)),
            initiator: owner().map(|Owner { id, display_name }| Initiator { id, display_name }),
            key: Some(self.encode(upload.name())),
            owner: owner(),
            storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
            upload_id: Some(upload.id().to_string()),
        }
    }
}

pub(super) async fn objects(ops: &Ops, request: S3Request<ListObjectsInput>) -> Reply<ListObjectsOutput> {
    let S3Request { input, credentials, .. } = request;
    let listing = listing!(input, max_keys);
    let marker = input.marker.unwrap_or_default();
    let page = listing.objects(ops, &credentials, &marker).await?;

    let entries = page.records.iter().map(|object| listing.object_entry(object, true));
    reply(ListObjectsOutput {
        // SDKs do not decode this one field.
        prefix: Some(xml_safe(&listing.prefix)),
        marker: Some(listing.encode(&marker)),
        max_keys: Some(listing.limit as i32),
        is_truncated: Some(page.next.is_some()),
        contents: Some(entries.collect()),
        common_prefixes: listing.prefixes(&page.prefixes),
        delimiter: listing.delimiter(),
        next_marker: page.next.map(|next| listing.encode(&next)),
        encoding_type: input.encoding_type,
        name: Some(listing.bucket),
        ..Default::default()
    })
}

/// The key that a continuation token stands for.
fn decode_token(token: &str) -> S3Result<String> {
    let invalid = || {
        s3_error!(
            InvalidArgument,
            "The continuation token is not one that a listing gave."
        )
    };
    let key = BASE64_URL_SAFE_NO_PAD.decode(token).map_err(|_| invalid())?;
    String::from_utf8(key).map_err(|_| invalid())
}

pub(super) async fn objects_v2(ops: &Ops, request: S3Request<ListObjectsV2Input>) -> Reply<ListObjectsV2Output> {
    let S3Request { input, credentials, .. } = request;
    let listing = listing!(input, max_keys);
    let marker = match input.continuation_token.as_deref() {
        None | Some("") => input.start_after.clone().unwrap_or_default(),
        Some(token) => decode_token(token)?,
    };
    let page = listing.objects(ops, &credentials, &marker).await?;

    let with_owner = input.fetch_owner == Some(true);
    let entries = page
        .records
        .iter()
        .map(|object| listing.object_entry(object, with_owner));
    reply(ListObjectsV2Output {
        prefix: Some(listing.encode(&listing.prefix)),
        max_keys: Some(listing.limit as i32),
        key_count: Some(page.entries() as i32),
        continuation_token: input.continuation_token,
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.map(|next| BASE64_URL_SAFE_NO_PAD.encode(next)),
        contents: Some(entries.collect()),
        common_prefixes: listing.prefixes(&page.prefixes),
        delimiter: listing.delimiter(),
        encoding_type: input.encoding_type,
        start_after: input.start_after.map(|key| listing.encode(&key)),
        name: Some(listing.bucket),
        ..Default::default()
    })
}

pub(super) async fn versions(
    ops: &Ops,
    request: S3Request<ListObjectVersionsInput>,
) -> Reply<ListObjectVersionsOutput> {
    let S3Request { input, credentials, .. } = request;
    let listing = listing!(input, max_keys);
    let marker = input.key_marker.unwrap_or_default();
    let page = listing.objects(ops, &credentials, &marker).await?;

    let entries = page.records.iter().map(|object| listing.version_entry(object));
    reply(ListObjectVersionsOutput {
        versions: Some(entries.collect()),
        common_prefixes: listing.prefixes(&page.prefixes),
        delimiter: listing.delimiter(),
        encoding_type: input.encoding_type,
        is_truncated: Some(page.next.is_some()),
        key_marker: Some(listing.encode(&marker)),
        max_keys: Some(listing.limit as i32),
        next_version_id_marker: page.next.as_ref().map(|_| "null".into()),
        next_key_marker: page.next.map(|next| listing.encode(&next)),
        prefix: Some(listing.encode(&listing.prefix)),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        name: Some(listing.bucket.clone()),
        ..Default::default()
    })
}

pub(super) async fn uploads(
    ops: &Ops,
    request: S3Request<ListMultipartUploadsInput>,
) -> Reply<ListMultipartUploadsOutput> {
    let S3Request { input, credentials, .. } = request;
    let listing = listing!(input, max_uploads);
    let marker = input.key_marker.unwrap_or_default();
    let walk = listing.walk(ops, &credentials, &marker).await?;
    let after: UploadId = match input.upload_id_marker.as_deref() {
        None | Some("") => UploadId(u128::MAX),
        Some(id) => id
            .parse()
            .map_err(|_| s3_error!(InvalidArgument, "The upload-id-marker is not an upload's id."))?,
    };
    let passed = Span::under::<Upload>(&(walk.bucket, marker.clone(), after));
    let page = walk.run(&ops.catalog, passed, Found::<Upload>::name).await.s3()?;

    let entries = page.records.iter().map(|upload| listing.upload_entry(upload));
    // A page that ends in a common prefix has no upload to go on from.
    let last = page
        .records
        .last()
        .filter(|last| page.next.as_deref() == Some(last.name()));
    reply(ListMultipartUploadsOutput {
        uploads: Some(entries.collect()),
        common_prefixes: listing.prefixes(&page.prefixes),
        delimiter: listing.delimiter(),
        encoding_type: input.encoding_type,
        is_truncated: Some(page.next.is_some()),
        key_marker: Some(listing.encode(&marker)),
        max_uploads: Some(listing.limit as i32),
        next_key_marker: page.next.as_ref().map(|next| listing.encode(next)),
        next_upload_id_marker: last.map(|last| last.id().to_string()),
        prefix: input.prefix.map(|prefix| listing.encode(&prefix)),
        upload_id_marker: Some(input.upload_id_marker.unwrap_or_default()),
        bucket: Some(listing.bucket.clone()),
        ..Default::default()
    })
}
