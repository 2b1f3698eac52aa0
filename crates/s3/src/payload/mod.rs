//! An upload's bytes. They go round s3s, which would hold each `aws-chunked` chunk whole, and refuses a body of
//! unknown length. So s3s checks only the signature of the head, and all that covers the body is checked here or by
//! the [`Verifier`](crate::verifier::Verifier).

mod chunks;
mod signatures;

use std::sync::Arc;

use bytes::Bytes;
use futures::{TryStreamExt, stream::BoxStream};
use http::HeaderMap;
use parking_lot::Mutex;
use s3s::{S3Request, S3Result, s3_error};

use chunks::Decoder;
use signatures::Signatures;
pub(crate) use signatures::signing_key;

const DECODED_LENGTH: &str = "x-amz-decoded-content-length";

pub(crate) type Frames = BoxStream<'static, S3Result<Bytes>>;

/// Carries a body from the guard to its operation, in the request's extensions.
#[derive(Clone)]
pub(crate) struct UploadBody(Arc<Mutex<Option<Frames>>>);

impl UploadBody {
    pub(crate) fn new(frames: Frames) -> Self {
        Self(Arc::new(Mutex::new(Some(frames))))
    }

    fn take(&self) -> Option<Frames> {
        self.0.lock().take()
    }
}

pub(crate) fn is_chunked(headers: &HeaderMap) -> bool {
    headers
        .get("x-amz-content-sha256")
        .is_some_and(|value| value.as_bytes().starts_with(b"STREAMING-"))
}

fn number(headers: &HeaderMap, name: &str) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

/// The length of the bytes in a request's body. A proxy that re-chunks declares nothing.
pub(crate) fn declared_len(headers: &HeaderMap) -> Option<u64> {
    number(headers, DECODED_LENGTH).or_else(|| number(headers, "content-length"))
}

/// No byte of it may be trusted until it has ended without an error.
pub(crate) struct Payload {
    /// What the client declared. A proxy that re-chunks declares nothing.
    pub(crate) len: Option<u64>,
    frames: Frames,
    decoder: Option<Decoder>,
    undecoded: Bytes,
}

impl Payload {
    fn plain(frames: Frames, len: Option<u64>) -> Self {
        Self {
            len,
            frames,
            decoder: None,
            undecoded: Bytes::new(),
        }
    }

    /// The body of a request whose signature s3s has accepted.
    pub(crate) fn of<T>(request: &S3Request<T>) -> S3Result<Self> {
        let headers = &request.headers;
        let frames = request.extensions.get::<UploadBody>().and_then(UploadBody::take);
        let frames = frames.ok_or_else(|| s3_error!(InvalidRequest, "The query does not go with an upload."))?;
        if is_chunked(headers) {
            return Self::chunked(request, frames);
        }

        let len = declared_len(headers);
        if len.is_none() && !headers.contains_key("transfer-encoding") {
            return Err(s3_error!(MissingContentLength, "An upload must have a Content-Length."));
        }
        Ok(Self::plain(frames, len))
    }

    fn chunked<T>(request: &S3Request<T>, frames: Frames) -> S3Result<Self> {
        let Some(len) = number(&request.headers, DECODED_LENGTH) else {
            return Err(s3_error!(
                InvalidArgument,
                "The x-amz-decoded-content-length is not a number."
            ));
        };
        let signatures = match request.headers.get("x-amz-content-sha256") {
            Some(kind) if kind != Decoder::UNSIGNED => Some(Signatures::after(request)?),
            _ => None,
        };
        Ok(Self {
            decoder: Some(Decoder::new(len, signatures)),
            ..Self::plain(frames, Some(len))
        })
    }

    /// Cancelling it loses nothing.
    pub(crate) async fn next(&mut self) -> S3Result<Option<Bytes>> {
        let Some(decoder) = &mut self.decoder else {
            return self.frames.try_next().await;
        };
        loop {
            if let Some(data) = decoder.decode(&mut self.undecoded)? {
                return Ok(Some(data));
            }
            // Even an empty slice would pin its read buffer during the wait.
            self.undecoded = Bytes::new();
            let Some(frame) = self.frames.try_next().await? else {
                return Ok(None);
            };
            self.undecoded = frame;
        }
    }

    /// Checks that the body ended where it should, and gives its trailers.
    pub(crate) fn finish(self) -> S3Result<HeaderMap> {
        match self.decoder {
            Some(decoder) => decoder.finish(),
            None => Ok(HeaderMap::new()),
        }
    }
}
