//! Answers to browsers' cross-origin checks, from a bucket's rules.

use http::{HeaderMap, HeaderValue, Method, Request, Response};
use reweave_catalog::{
    Catalog,
    records::{Bucket, CorsRule},
};
use s3s::{Body, S3Result, s3_error};

use super::Head;
use crate::error::OrS3;

pub(super) struct Ask {
    pub(super) preflight: bool,
    origin: String,
    method: String,
    headers: Vec<String>,
}

/// A pattern may hold one `*`.
fn matches(pattern: &str, text: &str) -> bool {
    pattern.split_once('*').map_or(pattern == text, |(start, end)| {
        text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end))
    })
}

impl Ask {
    pub(super) fn of<B>(request: &Request<B>) -> Option<Self> {
        let header = |name: &str| request.headers().get(name).and_then(|value| value.to_str().ok());
        let preflight = request.method() == Method::OPTIONS;
        let headers = header("access-control-request-headers")
            .unwrap_or_default()
            .split(',')
            .map(|name| name.trim().to_ascii_lowercase());
        Some(Self {
            preflight,
            origin: header("origin")?.into(),
            method: header("access-control-request-method")
                .or((!preflight).then(|| request.method().as_str()))?
                .into(),
            headers: headers.filter(|name| !name.is_empty()).collect(),
        })
    }

    /// Adds the headers of the first rule that allows this, if there is one.
    fn answer(&self, rules: &[CorsRule], headers: &mut HeaderMap) -> Option<()> {
        let (rule, pattern) = rules.iter().find_map(|rule| {
            let allowed = |name: &String| {
                rule.headers
                    .iter()
                    .any(|pattern| matches(&pattern.to_ascii_lowercase(), name))
            };
            let pattern = rule.origins.iter().find(|pattern| matches(pattern, &self.origin))?;
            (rule.methods.contains(&self.method) && self.headers.iter().all(allowed)).then_some((rule, pattern))
        })?;
        let values = [
            (
                "access-control-allow-origin",
                if pattern == "*" {
                    pattern.clone()
                } else {
                    self.origin.clone()
                },
            ),
            (
                "access-control-allow-credentials",
                if pattern == "*" { "" } else { "true" }.into(),
            ),
            ("access-control-allow-methods", rule.methods.join(", ")),
            ("access-control-allow-headers", self.headers.join(", ")),
            ("access-control-expose-headers", rule.expose.join(", ")),
            (
                "access-control-max-age",
                rule.max_age_seconds
                    .map_or_else(String::new, |seconds| seconds.to_string()),
            ),
            (
                "vary",
                "Origin, Access-Control-Request-Headers, Access-Control-Request-Method".into(),
            ),
        ];
        for (name, value) in values.into_iter().filter(|(_, value)| !value.is_empty()) {
            headers.insert(name, HeaderValue::try_from(value).ok()?);
        }
        Some(())
    }
}

/// A preflight carries no signature, so it does not tell a missing bucket from one without rules.
pub(super) async fn preflight(catalog: &Catalog, head: &Head, ask: Option<&Ask>) -> S3Result<Response<Body>> {
    let ask = ask.ok_or_else(|| {
        s3_error!(
            InvalidRequest,
            "A preflight needs Origin and Access-Control-Request-Method."
        )
    })?;
    let (bucket, mut response) = (
        catalog.get::<Bucket>(&head.bucket).await.s3()?,
        Response::new(Body::empty()),
    );
    let allowed = bucket.and_then(|bucket| ask.answer(&bucket.cors, response.headers_mut()));
    allowed
        .map(|()| response)
        .ok_or_else(|| s3_error!(AccessDenied, "The bucket's CORS rules do not allow this request."))
}

pub(super) async fn decorate(catalog: &Catalog, head: &Head, ask: &Ask, headers: &mut HeaderMap) {
    if let Ok(Some(bucket)) = catalog.get::<Bucket>(&head.bucket).await {
        ask.answer(&bucket.cors, headers);
    }
}
