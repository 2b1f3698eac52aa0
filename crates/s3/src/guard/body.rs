//! Checks on a request's body, made as it streams into s3s.

use std::{
    io,
    pin::Pin,
    sync::{Arc, LazyLock},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{Method, request::Parts};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use reweave_catalog::records::Algorithm;
use s3s::{S3Error, S3Result, s3_error};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::PollSemaphore;

use super::{
    Head,
    xml::{self, Xml},
};
use crate::{
    checksum::Verifier,
    ops::Unmeasured,
    socket::{PATIENCE, Patience},
};

/// Bytes of all the XML bodies and chunks that s3s holds whole. Small ones are bounded by the connections.
static HELD: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(96 << 20)));
const SMALL_BYTES: u64 = 65 << 10;
/// Each frame that s3s holds pins a read buffer, so thinner ones are copied together.
const LEAST_FRAME_BYTES: usize = 16 << 10;
/// s3s holds each chunk of an `aws-chunked` body whole. SDKs send from 64 KiB to 1 MiB, or one chunk for each part.
const MAX_CHUNK_BYTES: u64 = 16 << 20;

pub(super) type Verdict = Arc<Mutex<Option<S3Error>>>;

enum Inspect {
    Nothing,
    Chunks(Chunks),
    Xml(Xml, Option<Box<Verifier>>),
}

struct Watched {
    incoming: Incoming,
    inspect: Inspect,
    patience: Patience,
    verdict: Verdict,
    gathered: Vec<u8>,
    ended: bool,
    room: PollSemaphore,
    share: Share,
}

/// A part of [`HELD`].
type Share = Option<OwnedSemaphorePermit>;

fn crowded() -> S3Error {
    s3_error!(SlowDown, "Too many large XML bodies and aws-chunked chunks are in progress.")
}

async fn share_for_xml(len: u64) -> S3Result<Share> {
    let Some(bytes) = Some(xml::memory_bytes(len)).filter(|&bytes| bytes > SMALL_BYTES) else { return Ok(None) };
    let share = tokio::time::timeout(PATIENCE / 2, HELD.clone().acquire_many_owned(bytes as u32)).await;
    share.map(Result::ok).map_err(|_| crowded())
}

/// The share must be kept until the request has been answered.
pub(super) async fn watch(head: &Head, parts: &mut Parts, incoming: Incoming) -> S3Result<(s3s::Body, Verdict, Share)> {
    let chunked =
        parts.headers.get("x-amz-content-sha256").is_some_and(|value| value.as_bytes().starts_with(b"STREAMING-"));
    let object_data = parts.method == Method::PUT && head.names_object && !head.query.contains_key("tagging");
    let inspect = match (object_data, chunked) {
        // s3s decodes chunks only under a signature in the header, and would store the framing otherwise.
        (true, true) if parts.headers.contains_key("authorization") => Inspect::Chunks(Chunks::Size(0, 0)),
        (_, true) => {
            return Err(s3_error!(NotImplemented, "Only uploads that are signed in a header may use aws-chunked."));
        }
        (true, false) => Inspect::Nothing,
        (false, false) => {
            Xml::default().admit(incoming.size_hint().lower())?;
            let mut headers = parts.headers.clone();
            // When an upload starts or completes, its checksum headers describe the object.
            if head.query.contains_key("uploadId") || head.query.contains_key("uploads") {
                headers = headers
                    .get("content-md5")
                    .map(|md5| (http::HeaderName::from_static("content-md5"), md5.clone()))
                    .into_iter()
                    .collect();
            }
            Inspect::Xml(Xml::default(), Some(Verifier::new(&headers, Algorithm::Crc32)?.into()))
        }
    };
    let verdict = Verdict::default();
    if incoming.is_end_stream() {
        return Ok((s3s::Body::empty(), verdict, None));
    }
    let unmeasured = incoming.size_hint().exact().is_none() && !chunked;
    let mut share = if object_data { None } else { share_for_xml(incoming.size_hint().lower()).await? };
    let mut body = s3s::Body::http_body(Watched {
        incoming,
        inspect,
        patience: Patience::new(),
        verdict: verdict.clone(),
        gathered: Vec::new(),
        ended: false,
        room: PollSemaphore::new(HELD.clone()),
        share: None,
    });
    // s3s refuses a body of unknown length, which is what a proxy that re-chunks sends.
    if unmeasured && object_data {
        parts.extensions.insert(Unmeasured(Arc::new(Mutex::new(Some(std::mem::take(&mut body))))));
    } else if unmeasured {
        // No signature has been checked yet, so only a few such bodies are held at once.
        static TURNS: Semaphore = Semaphore::const_new(16);
        let turn = tokio::time::timeout(PATIENCE / 6, TURNS.acquire()).await;
        let _turn = turn.map_err(|_| s3_error!(SlowDown, "Too many XML bodies have no Content-Length."))?;
        let whole = body.store_all_limited(xml::MAX_BYTES as usize).await;
        let whole = whole.map_err(|_| verdict.lock().take().unwrap_or(s3_error!(IncompleteBody)))?;
        (share, body) = (share_for_xml(whole.len() as u64).await?, whole.into());
    }
    if let Some(len) = body.size_hint().exact().filter(|_| unmeasured) {
        parts.headers.insert(http::header::CONTENT_LENGTH, len.into());
    }
    Ok((body, verdict, share))
}

