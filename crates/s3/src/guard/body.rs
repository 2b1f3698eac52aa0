//! Sends an upload's body round s3s, and checks any other as it streams into s3s.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures::{Stream, StreamExt};
use http::{HeaderMap, Method, request::Parts};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use reweave_catalog::records::Algorithm;
use s3s::{S3Error, S3Result, s3_error};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{
    Head,
    xml::{self, Xml},
};
use crate::{
    ops::{self, BucketXml},
    payload::{self, Detour},
    socket::{PATIENCE, Patience},
    verifier::Verifier,
};

/// Bytes of XML bodies as they were sent.
static RAW: Semaphore = Semaphore::const_new(32 << 20);
/// Bytes of what s3s makes of them. Only a body that has all arrived takes these, so a slow client holds none.
static PARSED: Semaphore = Semaphore::const_new(64 << 20);
/// So little is bounded by the connections.
const SMALL_BYTES: u64 = 65 << 10;
/// Each frame that s3s holds pins a read buffer, so thinner ones are copied together.
const LEAST_FRAME_BYTES: usize = 16 << 10;

pub(super) type Verdict = Arc<Mutex<Option<S3Error>>>;

/// One request's parts of [`RAW`] and [`PARSED`].
#[derive(Clone, Default)]
pub(super) struct Shares(Arc<Mutex<Vec<SemaphorePermit<'static>>>>);

impl Shares {
    async fn take(self, budget: &'static Semaphore, bytes: u64) -> S3Result<()> {
        if bytes > SMALL_BYTES {
            let share = tokio::time::timeout(PATIENCE / 2, budget.acquire_many(bytes as u32)).await;
            let share = share.map_err(|_| s3_error!(SlowDown, "Too many large XML bodies are in progress."))?;
            self.0.lock().extend(share);
        }
        Ok(())
    }
}

/// `shares` must be kept until the request has been answered.
pub(super) async fn watch(
    head: &Head,
    parts: &mut Parts,
    incoming: Incoming,
    shares: &Shares,
) -> S3Result<(s3s::Body, Verdict)> {
    let puts = parts.method == Method::PUT && !head.names_setting();
    let is_upload = puts && head.names_object;
    // The chunks' signatures follow from the one in the header.
    if payload::is_chunked(&parts.headers) && !(is_upload && parts.headers.contains_key("authorization")) {
        return Err(s3_error!(
            NotImplemented,
            "Only uploads that are signed in a header may use aws-chunked."
        ));
    }
    let frames = Frames {
        incoming,
        patience: Patience::new(),
    };
    let verdict = Verdict::default();
    if is_upload {
        parts.extensions.insert(Detour::new(frames.boxed()));
        return Ok((s3s::Body::empty(), verdict));
    }

    let size = frames.incoming.size_hint();
    Xml::default().admit(size.lower())?;
    let verifier = xml_verifier(head, &parts.headers)?;
    if frames.incoming.is_end_stream() {
        return Ok((s3s::Body::empty(), verdict));
    }
    let copy = puts.then(BucketXml::default);
    if let Some(copy) = &copy {
        parts.extensions.insert(copy.clone());
    }
    let mut body = s3s::Body::http_body(Watched {
        frames,
        xml: Xml::default(),
        verifier: Some(verifier),
        copy,
        verdict: verdict.clone(),
        gathered: Vec::new(),
        shares: shares.clone(),
        admission: None,
    });
    if let Some(len) = size.exact() {
        shares.clone().take(&RAW, len).await?;
        return Ok((body, verdict));
    }

    // s3s refuses a body of unknown length, which is what a proxy that re-chunks sends. No signature has been checked
    // yet, so only a few such bodies are held at once.
    static TURNS: Semaphore = Semaphore::const_new(16);
    let turn = tokio::time::timeout(PATIENCE / 6, TURNS.acquire()).await;
    let _turn = turn.map_err(|_| s3_error!(SlowDown, "Too many XML bodies have no Content-Length."))?;
    let whole = body.store_all_limited(xml::MAX_BYTES as usize).await;
    let whole = whole.map_err(|_| verdict.lock().take().unwrap_or(s3_error!(IncompleteBody)))?;
    parts.headers.insert(http::header::CONTENT_LENGTH, whole.len().into());
    Ok((whole.into(), verdict))
}

fn xml_verifier(head: &Head, headers: &HeaderMap) -> S3Result<Verifier> {
    let mut headers = headers.clone();
    ops::drop_empty_headers(&mut headers);
    // When an upload starts or completes, its checksum headers describe the object.
    if head.query.contains_key("uploadId") || head.query.contains_key("uploads") {
        let md5 = headers.remove("content-md5");
        headers = md5
            .map(|md5| (http::HeaderName::from_static("content-md5"), md5))
            .into_iter()
            .collect();
    }
    Verifier::new(&headers, Algorithm::Crc32)
}

/// A body's bytes, for as long as they come fast enough.
struct Frames {
    incoming: Incoming,
    patience: Patience,
}

impl Stream for Frames {
    type Item = S3Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Poll::Ready(frame) = Pin::new(&mut self.incoming).poll_frame(context) else {
            ready!(self.patience.poll_wait(context));
            return Poll::Ready(Some(Err(s3_error!(
                RequestTimeout,
                "The body stalled, or came too slowly."
            ))));
        };
        let frame = frame
            .transpose()
            .map_err(|_| s3_error!(IncompleteBody, "The body was cut off."))?;
        let bytes = frame.and_then(|frame| frame.into_data().ok());
        self.patience.moved(bytes.as_ref().map_or(0, Bytes::len));
        Poll::Ready(bytes.map(Ok))
    }
}

/// An XML body on its way into s3s.
struct Watched {
    frames: Frames,
    xml: Xml,
    /// Until the body has ended.
    verifier: Option<Verifier>,
    copy: Option<BucketXml>,
    verdict: Verdict,
    gathered: Vec<u8>,
    shares: Shares,
    /// The wait for room to parse in, for which the last frame is held back.
    admission: Option<Pin<Box<dyn Future<Output = S3Result<()>> + Send + Sync>>>,
}

impl Watched {
    fn poll_gathered(&mut self, context: &mut Context<'_>) -> Poll<S3Result<Option<Bytes>>> {
        while self.gathered.len() < LEAST_FRAME_BYTES
            && let Some(verifier) = &mut self.verifier
        {
            let bytes = ready!(self.frames.poll_next_unpin(context)).transpose()?;
            if let Some(bytes) = &bytes {
                self.xml.scan(bytes)?;
                verifier.update(bytes);
                self.gathered.extend_from_slice(bytes);
            }
            let ended = bytes.is_none() || self.frames.incoming.is_end_stream();
            if let Some(verifier) = self.verifier.take_if(|_| ended) {
                verifier.finish(&HeaderMap::new())?;
                self.admission = Some(Box::pin(self.shares.clone().take(&PARSED, self.xml.memory_bytes())));
            }
        }
        if let Some(admission) = &mut self.admission {
            let admitted = ready!(admission.as_mut().poll(context));
            self.admission = None;
            admitted?;
        }
        let all = Bytes::from(std::mem::take(&mut self.gathered).into_boxed_slice());
        if let Some(copy) = &self.copy {
            copy.0.lock().push(all.clone());
        }
        Poll::Ready(Ok((!all.is_empty()).then_some(all)))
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
        self.frames.incoming.size_hint()
    }
}
