use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reweave_catalog::{
    Found, Span,
    records::{Object, Right, Upload},
};
use reweave_types::UploadId;
use s3s::{S3Request, S3Result, auth::Credentials, dto, dto::*, s3_error};

use super::{
    Ops, Reply, etag, owner, reply, timestamp,
    walk::{Page, Walk},
};
use crate::{checksum, error::OrS3};

const MAX_PAGE: usize = 1000;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'/');

pub(super) fn page_size(asked: Option<i32>) -> S3Result<usize> {
    let asked = asked
        .map_or(Ok(MAX_PAGE), usize::try_from)
        .map_err(|_| s3_error!(InvalidArgument, "A page's size cannot be negative."))?;
    Ok(asked.min(MAX_PAGE))
}

/// What all four listings are asked.
struct Ask {
    bucket: String,
    prefix: String,
    delimiter: String,
    most: usize,
    url_encoded: bool,
}

macro_rules! ask {
    ($input:expr, $most:ident) => {
        Ask {
            bucket: $input.bucket.clone(),
            prefix: $input.prefix.clone().unwrap_or_default(),
            delimiter: $input.delimiter.clone().unwrap_or_default(),
            most: page_size($input.$most)?,
            url_encoded: match $input.encoding_type.as_ref().map(EncodingType::as_str) {
                None | Some(EncodingType::URL) => $input.encoding_type.is_some(),
                Some(_) => return Err(s3_error!(InvalidArgument, "The only encoding-type is url.")),
            },
        }
    };
}

impl Ask {
    fn encode(&self, text: &str) -> String {
        if self.url_encoded {
            utf8_percent_encode(text, ESCAPED).to_string()
        } else {
            text.into()
        }
    }

    fn delimiter(&self) -> Option<String> {
        (!self.delimiter.is_empty()).then(|| self.encode(&self.delimiter))
    }

    fn prefixes(&self, prefixes: &[String]) -> Option<Vec<CommonPrefix>> {
        Some(
            prefixes
                .iter()
                .map(|prefix| CommonPrefix {
                    prefix: Some(self.encode(prefix)),
                })
                .collect(),
        )
    }

    async fn walk<'a>(&'a self, ops: &Ops, credentials: &Option<Credentials>, marker: &'a str) -> S3Result<Walk<'a>> {
        let bucket = ops.bucket(credentials, &self.bucket, Right::Read).await?.id;
        Ok(Walk {
            bucket,
            prefix: &self.prefix,
            delimiter: &self.delimiter,
            marker,
            most: self.most,
        })
    }

    async fn objects(&self, ops: &Ops, credentials: &Option<Credentials>, marker: &str) -> S3Result<Page<Object>> {
        let walk = self.walk(ops, credentials, marker).await?;
        walk.run::<Object>(
            &ops.catalog,
            Span::under::<Object>(&(walk.bucket, marker.to_owned())),
            |key| &key.1,
        )
        .await
        .s3()
    }

    fn entry(&self, object: &Found<Object>, with_owner: bool) -> dto::Object {
        dto::Object {
            checksum_algorithm: object
                .checksum
                .as_ref()
                .map(|checksum| vec![ChecksumAlgorithm::from_static(checksum::name(checksum.algorithm))]),
            checksum_type: object.checksum.as_ref().map(checksum::kind),
            e_tag: Some(etag(object)),
            key: Some(self.encode(&object.key.1)),
            last_modified: Some(timestamp(object.modified)),
            owner: owner().filter(|_| with_owner),
            restore_status: None,
            size: Some(object.size as i64),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
        }
    }
}

pub(super) async fn objects(ops: &Ops, request: S3Request<ListObjectsInput>) -> Reply<ListObjectsOutput> {
    let (ask, marker) = (ask!(request.input, max_keys), request.input.marker.unwrap_or_default());
    let page = ask.objects(ops, &request.credentials, &marker).await?;
    reply(ListObjectsOutput {
        // SDKs do not decode this one field.
        prefix: Some(super::echo(&ask.prefix)),
        marker: Some(ask.encode(&marker)),
        max_keys: Some(ask.most as i32),
        is_truncated: Some(page.next.is_some()),
        contents: Some(page.records.iter().map(|object| ask.entry(object, true)).collect()),
        common_prefixes: ask.prefixes(&page.prefixes),
        delimiter: ask.delimiter(),
        next_marker: page.next.map(|next| ask.encode(&next)),
        encoding_type: request.input.encoding_type,
        name: Some(ask.bucket),
        ..Default::default()
    })
}

