//! Bytes on their way in: from a payload, past its verifier, into a blob.

use std::time::Duration;

use reweave_catalog::records::{Attributes, Checksum, Content, Object, Time};
use reweave_datapath::Written;
use s3s::{S3Error, S3Request, S3Result, s3_error};

use super::context::Ops;
use crate::{
    error::OrS3,
    payload::{self, Payload},
    verifier::{Digests, Verifier},
};

/// The most in one request, as in S3.
const MAX_BLOB_BYTES: u64 = 5 << 30;

/// A blob that is durable, and has passed every check that its request asked for. Nothing names it yet.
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

/// Stores the body of a PutObject or an UploadPart.
pub(super) async fn body<T>(ops: &Ops, request: &S3Request<T>, mut verifier: Verifier) -> S3Result<Stored> {
    if !payload::is_chunked(&request.headers) {
        verifier.check_payload_hash(&request.headers);
    }
    let stored = blob(ops, Payload::of(request)?, verifier).await?;
    ops.metrics.bytes.with_label_values(&["in"]).inc_by(stored.blob.len);
    Ok(stored)
}

/// Bytes are written as they come, and can be checked only at their end. If that fails, their blob is dropped.
pub(super) async fn blob(ops: &Ops, mut payload: Payload, mut verifier: Verifier) -> S3Result<Stored> {
    let declared = payload.len;
    let limit = declared.unwrap_or(MAX_BLOB_BYTES);
    if limit > MAX_BLOB_BYTES {
        return Err(too_large());
    }

    let mut writer = ops.gateway.write(limit).await.s3()?;
    let mut received = 0;
    loop {
        let Ok(next) = tokio::time::timeout(Duration::from_secs(1), payload.next()).await else {
            // The client is slow, and must not hold memory that others need.
            writer.relieve().await.s3()?;
            continue;
        };
        let Some(bytes) = next? else { break };
        received += bytes.len() as u64;
        if received > limit {
            return Err(if declared.is_some() {
                wrong_length()
            } else {
                too_large()
            });
        }
        verifier.update(&bytes);
        writer.write(&bytes).await.s3()?;
    }

    let trailers = payload.finish()?;
    if declared.is_some_and(|declared| declared != received) {
        return Err(wrong_length());
    }
    let Digests { md5, checksum } = verifier.finish(&trailers)?;
    let blob = writer.finish().await.s3()?;
    Ok(Stored { blob, md5, checksum })
}

fn too_large() -> S3Error {
    s3_error!(
        EntityTooLarge,
        "One request may store at most 5 GiB. Use a multipart upload."
    )
}

fn wrong_length() -> S3Error {
    s3_error!(IncompleteBody, "The body does not have the declared length.")
}
