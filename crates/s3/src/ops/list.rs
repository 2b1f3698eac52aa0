//! The listings of a bucket's objects and uploads.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use reweave_catalog::{
    Found, Span,
    records::{StoredObject, StoredUpload},
};
use reweave_types::UploadId;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    context::Ops,
    listing::{Listing, listing},
    reply::{Reply, owner, reply},
    walk::Page,
};
use crate::{
    access::Ask,
    checksum,
    error::OrS3,
    format::{timestamp, xml_safe},
};

impl Listing {
    async fn objects(&self, ops: &Ops, ask: Ask, marker: &str) -> S3Result<Page<StoredObject>> {
        let bucket = ops.bucket(ask).await?.id;
        self.walk(bucket, marker).objects(&ops.catalog).await.s3()
    }

    fn upload_entry(&self, upload: &Found<StoredUpload>) -> MultipartUpload {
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

pub(super) async fn objects(ops: &Ops, ask: Ask, request: S3Request<ListObjectsInput>) -> Reply<ListObjectsOutput> {
    let input = request.input;
    let listing = listing!(input, max_keys);
    let marker = input.marker.unwrap_or_default();
    let page = listing.objects(ops, ask, &marker).await?;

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

pub(super) async fn objects_v2(
    ops: &Ops,
    ask: Ask,
    request: S3Request<ListObjectsV2Input>,
) -> Reply<ListObjectsV2Output> {
    let input = request.input;
    let listing = listing!(input, max_keys);
    let marker = match input.continuation_token.as_deref() {
        None | Some("") => input.start_after.clone().unwrap_or_default(),
        Some(token) => decode_token(token)?,
    };
    let page = listing.objects(ops, ask, &marker).await?;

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

pub(super) async fn uploads(
    ops: &Ops,
    ask: Ask,
    request: S3Request<ListMultipartUploadsInput>,
) -> Reply<ListMultipartUploadsOutput> {
    let input = request.input;
    let listing = listing!(input, max_uploads);
    let marker = input.key_marker.unwrap_or_default();
    let bucket = ops.bucket(ask).await?.id;
    let after: UploadId = match input.upload_id_marker.as_deref() {
        None | Some("") => UploadId(u128::MAX),
        Some(id) => id
            .parse()
            .map_err(|_| s3_error!(InvalidArgument, "The upload-id-marker is not an upload's id."))?,
    };
    let passed = (bucket, marker.clone(), after);
    let unread = Span::text::<StoredUpload>(&bucket, &listing.prefix).after::<StoredUpload>(&passed);
    let walk = listing.walk(bucket, &marker);
    let page = walk.run(&ops.catalog, unread, Found::<StoredUpload>::name).await.s3()?;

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
