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

use futures::FutureExt;
use http::{Method, Request, Response, StatusCode, request::Parts};
use hyper::body::Incoming;
use s3s::{
    Body, S3Error, S3Result,
    auth::S3Auth,
    config::{S3Config, StaticConfigProvider},
    s3_error,
    service::{S3Service, S3ServiceBuilder},
};

use crate::{
    access::{Domains, OperationName, RecentKeys},
    keep_alive::{self, KeepAlive},
    ops::Ops,
};
use head::Head;

pub(crate) struct Guard {
    /// Reads the secret of each request's key.
    service: S3Service,
    /// Takes it from memory.
    quick_service: S3Service,
    ops: Ops,
    domains: Domains,
}

fn service(ops: &Ops, domains: &Domains, secrets: impl S3Auth) -> S3Service {
    let mut config = S3Config::default();
    config.xml_max_body_size = xml::MAX_BYTES as usize;
    config.normalize_forward_slash_path = false;

    let mut builder = S3ServiceBuilder::new(ops.clone());
    builder.set_config(Arc::new(StaticConfigProvider::new(config.into())));
    builder.set_auth(secrets);
    builder.set_access(ops.keys.clone());
    builder.set_host(domains.clone());
    builder.build()
}

impl Guard {
    pub(crate) fn new(ops: Ops, domains: Domains) -> Self {
        Self {
            service: service(&ops, &domains, ops.keys.clone()),
            quick_service: service(&ops, &domains, RecentKeys(ops.keys.clone())),
            ops,
            domains,
        }
    }

    pub(crate) async fn handle(self: &Arc<Self>, mut request: Request<Incoming>) -> Response<Body> {
        let id: u64 = rand::random();
        let head = Arc::new(Head::of(&request, &self.domains));
        let cross_origin = cors::CrossOrigin::of(&request).filter(|_| request.method() != Method::OPTIONS);
        let keep_alive = KeepAlive::default();
        request.extensions_mut().insert(keep_alive.clone());

        let mut answer = self.clone().answer(head.clone(), request, id).boxed();
        let mut response = tokio::select! {
            biased;
            response = &mut answer => response,
            () = keep_alive.until_due() => keep_alive::early_reply(answer),
        };
        if let Some(cross_origin) = &cross_origin {
            cors::add_headers(&self.ops.catalog, &head, cross_origin, response.headers_mut()).await;
        }
        response.headers_mut().insert("x-amz-request-id", id.into());
        response
    }

    async fn answer(self: Arc<Self>, head: Arc<Head>, mut request: Request<Incoming>, id: u64) -> Response<Body> {
        let began = Instant::now();
        let operation = OperationName::default();
        request.extensions_mut().insert(operation.clone());

        let answer = if request.method() == Method::OPTIONS {
            let cross_origin = cors::CrossOrigin::of(&request);
            cors::preflight(&self.ops.catalog, &head, cross_origin.as_ref()).await
        } else {
            self.pass_to_s3s(&head, request, &operation).await
        };
        let mut response = answer.unwrap_or_else(error_response);

        if refuses_signature(&response, &operation) {
            tracing::info!(host = ?head.host, "refused a request's signature; if a proxy changed the host, make it keep the client's");
        }
        let operation = operation.get().unwrap_or("Refused");
        mend::reply(&mut response, operation, id);
        self.count(operation, response.status(), began);
        response
    }

    async fn pass_to_s3s(
        &self,
        head: &Head,
        request: Request<Incoming>,
        operation: &OperationName,
    ) -> S3Result<Response<Body>> {
        let (mut parts, incoming) = request.into_parts();
        admit(head, &mut parts)?;

        let reservation = budget::Reservation::default();
        let refusal = body::Refusal::default();
        let body = body::route(head, &mut parts, incoming, &reservation, &refusal).await?;
        // A key's secret may have changed since it was remembered. With no body to use up, a request can be tried again.
        if body.bytes().is_some_and(|bytes| bytes.is_empty()) {
            let request = Request::from_parts(parts.clone(), Body::empty());
            let response = self.quick_service.call(request).await;
            let response = response.map_err(|_| s3_error!(InternalError))?;
            if !refuses_signature(&response, operation) {
                return Ok(response);
            }
        }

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

fn refuses_signature(response: &Response<Body>, operation: &OperationName) -> bool {
    response.status() == StatusCode::FORBIDDEN && operation.get().is_none()
}

fn error_response(error: S3Error) -> Response<Body> {
    error.to_http_response().unwrap_or_else(|_| {
        let mut response = Response::new(Body::empty());
        *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        response
    })
}
