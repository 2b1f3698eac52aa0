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
use reweave_policy::AccessPolicy;
use s3s::{S3Error, S3Result, s3_error};
use tokio::sync::Semaphore;

use super::{
    budget::{PARSED, RAW, Reservation, SMALL_BYTES},
    head::Head,
    xml::{self, Scanner},
};
use crate::{
    access::Signed,
    error::malformed_policy,
    ops::{self, BucketXml},
    payload::{self, UploadBody},
    socket::{MAX_WAIT, WaitBudget},
    verifier::Verifier,
};

/// Each frame that s3s holds pins a read buffer, so thinner ones are copied together.
const LEAST_FRAME_BYTES: usize = 16 << 10;

/// Why a body was refused while s3s was reading it.
#[derive(Clone, Default)]
pub(super) struct Refusal(Arc<Mutex<Option<S3Error>>>);

impl Refusal {
    /// The first reason stands.
    fn record(&self, error: S3Error) {
        self.0.lock().get_or_insert(error);
    }

    pub(super) fn take(&self) -> Option<S3Error> {
        self.0.lock().take()
    }
}

/// The body that s3s is to see. `reservation` must be kept until the request has been answered.
pub(super) async fn route(
    head: &Head,
    parts: &mut Parts,
    incoming: Incoming,
    reservation: &Reservation,
    refusal: &Refusal,
) -> S3Result<s3s::Body> {
    let puts_bucket_or_object = parts.method == Method::PUT && !head.names_setting();
    let is_upload = puts_bucket_or_object && head.names_object();
    // The chunks' signatures follow from the one in the header.
    if payload::is_chunked(&parts.headers) && !(is_upload && parts.headers.contains_key("authorization")) {
        return Err(s3_error!(
            NotImplemented,
            "Only uploads that are signed in a header may use aws-chunked."
        ));
    }

    let frames = Frames::new(incoming);
    if is_upload {
        parts.extensions.insert(UploadBody::new(frames.boxed()));
        return Ok(s3s::Body::empty());
    }

    let size = frames.incoming.size_hint();
    let is_policy = head.query.contains_key("policy");
    if is_policy {
        check_policy_size(size.lower())?;
    }
    xml::check_size(size.lower())?;
    // Anyone can send such a request, so it gets none of the memory that large bodies share.
    if parts.extensions.get::<Signed>().is_none() && size.exact().is_none_or(|len| len > SMALL_BYTES) {
        return Err(s3_error!(
            AccessDenied,
            "A request that is not signed may have a document of at most {SMALL_BYTES} bytes, with a Content-Length."
        ));
    }
    let verifier = xml_verifier(head, &parts.headers)?;
    if frames.incoming.is_end_stream() {
        return Ok(s3s::Body::empty());
    }

    let bucket_xml = puts_bucket_or_object.then(BucketXml::default);
    if let Some(bucket_xml) = &bucket_xml {
        parts.extensions.insert(bucket_xml.clone());
    }
    let body = s3s::Body::http_body(XmlBody {
        frames,
        scanner: (!is_policy).then(Scanner::default),
        len: 0,
        verifier: Some(verifier),
        bucket_xml,
        refusal: refusal.clone(),
        gathered: Vec::new(),
        reservation: reservation.clone(),
        admission: None,
    });

    if let Some(len) = size.exact() {
        reservation.clone().add(&RAW, len).await?;
        return Ok(body);
    }
    let whole = read_whole(body, refusal).await?;
    parts.headers.insert(http::header::CONTENT_LENGTH, whole.len().into());
    Ok(whole.into())
}

/// s3s refuses a body of unknown length, which is what a proxy that re-chunks sends. No signature has been checked yet,
/// so only a few such bodies are held at once.
async fn read_whole(mut body: s3s::Body, refusal: &Refusal) -> S3Result<Bytes> {
    static TURNS: Semaphore = Semaphore::const_new(16);
    let turn = tokio::time::timeout(MAX_WAIT / 6, TURNS.acquire()).await;
    let _turn = turn.map_err(|_| s3_error!(SlowDown, "Too many XML bodies have no Content-Length."))?;
    let whole = body.store_all_limited(xml::MAX_BYTES as usize).await;
    whole.map_err(|_| refusal.take().unwrap_or(s3_error!(IncompleteBody)))
}

fn check_policy_size(bytes: u64) -> S3Result<()> {
    let most = AccessPolicy::MAX_BYTES;
    if bytes > (most + '\u{feff}'.len_utf8()) as u64 {
        return Err(malformed_policy(format_args!("a policy may have at most {most} bytes")));
    }
    Ok(())
}