pub(super) async fn objects_v2(ops: &Ops, request: S3Request<ListObjectsV2Input>) -> Reply<ListObjectsV2Output> {
    let (ask, input) = (ask!(request.input, max_keys), request.input);
    let marker = match input.continuation_token.as_deref() {
        None | Some("") => input.start_after.clone().unwrap_or_default(),
        Some(token) => (BASE64_URL_SAFE_NO_PAD
            .decode(token)
            .ok()
            .and_then(|key| String::from_utf8(key).ok()))
        .ok_or_else(|| {
            s3_error!(
                InvalidArgument,
                "The continuation token is not one that a listing gave."
            )
        })?,
    };
    let page = ask.objects(ops, &request.credentials, &marker).await?;
    reply(ListObjectsV2Output {
        prefix: Some(ask.encode(&ask.prefix)),
        max_keys: Some(ask.most as i32),
        key_count: Some((page.records.len() + page.prefixes.len()) as i32),
        continuation_token: input.continuation_token,
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.map(|next| BASE64_URL_SAFE_NO_PAD.encode(next)),
        contents: Some(
            page.records
                .iter()
                .map(|object| ask.entry(object, input.fetch_owner == Some(true)))
                .collect(),
        ),
        common_prefixes: ask.prefixes(&page.prefixes),
        delimiter: ask.delimiter(),
        encoding_type: input.encoding_type,
        start_after: input.start_after.map(|key| ask.encode(&key)),
        name: Some(ask.bucket),
        ..Default::default()
    })
}

/// In a bucket without versioning, each object is one version, called `null`.
pub(super) async fn versions(
    ops: &Ops,
    request: S3Request<ListObjectVersionsInput>,
) -> Reply<ListObjectVersionsOutput> {
    let (ask, marker) = (
        ask!(request.input, max_keys),
        request.input.key_marker.unwrap_or_default(),
    );
    let page = ask.objects(ops, &request.credentials, &marker).await?;
    let version = |object| {
        let dto::Object {
            checksum_algorithm,
            checksum_type,
            e_tag,
            key,
            last_modified,
            owner,
            size,
            ..
        } = ask.entry(object, true);
        let storage_class = Some(ObjectVersionStorageClass::from_static(
            ObjectVersionStorageClass::STANDARD,
        ));
        let (is_latest, version_id, restore_status) = (Some(true), Some("null".into()), None);
        ObjectVersion {
            checksum_algorithm,
            checksum_type,
            e_tag,
            is_latest,
            key,
            last_modified,
            owner,
            restore_status,
            size,
            storage_class,
            version_id,
        }
    };
    reply(ListObjectVersionsOutput {
        versions: Some(page.records.iter().map(version).collect()),
        common_prefixes: ask.prefixes(&page.prefixes),
        delimiter: ask.delimiter(),
        encoding_type: request.input.encoding_type,
        is_truncated: Some(page.next.is_some()),
        key_marker: Some(ask.encode(&marker)),
        max_keys: Some(ask.most as i32),
        next_version_id_marker: page.next.as_ref().map(|_| "null".into()),
        next_key_marker: page.next.map(|next| ask.encode(&next)),
        prefix: Some(ask.encode(&ask.prefix)),
        version_id_marker: Some(request.input.version_id_marker.unwrap_or_default()),
        name: Some(ask.bucket.clone()),
        ..Default::default()
    })
}

pub(super) async fn uploads(
    ops: &Ops,
    request: S3Request<ListMultipartUploadsInput>,
) -> Reply<ListMultipartUploadsOutput> {
    let (ask, input) = (ask!(request.input, max_uploads), request.input);
    let marker = input.key_marker.unwrap_or_default();
    let walk = ask.walk(ops, &request.credentials, &marker).await?;
    let after: UploadId = match input.upload_id_marker.as_deref() {
        None | Some("") => UploadId(u128::MAX),
        Some(id) => id
            .parse()
            .map_err(|_| s3_error!(InvalidArgument, "The upload-id-marker is not an upload's id."))?,
    };
    let page = walk
        .run::<Upload>(
            &ops.catalog,
            Span::under::<Upload>(&(walk.bucket, marker.clone(), after)),
            |key| &key.1,
        )
        .await
        .s3()?;
    let entry = |upload: &Found<Upload>| MultipartUpload {
        checksum_algorithm: upload
            .checksum
            .as_ref()
            .map(|checksum| ChecksumAlgorithm::from_static(checksum::name(checksum.algorithm))),
        checksum_type: upload.checksum.as_ref().map(checksum::kind),
        initiated: Some(timestamp(upload.started)),
        initiator: owner().map(|Owner { id, display_name }| Initiator { id, display_name }),
        key: Some(ask.encode(&upload.key.1)),
        owner: owner(),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        upload_id: Some(upload.key.2.to_string()),
    };
    let last = page
        .records
        .last()
        .filter(|last| Some(&last.key.1) == page.next.as_ref());
    reply(ListMultipartUploadsOutput {
        uploads: Some(page.records.iter().map(entry).collect()),
        common_prefixes: ask.prefixes(&page.prefixes),
        delimiter: ask.delimiter(),
        encoding_type: input.encoding_type,
        is_truncated: Some(page.next.is_some()),
        key_marker: Some(ask.encode(&marker)),
        max_uploads: Some(ask.most as i32),
        next_key_marker: page.next.as_ref().map(|next| ask.encode(next)),
        next_upload_id_marker: last.map(|last| last.key.2.to_string()),
        prefix: input.prefix.map(|prefix| ask.encode(&prefix)),
        upload_id_marker: Some(input.upload_id_marker.unwrap_or_default()),
        bucket: Some(ask.bucket.clone()),
        ..Default::default()
    })
}
