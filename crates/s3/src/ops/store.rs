//! Bytes on their way in: from a payload, past its verifier, into a blob.

use std::{sync::Arc, time::Duration};

use reweave_datapath::BlobWriter;
use s3s::{S3Error, S3Request, S3Result, s3_error};

use super::context::Ops;
use crate::{
    error::OrS3,
    payload::{self, Payload},
    turns::Admitted,
    verifier::{Digests, Verifier},
};

/// The most in one request, as in S3.
const MAX_BLOB_BYTES: u64 = 5 << 30;

/// A body that has passed every check that its request asked for. Its last bytes are still in the writer.
pub(super) struct Received {
    pub(super) writer: BlobWriter,
    pub(super) len: u64,
    pub(super) digests: Digests,
}

pub(super) fn check_size(len: u64) -> S3Result<()> {
    if len > MAX_BLOB_BYTES { Err(too_large()) } else { Ok(()) }
}

/// Takes the body of a PutObject or an UploadPart. Bytes are written as they come, and can be checked only at their
/// end. If that fails, their blob is dropped.
pub(super) async fn body<T>(ops: &Ops, request: &S3Request<T>, mut verifier: Verifier) -> S3Result<Received> {
    if !payload::is_chunked(&request.headers) {
        verifier.check_payload_hash(&request.headers);
    }
    let mut payload = Payload::of(request)?;
    let declared = payload.len;
    let limit = declared.unwrap_or(MAX_BLOB_BYTES);
    check_size(limit)?;

    let admitted: &Arc<Admitted> = request.extensions.get().ok_or_else(|| s3_error!(InternalError))?;
    let mut writer = ops.gateway.write(limit).await.s3()?;
    let mut received = 0;
    loop {
        let next = tokio::time::timeout(Duration::from_secs(1), payload.next());
        let Ok(next) = admitted.wait_for(next).await else {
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
    let digests = verifier.finish(&trailers)?;
    ops.metrics.bytes.with_label_values(&["in"]).inc_by(received);
    Ok(Received {
        writer,
        len: received,
        digests,
    })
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
