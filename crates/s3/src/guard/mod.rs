//! Everything that must be checked before s3s sees a request, or mended after it has answered.

mod body;
mod budget;
mod cors;
mod head;
mod mend;
mod messages;
mod signing;
mod supported;
mod xml;

use std::{sync::Arc, time::Instant};

use http::{Method, Request, Response, StatusCode, request::Parts};
use hyper::body::Incoming;
use s3s::{
    Body, S3Error, S3Result,
    config::{S3Config, StaticConfigProvider},
    s3_error,
    service::{S3Service, S3ServiceBuilder},
};

use crate::{
    access::{Domains, OperationName},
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
        let began = Instant::now();
        let operation = OperationName::default();
        request.extensions_mut().insert(operation.clone());
        let head = Head::of(&request, &self.domains);
        let cross_origin = cors::CrossOrigin::of(&request);

        let is_preflight = request.method() == Method::OPTIONS;
        let answer = if is_preflight {
            cors::preflight(&self.ops.catalog, &head, cross_origin.as_ref()).await
        } else {
            self.pass_to_s3s(&head, request).await
        };
        let mut response = answer.unwrap_or_else(error_response);

        if response.status() == StatusCode::FORBIDDEN && operation.get().is_none() {
            tracing::info!(host = ?head.host, "refused a request's signature; if a proxy changed the host, make it keep the client's");
        }
        if !is_preflight && let Some(cross_origin) = &cross_origin {
            cors::add_headers(&self.ops.catalog, &head, cross_origin, response.headers_mut()).await;
        }
        let operation = operation.get().unwrap_or("Refused");
        mend::reply(&mut response, operation);
        self.count(operation, response.status(), began);
        response
    }

    async fn pass_to_s3s(&self, head: &Head, request: Request<Incoming>) -> S3Result<Response<Body>> {
        let (mut parts, incoming) = request.into_parts();
        admit(head, &mut parts)?;

        let reservation = budget::Reservation::default();
        let refusal = body::Refusal::default();
        let body = body::route(head, &mut parts, incoming, &reservation, &refusal).await?;
        let response = self.service.call(Request::from_parts(parts, body)).await;
        // s3s reports any trouble with a body as its own, so our reason comes first.
        if let Some(error) = refusal.take() {
            return Err(error);
        }
        response.map_err(|_| s3_error!(InternalError))
    }

    fn count(&self, operation: &str, status: StatusCode, began: Instant) {
        let metrics = &self.ops.metrics;
        metrics.requests.with_label_values(&[operation, status.as_str()]).inc();
        let seconds = began.elapsed().as_secs_f64();
        metrics.seconds.with_label_values(&[operation]).observe(seconds);
    }
}

/// Refuses a request for its head, or completes its headers with those that its signed query carries. The order of
/// the checks decides which error a client gets.
fn admit(head: &Head, parts: &mut Parts) -> S3Result<()> {
    supported::refuse_form(parts)?;
    signing::check(head, &mut parts.headers)?;
    supported::check(head, parts)
}

fn error_response(error: S3Error) -> Response<Body> {
    error.to_http_response().unwrap_or_else(|_| {
        let mut response = Response::new(Body::empty());
        *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        response
    })
}
