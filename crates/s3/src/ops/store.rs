//! Bytes on their way in: from a payload, past its verifier and its sealer, into a blob.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{TryStreamExt, stream::BoxStream};
use http::HeaderMap;
use reweave_catalog::records::Envelope;
use reweave_datapath::BlobWriter;
use reweave_encryption::{Place, Sealer};
use s3s::{S3Error, S3Request, S3Result, s3_error};

use super::{cipher::Cipher, context::Ops, permit::Permit};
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

/// What is done with the bytes of one object or part.
pub(super) struct Intake {
    verifier: Verifier,
    sealer: Option<Sealer>,
    len: u64,
}

impl Intake {
    pub(super) fn new(verifier: Verifier, cipher: &Cipher, place: Place) -> S3Result<Self> {
        Ok(Self {
            verifier,
            sealer: cipher.key()?.map(|key| Sealer::new(key, place)),
            len: 0,
        })
    }

    /// Takes the body of a PutObject or an UploadPart. Bytes are written as they come, and can be checked only at their
    /// end. If that fails, their blob is dropped.
    pub(super) async fn body<T>(mut self, ops: &Ops, permit: &Permit, request: &S3Request<T>) -> S3Result<Received> {
        if !payload::is_chunked(&request.headers) {
            self.verifier.check_payload_hash(&request.headers);
        }
        let mut payload = Payload::of(request)?;
        let declared = payload.len;
        let limit = declared.unwrap_or(MAX_BLOB_BYTES);
        check_size(limit)?;
        permit.reserve(ops, declared.unwrap_or(0)).await?;

        let admitted: &Arc<Admitted> = request.extensions.get().ok_or_else(|| s3_error!(InternalError))?;
        let mut writer = self.start(ops, limit).await?;
        loop {
            let next = tokio::time::timeout(Duration::from_secs(1), payload.next());
            let Ok(next) = admitted.wait_for(next).await else {
                // The client is slow, and must not hold memory that others need.
                writer.relieve().await.s3()?;
                continue;
            };
            let Some(bytes) = next? else { break };
            let received = self.len + bytes.len() as u64;
            match declared {
                Some(_) if received > limit => return Err(wrong_length()),
                None if received > limit => return Err(too_large()),
                None => permit.reserve(ops, received).await?,
                Some(_) => {}
            }
            self.write(&mut writer, &bytes).await?;
        }

        let trailers = payload.finish()?;
        if declared.is_some_and(|declared| declared != self.len) {
            return Err(wrong_length());
        }
        let received = self.finish(writer, &trailers).await?;
        ops.metrics.bytes.with_label_values(&["in"]).inc_by(received.len);
        Ok(received)
    }

    /// Takes the `len` bytes of a copy that cannot share its source's.
    pub(super) async fn copy(
        mut self,
        ops: &Ops,
        mut frames: BoxStream<'_, S3Result<Bytes>>,
        len: u64,
    ) -> S3Result<Received> {
        let mut writer = self.start(ops, len).await?;
        while let Some(bytes) = frames.try_next().await? {
            self.write(&mut writer, &bytes).await?;
        }
        self.finish(writer, &HeaderMap::new()).await
    }

    async fn start(&self, ops: &Ops, len: u64) -> S3Result<BlobWriter> {
        let stored = if self.sealer.is_some() {
            Envelope::sealed_len(len)
        } else {
            len
        };
        ops.gateway.write(stored).await.s3()
    }

    async fn write(&mut self, writer: &mut BlobWriter, mut bytes: &[u8]) -> S3Result<()> {
        self.len += bytes.len() as u64;
        self.verifier.update(bytes);
        let Some(sealer) = &mut self.sealer else {
            return writer.write(bytes).await.s3();
        };
        while let Some(segment) = sealer.take(&mut bytes) {
            writer.write(segment).await.s3()?;
        }
        // A client that trickles may take long to fill a segment.
        writer.relieve().await.s3()
    }

    async fn finish(mut self, mut writer: BlobWriter, trailers: &HeaderMap) -> S3Result<Received> {
        let digests = self.verifier.finish(trailers)?;
        if let Some(sealer) = &mut self.sealer {
            writer.write(sealer.finish()).await.s3()?;
        }
        Ok(Received {
            writer,
            len: self.len,
            digests,
        })
    }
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
