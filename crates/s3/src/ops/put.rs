//! Bytes on their way in: from a request's body, or from another object.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use http::HeaderMap;
use reweave_catalog::{
    Found,
    records::{Algorithm, Attributes, Bucket, Checksum, Content, Object, Right, Time},
};
use reweave_datapath::Written;
use s3s::{S3Error, S3Request, S3Result, StdError, TrailingHeaders, auth::Credentials, dto::*, s3_error};

use super::{Ops, Reply, attributes, conditions, etag, lifecycle, reply, timestamp};
use crate::{
    checksum::{self, Verifier, with_checksum},
    error::OrS3,
};

/// The most in one request, as in S3.
const MAX_BLOB_BYTES: u64 = 5 << 30;

/// A body of unknown length that went round s3s, which has therefore not checked its signed hash.
#[derive(Clone)]
pub(crate) struct Unmeasured(pub(crate) std::sync::Arc<parking_lot::Mutex<Option<s3s::Body>>>);

/// A blob that is durable, and has passed every check that its request asked for.
pub(super) struct Stored {
    pub(super) blob: Written,
    pub(super) md5: [u8; 16],
    pub(super) checksum: Checksum,
}

/// s3s keeps the types of these errors private, so their names are all that there is to go by.
fn body_error(error: StdError) -> S3Error {
    match format!("{error:?}") {
        name if name.contains("Sha256Mismatch") => checksum::wrong_payload_hash(),
        name if name.contains("SignatureMismatch") => s3_error!(SignatureDoesNotMatch, "A chunk's signature is wrong."),
        _ => s3_error!(IncompleteBody, "The body is cut off or badly framed: {error}"),
    }
}

impl Ops {
    async fn store(
        &self,
        bytes: impl Stream<Item = S3Result<Bytes>>,
        len: Option<u64>,
        mut verifier: Verifier,
        trailers: Option<TrailingHeaders>,
    ) -> S3Result<Stored> {
        let too_large = || s3_error!(EntityTooLarge, "One request may store at most 5 GiB. Use a multipart upload.");
        let wrong_length = || s3_error!(IncompleteBody, "The body does not have the declared length.");
        if len > Some(MAX_BLOB_BYTES) {
            return Err(too_large());
        }
        let mut writer = self.gateway.write(len.unwrap_or(MAX_BLOB_BYTES)).await.s3()?;
        let (mut bytes, mut seen) = (std::pin::pin!(bytes), 0);
        loop {
            let Ok(next) = tokio::time::timeout(Duration::from_secs(1), bytes.try_next()).await else {
                writer.relieve().await.s3()?;
                continue;
            };
            let Some(next) = next? else { break };
            seen += next.len() as u64;
            if seen > len.unwrap_or(MAX_BLOB_BYTES) {
                return Err(if len.is_some() { wrong_length() } else { too_large() });
            }
            verifier.update(&next);
            writer.write(&next).await.s3()?;
        }
        // An aws-chunked body that stops between chunks ends without an error.
        if len.is_some_and(|len| len != seen) {
            return Err(wrong_length());
        }
        let (md5, checksum) = verifier.finish(trailers.and_then(|trailers| trailers.take()))?;
        Ok(Stored { blob: writer.finish().await.s3()?, md5, checksum })
    }

    pub(super) async fn store_body<T>(
        &self,
        request: &S3Request<T>,
        mut body: Option<StreamingBlob>,
        mut verifier: Verifier,
    ) -> S3Result<Stored> {
        let number = |name: &str| request.headers.get(name).and_then(|value| value.to_str().ok()?.parse::<u64>().ok());
        let mut len = number("x-amz-decoded-content-length").or_else(|| number("content-length"));
        if let Some(Unmeasured(whole)) = request.extensions.get() {
            (body, len) = (whole.lock().take().map(Into::into), None);
            verifier.check_payload_hash(&request.headers);
        } else if len.is_none() {
            return Err(s3_error!(MissingContentLength, "An upload must have a Content-Length."));
        }
        let bytes = futures::stream::iter(body).flatten().map_err(body_error);
        let stored = self.store(bytes, len, verifier, request.trailing_headers.clone()).await?;
        self.metrics.bytes.with_label_values(&["in"]).inc_by(stored.blob.len);
        Ok(stored)
    }

    pub(super) async fn store_copy(
        &self,
        source: &Object,
        range: Range<u64>,
        algorithm: Algorithm,
    ) -> S3Result<Stored> {
        let (len, verifier) = (range.end - range.start, Verifier::new(&HeaderMap::new(), algorithm)?);
        self.store(self.bytes(source, range), Some(len), verifier, None).await
    }

