//! Keeps the connection of a long copy alive, as S3 does: the reply begins as a success, goes on with spaces, and ends
//! with the result or an error. SDKs look for such an error.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, future::BoxFuture, stream};
use http::{HeaderValue, Response, header};
use s3s::{Body, dto::StreamingBlob};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

const EVERY: Duration = Duration::from_secs(1);
/// Nothing may come before it, not even a space.
const DECLARATION: &[u8] = br#"<?xml version="1.0" encoding="UTF-8"?>"#;

/// Carries word from a copy to the guard, in the request's extensions.
#[derive(Clone, Default)]
pub(crate) struct KeepAlive(Arc<Notify>);

impl KeepAlive {
    /// The request has passed its checks, and may now take long.
    pub(crate) fn begin(&self) {
        self.0.notify_one();
    }

    /// Waits until the reply should be begun.
    pub(crate) async fn until_due(&self) {
        self.0.notified().await;
        sleep(EVERY).await;
    }
}

/// A reply that can be sent now, and that ends with the body of `answer`.
pub(crate) fn early_reply(answer: BoxFuture<'static, Response<Body>>) -> Response<Body> {
    let rest = stream::unfold(Some(answer), async |answer| {
        let mut answer = answer?;
        let Ok(response) = timeout(EVERY, &mut answer).await else {
            return Some((Bytes::from_static(b" "), Some(answer)));
        };
        let xml = response.body().bytes().unwrap_or_default();
        let element = xml.strip_prefix(DECLARATION).unwrap_or(&xml);
        Some((xml.slice_ref(element), None))
    });
    let frames = stream::iter([Bytes::from_static(DECLARATION)]).chain(rest);
    let frames = sync_wrapper::SyncStream::new(frames.map(Ok::<_, Infallible>));

    let mut response = Response::new(StreamingBlob::wrap(frames).into());
    let xml = HeaderValue::from_static("application/xml");
    response.headers_mut().insert(header::CONTENT_TYPE, xml);
    response
}