impl Watched {
    /// Waits until the chunk that has begun may be held. It keeps no share meanwhile, so all cannot wait for ever.
    fn poll_room(&mut self, context: &mut Context<'_>) -> Poll<S3Result<()>> {
        let held = self.share.as_ref().map_or(SMALL_BYTES, |share| share.num_permits() as u64);
        if let Inspect::Chunks(Chunks::Data(left)) = self.inspect
            && left > held
        {
            self.share = None;
            let Poll::Ready(share) = self.room.poll_acquire_many(context, left.next_multiple_of(1 << 18) as u32) else {
                return self.patience.poll_wait(context).map(|()| Err(crowded()));
            };
            self.share = share;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_gathered(&mut self, context: &mut Context<'_>) -> Poll<S3Result<Option<Bytes>>> {
        while self.gathered.len() < LEAST_FRAME_BYTES && !self.ended {
            ready!(self.poll_room(context))?;
            match ready!(self.poll_bytes(context))? {
                bytes if matches!(self.inspect, Inspect::Nothing) => return Poll::Ready(Ok(bytes)),
                Some(bytes) => self.gathered.extend_from_slice(&bytes),
                None => self.ended = true,
            }
        }
        let all = std::mem::take(&mut self.gathered).into_boxed_slice();
        Poll::Ready(Ok((!all.is_empty()).then(|| all.into())))
    }
    fn poll_bytes(&mut self, context: &mut Context<'_>) -> Poll<S3Result<Option<Bytes>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.incoming).poll_frame(context) else {
            return self
                .patience
                .poll_wait(context)
                .map(|()| Err(s3_error!(RequestTimeout, "The body stalled, or came too slowly.")));
        };
        let frame = frame.transpose().map_err(|_| s3_error!(IncompleteBody, "The body was cut off."))?;
        let bytes = frame.and_then(|frame| frame.into_data().ok());
        let seen = bytes.as_deref().unwrap_or_default();
        self.patience.moved(seen.len());
        match &mut self.inspect {
            Inspect::Nothing => {}
            Inspect::Chunks(chunks) => chunks.scan(seen)?,
            Inspect::Xml(xml, verifier) => {
                xml.scan(seen)?;
                verifier.iter_mut().for_each(|verifier| verifier.update(seen));
                verifier
                    .take_if(|_| bytes.is_none() || self.incoming.is_end_stream())
                    .map(|verifier| verifier.finish(None))
                    .transpose()?;
            }
        }
        Poll::Ready(Ok(bytes))
    }
}

impl Body for Watched {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let next = ready!(self.poll_gathered(context)).map_err(|error| {
            self.verdict.lock().get_or_insert(error);
            io::Error::other("the body was refused")
        });
        Poll::Ready(next.map(|bytes| bytes.map(Frame::data)).transpose())
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }
}

/// Follows the framing of an `aws-chunked` body just far enough to see each chunk's size.
enum Chunks {
    /// The number so far, and how many digits it has.
    Size(u64, u8),
    RestOfLine(u64),
    Data(u64),
    Trailers,
}

impl Chunks {
    fn scan(&mut self, mut bytes: &[u8]) -> S3Result<()> {
        while let Some((&byte, rest)) = bytes.split_first() {
            (*self, bytes) = match (&*self, char::from(byte).to_digit(16)) {
                (Self::Size(size, digits), Some(digit)) => (Self::Size(size * 16 + u64::from(digit), digits + 1), rest),
                (Self::Size(size, _), None) => (Self::RestOfLine(*size), bytes),
                (Self::RestOfLine(0), _) if byte == b'\n' => (Self::Trailers, rest),
                (Self::RestOfLine(size), _) => {
                    (if byte == b'\n' { Self::Data(size + 2) } else { Self::RestOfLine(*size) }, rest)
                }
                (&Self::Data(left), _) if left > bytes.len() as u64 => (Self::Data(left - bytes.len() as u64), &[][..]),
                (&Self::Data(left), _) => (Self::Size(0, 0), &bytes[left as usize..]),
                (Self::Trailers, _) => return Ok(()),
            };
            // s3s reads only eight digits, so with more the two would disagree on where chunks end.
            if matches!(self, Self::Size(size, digits) if *size > MAX_CHUNK_BYTES || *digits > 8) {
                return Err(s3_error!(
                    InvalidRequest,
                    "A chunk of an aws-chunked body may have at most {MAX_CHUNK_BYTES} bytes."
                ));
            }
        }
        Ok(())
    }
}
