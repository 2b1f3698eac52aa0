//! Everything that must be checked before s3s sees a request, or mended after it has answered.

mod body;
mod budget;
mod cors;
mod form;
mod head;
mod mend;
mod messages;
mod signing;
mod sts;
mod supported;
mod xml;

use std::{sync::Arc, time::Instant};

use futures::FutureExt;
use http::{Method, Request, Response, StatusCode, request::Parts};
use hyper::body::Incoming;
use ipnet::IpNet;
use reweave_audit::{AuditLog, Event};
use s3s::{
    Body, S3Error, S3Result,
    auth::S3Auth,
    config::{S3Config, StaticConfigProvider},
    s3_error,
    service::{S3Service, S3ServiceBuilder},
};

use crate::{
    access::{Hooks, RecentKeys},
    client::Client,
    domains::Domains,
    keep_alive::{self, KeepAlive},
    ops::Ops,
    trail::Trail,
};
use head::Head;

pub(crate) struct Guard {
    /// Reads the secret of each request's key.
    service: S3Service,
    /// Takes it from memory.
    quick_service: S3Service,
    ops: Ops,
    domains: Domains,
    proxies: Vec<IpNet>,
    audit: AuditLog,
}

fn service(ops: &Ops, domains: &Domains, secrets: impl S3Auth) -> S3Service {
    let mut config = S3Config::default();
    config.xml_max_body_size = xml::MAX_BYTES as usize;
    config.normalize_forward_slash_path = false;

    let mut builder = S3ServiceBuilder::new(ops.clone());
    builder.set_config(Arc::new(StaticConfigProvider::new(config.into())));
    builder.set_auth(secrets);
    builder.set_access(Hooks);
    builder.set_host(domains.clone());
    builder.build()
}

impl Guard {
    pub(crate) fn new(ops: Ops, domains: Domains, proxies: Vec<IpNet>, audit: AuditLog) -> Self {
        Self {
            service: service(&ops, &domains, ops.keys.clone()),
            quick_service: service(&ops, &domains, RecentKeys(ops.keys.clone())),
            ops,
            domains,
            proxies,
            audit,
        }
    }

    pub(crate) async fn handle(self: &Arc<Self>, mut request: Request<Incoming>, peer: Client) -> Response<Body> {
        let id: u64 = rand::random();
        let client = peer.behind(&self.proxies, request.headers());
        request.extensions_mut().insert(client);
        let head = Arc::new(Head::of(&request, &self.domains));
        let cross_origin = cors::CrossOrigin::of(&request).filter(|_| request.method() != Method::OPTIONS);
        let keep_alive = KeepAlive::default();
        request.extensions_mut().insert(keep_alive.clone());

        let mut answer = self.clone().answer(head.clone(), request, client, id).boxed();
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

    async fn answer(
        self: Arc<Self>,
        head: Arc<Head>,
        mut request: Request<Incoming>,
        client: Client,
        id: u64,
    ) -> Response<Body> {
        let began = Instant::now();
        let trail = Trail::new(&self.audit);
        trail.note(|event| {
            event.source = client.address;
            event.tls = Some(client.has_tls);
            event.bucket = Some(head.bucket.clone()).filter(|bucket| !bucket.is_empty());
            event.key = head.names_object().then(|| head.key.clone());
            event.request_id = Some(id.to_string());
        });
        request.extensions_mut().insert(trail.clone());

        let answer = if request.method() == Method::OPTIONS {
            trail.note(|event| event.operation = "Preflight".into());
            let cross_origin = cors::CrossOrigin::of(&request);
            cors::preflight(&self.ops.catalog, &head, cross_origin.as_ref()).await
        } else if form::is_one(&request) {
            form::upload(&self.ops, &head, request, &trail).await
        } else if sts::is_for_it(&head, &request) {
            Ok(sts::answer(&self.ops, &head, request, &trail).await)
        } else {
            self.pass_to_s3s(&head, request, &trail).await
        };
        let mut response = answer.unwrap_or_else(error_response);

        if refuses_signature(&response, &trail) {
            tracing::info!(host = ?head.host, "refused a request's signature; if a proxy changed the host, make it keep the client's");
        }
        let operation = trail.operation().unwrap_or(Trail::REFUSED);
        mend::reply(&mut response, operation, id);
        self.count(operation, response.status(), began);
        trail.note(|event| note_outcome(event, &response));
        response
    }

    async fn pass_to_s3s(&self, head: &Head, request: Request<Incoming>, trail: &Trail) -> S3Result<Response<Body>> {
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
            if !refuses_signature(&response, trail) {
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
    if let Some(signed) = signing::check(head, &mut parts.headers)? {
        parts.extensions.insert(signed);
    }
    supported::check(head, parts)
}

fn refuses_signature(response: &Response<Body>, trail: &Trail) -> bool {
    response.status() == StatusCode::FORBIDDEN && trail.operation().is_none()
}

fn note_outcome(event: &mut Event, response: &Response<Body>) {
    event.status = Some(response.status().as_u16());
    if let Some(version) = response.headers().get("x-amz-version-id") {
        event.version = version.to_str().ok().map(String::from);
    }
    if response.status().as_u16() >= 400 {
        let xml = response.body().bytes().unwrap_or_default();
        event.error = messages::code(&String::from_utf8_lossy(&xml)).map(String::from);
    }
}

fn error_response(error: S3Error) -> Response<Body> {
    error.to_http_response().unwrap_or_else(|_| {
        let mut response = Response::new(Body::empty());
        *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        response
    })
}