    pub(super) async fn source(
        &self,
        credentials: &Option<Credentials>,
        source: &CopySource,
        condition: conditions::Read<'_>,
    ) -> S3Result<Found<Object>> {
        let (bucket, key) = match source {
            CopySource::Bucket { bucket, key, version_id }
                if version_id.as_deref().is_none_or(|version| version == "null") =>
            {
                (bucket, key)
            }
            _ => return Err(s3_error!(NotImplemented, "Copying from a version or an access point is not supported.")),
        };
        let object = self.object(&*self.bucket(credentials, bucket, Right::Read).await?, key).await?;
        if condition.is_news(&object)? { Ok(object) } else { Err(conditions::failed()) }
    }

    async fn publish(
        &self,
        bucket: &Found<Bucket>,
        key: &str,
        stored: Stored,
        attributes: Attributes,
        condition: &conditions::Write,
    ) -> S3Result<Object> {
        let Stored { blob, md5, checksum } = stored;
        let object = Object {
            size: blob.len,
            md5,
            modified: Time::now(),
            checksum: Some(checksum),
            attributes,
            content: Content::Blob(blob.id),
        };
        self.transact(bucket, async |bucket| {
            Ok((self.replace(&bucket, key, &object, condition).await?.and(blob.claim()), ()))
        })
        .await?;
        blob.claimed();
        Ok(object)
    }
}

/// The conditions on the source of a copy.
macro_rules! source_conditions {
    ($input:expr) => {
        $crate::ops::conditions::Read {
            if_match: &$input.copy_source_if_match,
            if_none_match: &$input.copy_source_if_none_match,
            if_modified_since: &$input.copy_source_if_modified_since,
            if_unmodified_since: &$input.copy_source_if_unmodified_since,
        }
    };
}
pub(super) use source_conditions;

pub(super) async fn put(ops: &Ops, mut request: S3Request<PutObjectInput>) -> Reply<PutObjectOutput> {
    let bucket = ops.bucket(&request.credentials, &request.input.bucket, Right::Write).await?;
    let attributes = attributes::from_request(&request.headers, request.input.metadata.take())?;
    let (condition, body, key) =
        (conditions::Write::from_headers(&request.headers)?, request.input.body.take(), &request.input.key);
    if condition.is_some() {
        // This only saves the upload. The check that counts is part of the commit.
        condition.check(ops.catalog.get::<Object>(&(bucket.id, key.clone())).await.s3()?.as_deref())?;
    }
    let stored = ops.store_body(&request, body, Verifier::new(&request.headers, Algorithm::Crc64Nvme)?).await?;
    let object = ops.publish(&bucket, key, stored, attributes, &condition).await?;
    let output = PutObjectOutput {
        e_tag: Some(etag(&object)),
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        expiration: lifecycle::expiration(&bucket, key, &object),
        ..Default::default()
    };
    reply(with_checksum!(output, &object.checksum, None))
}

pub(super) async fn copy(ops: &Ops, request: S3Request<CopyObjectInput>) -> Reply<CopyObjectOutput> {
    let S3Request { mut input, headers, credentials, .. } = request;
    let bucket = ops.bucket(&credentials, &input.bucket, Right::Write).await?;
    let source = ops.source(&credentials, &input.copy_source, source_conditions!(input)).await?;
    let replaces = |directive: Option<&str>| match directive {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "A directive is COPY or REPLACE.")),
    };
    let new_metadata = replaces(input.metadata_directive.as_ref().map(MetadataDirective::as_str))?;
    let new_tags = replaces(input.tagging_directive.as_ref().map(TaggingDirective::as_str))?;
    if source.key == (bucket.id, input.key.clone())
        && !new_metadata
        && input.checksum_algorithm.is_none()
        && input.storage_class.is_none()
    {
        return Err(s3_error!(InvalidRequest, "Copying an object to itself must change its metadata."));
    }
    let given = attributes::from_request(&headers, input.metadata.take())?;
    let tags = if new_tags { &given.tags } else { &source.attributes.tags }.clone();
    let attributes = Attributes { tags, ..if new_metadata { given } else { source.attributes.clone() } };
    let asked = input.checksum_algorithm.map(|name| checksum::parse(name.as_str())).transpose()?;
    let algorithm =
        asked.or(source.checksum.as_ref().map(|checksum| checksum.algorithm)).unwrap_or(Algorithm::Crc64Nvme);

    let condition = conditions::Write::from_headers(&headers)?;
    let stored = ops.store_copy(&source, 0..source.size, algorithm).await?;
    let object = ops.publish(&bucket, &input.key, stored, attributes, &condition).await?;
    let result = CopyObjectResult {
        e_tag: Some(etag(&object)),
        last_modified: Some(timestamp(object.modified)),
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        ..Default::default()
    };
    reply(CopyObjectOutput {
        copy_object_result: Some(with_checksum!(result, &object.checksum, None)),
        ..Default::default()
    })
}
