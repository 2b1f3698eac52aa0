//! Everything that must be checked before s3s sees a request, or mended after it has answered.

mod body;
mod cors;
mod head;
mod messages;
mod xml;

use std::{sync::Arc, time::Instant};

use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use s3s::{
    Body, S3Result,
    config::{S3Config, StaticConfigProvider},
    s3_error,
    service::{S3Service, S3ServiceBuilder},
};

use crate::{
    access::{Domains, Operation},
    ops::Ops,
};
use head::Head;

pub(crate) struct Guard {
    service: S3Service,
    ops: Ops,
    domains: Domains,
}

impl Guard {
    pub(crate) fn new(ops: Ops, domains: Domains) -> Self {
        let mut config = S3Config::default();
        config.xml_max_body_size = xml::MAX_BYTES as usize;
        config.normalize_forward_slash_path = false;
        let mut builder = S3ServiceBuilder::new(ops.clone());
        builder.set_config(Arc::new(StaticConfigProvider::new(config.into())));
        builder.set_auth(ops.keys.clone());
        builder.set_access(ops.keys.clone());
        builder.set_host(domains.clone());
        Self {
            service: builder.build(),
            ops,
            domains,
        }
    }

    pub(crate) async fn handle(&self, mut request: Request<Incoming>) -> Response<Body> {
        let (began, operation) = (Instant::now(), Operation::default());
        request.extensions_mut().insert(operation.clone());
        let head = Head::of(&request, &self.domains);
        let cors = cors::Ask::of(&request);
        let answer = match *request.method() == Method::OPTIONS {
            true => cors::preflight(&self.ops.catalog, &head, cors.as_ref()).await,
            false => self.pass(&head, request).await,
        };
        let mut response = answer.or_else(|error| error.to_http_response()).unwrap_or_else(|_| {
            let mut response = Response::new(Body::empty());
            *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
            response
        });
        if response.status() == StatusCode::FORBIDDEN && operation.0.get().is_none() {
            tracing::info!(host = ?head.host, "refused a request's signature; if a proxy changed the host, make it keep the client's");
        }
        if let Some(ask) = cors.filter(|ask| !ask.preflight) {
            cors::decorate(&self.ops.catalog, &head, &ask, response.headers_mut()).await;
        }

        let (metrics, operation) = (&self.ops.metrics, operation.0.get().map_or("Refused", String::as_str));
        mend(&mut response, operation);
        metrics
            .requests
            .with_label_values(&[operation, response.status().as_str()])
            .inc();
        metrics
            .seconds
            .with_label_values(&[operation])
            .observe(began.elapsed().as_secs_f64());
        response
    }

    async fn pass(&self, head: &Head, request: Request<Incoming>) -> S3Result<Response<Body>> {
        let (mut parts, incoming) = request.into_parts();
        head.admit(&mut parts)?;
        let shares = body::Shares::default();
        let (body, verdict) = body::watch(head, &mut parts, incoming, &shares).await?;
        let response = self.service.call(Request::from_parts(parts, body)).await;
        // s3s reports any trouble with a body as its own, so what the watcher saw comes first.
        verdict
            .lock()
            .take()
            .map_or_else(|| response.map_err(|_| s3_error!(InternalError)), Err)
    }
}

/// Gives the reply an id, and makes its XML what S3's is where s3s cannot be told to.
fn mend(response: &mut Response<Body>, operation: &str) {
    let id: u64 = rand::random();
    response.headers_mut().insert("x-amz-request-id", HeaderValue::from(id));
    let xml = || Some(String::from_utf8_lossy(&response.body().bytes()?).into_owned());
    let mended = match (response.status().is_success(), operation) {
        (false, _) => {
            xml().map(|xml| messages::mend(&xml).replace("</Error>", &format!("<RequestId>{id}</RequestId></Error>")))
        }
        // Only here does an ETag have no quotes.
        (true, "GetObjectAttributes") => xml().map(|xml| {
            xml.replace("<ETag>\"", "<ETag>")
                .replace("\"</ETag>", "</ETag>")
                .replace("&quot;", "")
        }),
        // A parser would read a bare carriage return in a key as a line feed.
        (true, _) if operation.starts_with("List") || operation == "DeleteObjects" => response
            .body()
            .bytes()
            .filter(|bytes| bytes.contains(&b'\r'))
            .and_then(|_| xml())
            .map(|xml| xml.replace('\r', "&#13;")),
        (true, _) => None,
    };
    if let Some(xml) = mended {
        *response.body_mut() = xml.into();
    }
}