fn xml_verifier(head: &Head, headers: &HeaderMap) -> S3Result<Verifier> {
    let mut headers = headers.clone();
    ops::drop_empty_headers(&mut headers);
    // When an upload starts or completes, its checksum headers describe the object.
    if head.query.contains_key("uploadId") || head.query.contains_key("uploads") {
        let md5 = headers.remove("content-md5");
        headers.clear();
        if let Some(md5) = md5 {
            headers.insert("content-md5", md5);
        }
    }
    Verifier::new(&headers, Algorithm::Crc32)
}

/// A body's bytes, for as long as they come fast enough.
pub(super) struct Frames {
    incoming: Incoming,
    wait_budget: WaitBudget,
}

impl Frames {
    pub(super) fn new(incoming: Incoming) -> Self {
        Self {
            incoming,
            wait_budget: WaitBudget::new(),
        }
    }
}

impl Stream for Frames {
    type Item = S3Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Poll::Ready(frame) = Pin::new(&mut self.incoming).poll_frame(context) else {
            ready!(self.wait_budget.poll_wait(context));
            return Poll::Ready(Some(Err(s3_error!(
                RequestTimeout,
                "The body stalled, or came too slowly."
            ))));
        };
        let frame = frame
            .transpose()
            .map_err(|_| s3_error!(IncompleteBody, "The body was cut off."))?;
        let bytes = frame.and_then(|frame| frame.into_data().ok());
        self.wait_budget.moved(bytes.as_ref().map_or(0, Bytes::len));
        Poll::Ready(bytes.map(Ok))
    }
}

/// An XML body on its way into s3s.
struct XmlBody {
    frames: Frames,
    /// `None` for a policy, which is JSON.
    scanner: Option<Scanner>,
    len: u64,
    /// Until the body has ended.
    verifier: Option<Verifier>,
    /// Where a copy is kept, for a CreateBucket.
    bucket_xml: Option<BucketXml>,
    refusal: Refusal,
    gathered: Vec<u8>,
    reservation: Reservation,
    /// The wait for room to parse in, for which the last frame is held back.
    admission: Option<Pin<Box<dyn Future<Output = S3Result<()>> + Send + Sync>>>,
}

impl XmlBody {
    fn poll_gathered(&mut self, context: &mut Context<'_>) -> Poll<S3Result<Option<Bytes>>> {
        while self.gathered.len() < LEAST_FRAME_BYTES
            && let Some(verifier) = &mut self.verifier
        {
            let bytes = ready!(self.frames.poll_next_unpin(context)).transpose()?;
            if let Some(bytes) = &bytes {
                self.len += bytes.len() as u64;
                match &mut self.scanner {
                    Some(scanner) => scanner.scan(bytes)?,
                    None => check_policy_size(self.len)?,
                }
                verifier.update(bytes);
                self.gathered.extend_from_slice(bytes);
            }
            if bytes.is_none() || self.frames.incoming.is_end_stream() {
                self.end()?;
            }
        }

        if let Some(admission) = &mut self.admission {
            let admitted = ready!(admission.as_mut().poll(context));
            self.admission = None;
            admitted?;
        }

        let frame = Bytes::from(std::mem::take(&mut self.gathered).into_boxed_slice());
        if let Some(BucketXml(copy)) = &self.bucket_xml {
            copy.lock().push(frame.clone());
        }
        Poll::Ready(Ok(if frame.is_empty() { None } else { Some(frame) }))
    }

    /// Checks the whole body, and starts the wait for room to parse it in.
    fn end(&mut self) -> S3Result<()> {
        if let Some(verifier) = self.verifier.take() {
            verifier.finish(&HeaderMap::new())?;
        }
        let bytes = self.scanner.as_ref().map_or(0, Scanner::memory_bytes);
        let admission = self.reservation.clone().add(&PARSED, bytes);
        self.admission = Some(Box::pin(admission));
        Ok(())
    }
}

impl Body for XmlBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Poll::Ready(match ready!(self.poll_gathered(context)) {
            Ok(Some(bytes)) => Some(Ok(Frame::data(bytes))),
            Ok(None) => None,
            Err(error) => {
                self.refusal.record(error);
                Some(Err(io::Error::other("the body was refused")))
            }
        })
    }

    fn size_hint(&self) -> SizeHint {
        self.frames.incoming.size_hint()
    }
}
