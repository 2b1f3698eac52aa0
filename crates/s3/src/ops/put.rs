//! Bytes on their way in.

use std::time::Duration;

use reweave_catalog::records::{Algorithm, Attributes, Bucket, Checksum, Content, Object, Right, Time};
use reweave_datapath::Written;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{Ops, Reply, attributes, conditions, etag, lifecycle, reply};
use crate::{
    checksum::{self, Verifier, with_checksum},
    error::OrS3,
    payload::{self, Payload},
};

/// The most in one request, as in S3.
const MAX_BLOB_BYTES: u64 = 5 << 30;

/// A blob that is durable, and has passed every check that its request asked for.
pub(super) struct Stored {
    pub(super) blob: Written,
    pub(super) md5: [u8; 16],
    pub(super) checksum: Checksum,
}

impl Stored {
    pub(super) fn object(&self, attributes: Attributes) -> Object {
        Object {
            size: self.blob.len,
            md5: self.md5,
            modified: Time::now(),
            checksum: Some(self.checksum.clone()),
            attributes,
            content: Content::Blob(self.blob.id),
        }
    }
}

impl Ops {
    pub(super) async fn store(&self, mut payload: Payload, mut verifier: Verifier) -> S3Result<Stored> {
        let too_large = || {
            s3_error!(
                EntityTooLarge,
                "One request may store at most 5 GiB. Use a multipart upload."
            )
        };
        let wrong_length = || s3_error!(IncompleteBody, "The body does not have the declared length.");
        let len = payload.len;
        if len > Some(MAX_BLOB_BYTES) {
            return Err(too_large());
        }
        let mut writer = self.gateway.write(len.unwrap_or(MAX_BLOB_BYTES)).await.s3()?;
        let mut seen = 0;
        loop {
            let Ok(next) = tokio::time::timeout(Duration::from_secs(1), payload.next()).await else {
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
        let trailers = payload.finish()?;
        if len.is_some_and(|len| len != seen) {
            return Err(wrong_length());
        }
        let (md5, checksum) = verifier.finish(&trailers)?;
        Ok(Stored {
            blob: writer.finish().await.s3()?,
            md5,
            checksum,
        })
    }

    pub(super) async fn store_body<T>(&self, request: &S3Request<T>, mut verifier: Verifier) -> S3Result<Stored> {
        if !payload::is_chunked(&request.headers) {
            verifier.check_payload_hash(&request.headers);
        }
        let stored = self.store(Payload::of(request)?, verifier).await?;
        self.metrics.bytes.with_label_values(&["in"]).inc_by(stored.blob.len);
        Ok(stored)
    }

    /// This only saves storing the bytes. The check that counts is part of the commit.
    pub(super) async fn check_early(&self, bucket: &Bucket, key: &str, condition: &conditions::Write) -> S3Result<()> {
        if !condition.is_some() {
            return Ok(());
        }
        condition.check(
            self.catalog
                .get::<Object>(&(bucket.id, key.into()))
                .await
                .s3()?
                .as_deref(),
        )
    }
}

pub(super) async fn put(ops: &Ops, mut request: S3Request<PutObjectInput>) -> Reply<PutObjectOutput> {
    let bucket = ops
        .bucket(&request.credentials, &request.input.bucket, Right::Write)
        .await?;
    let attributes = attributes::from_request(&request.headers, request.input.metadata.take())?;
    let condition = conditions::Write::from_headers(&request.headers)?;
    let key = &request.input.key;
    ops.check_early(&bucket, key, &condition).await?;

    let stored = ops
        .store_body(&request, Verifier::new(&request.headers, Algorithm::Crc64Nvme)?)
        .await?;
    let object = stored.object(attributes);
    ops.transact(&bucket, async |bucket| {
        Ok((
            ops.replace(&bucket, key, &object, &condition)
                .await?
                .and(stored.blob.claim()),
            (),
        ))
    })
    .await?;
    stored.blob.claimed();

    let output = PutObjectOutput {
        e_tag: Some(etag(&object)),
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        expiration: lifecycle::expiration(&bucket, key, &object),
        ..Default::default()
    };
    reply(with_checksum!(output, &object.checksum, None))
}
