//! Answers to browsers' cross-origin checks, from a bucket's rules.

use http::{HeaderMap, HeaderValue, Method, Request, Response, header::InvalidHeaderValue};
use reweave_catalog::{
    Catalog,
    records::{CorsRule, StoredBucket},
};
use s3s::{Body, S3Result, s3_error};

use super::head::Head;
use crate::error::OrS3;

/// What a browser asks to do.
pub(super) struct CrossOrigin {
    origin: String,
    method: String,
    headers: Vec<String>,
}

/// A pattern may hold one `*`.
fn matches(pattern: &str, text: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}

fn allows_header(rule: &CorsRule, name: &str) -> bool {
    rule.headers
        .iter()
        .any(|pattern| matches(&pattern.to_ascii_lowercase(), name))
}

impl CrossOrigin {
    pub(super) fn of<B>(request: &Request<B>) -> Option<Self> {
        let header = |name: &str| request.headers().get(name).and_then(|value| value.to_str().ok());
        let origin = header("origin")?;
        let method = match header("access-control-request-method") {
            Some(method) => method,
            None if request.method() == Method::OPTIONS => return None,
            None => request.method().as_str(),
        };
        let headers = header("access-control-request-headers")
            .unwrap_or_default()
            .split(',')
            .map(|name| name.trim().to_ascii_lowercase())
            .filter(|name| !name.is_empty())
            .collect();
        Some(Self {
            origin: origin.into(),
            method: method.into(),
            headers,
        })
    }

    /// Adds the headers of the first rule that allows this, and says whether there is one.
    fn answer(&self, rules: &[CorsRule], headers: &mut HeaderMap) -> bool {
        for rule in rules {
            if let Some(pattern) = rule.origins.iter().find(|pattern| matches(pattern, &self.origin))
                && rule.methods.contains(&self.method)
                && self.headers.iter().all(|name| allows_header(rule, name))
            {
                return self.allow(rule, pattern, headers).is_ok();
            }
        }
        false
    }

    /// `pattern` is the one of the rule's origins that matched.
    fn allow(&self, rule: &CorsRule, pattern: &str, headers: &mut HeaderMap) -> Result<(), InvalidHeaderValue> {
        let mut set = |name: &'static str, value: &str| -> Result<(), InvalidHeaderValue> {
            if !value.is_empty() {
                headers.insert(name, HeaderValue::try_from(value)?);
            }
            Ok(())
        };
        if pattern == "*" {
            set("access-control-allow-origin", "*")?;
        } else {
            set("access-control-allow-origin", &self.origin)?;
            set("access-control-allow-credentials", "true")?;
        }
        set("access-control-allow-methods", &rule.methods.join(", "))?;
        set("access-control-allow-headers", &self.headers.join(", "))?;
        set("access-control-expose-headers", &rule.expose.join(", "))?;
        if let Some(seconds) = rule.max_age_seconds {
            set("access-control-max-age", &seconds.to_string())?;
        }
        set(
            "vary",
            "Origin, Access-Control-Request-Headers, Access-Control-Request-Method",
        )
    }
}

/// A preflight carries no signature, so it does not tell a missing bucket from one without rules.
pub(super) async fn preflight(catalog: &Catalog, head: &Head, asked: Option<&CrossOrigin>) -> S3Result<Response<Body>> {
    let Some(asked) = asked else {
        return Err(s3_error!(
            InvalidRequest,
            "A preflight needs Origin and Access-Control-Request-Method."
        ));
    };
    let mut response = Response::new(Body::empty());
    if let Some(bucket) = catalog.get::<StoredBucket>(&head.bucket).await.s3()?
        && asked.answer(&bucket.cors, response.headers_mut())
    {
        return Ok(response);
    }
    Err(s3_error!(
        AccessDenied,
        "The bucket's CORS rules do not allow this request."
    ))
}

/// For the reply to any request but a preflight.
pub(super) async fn add_headers(catalog: &Catalog, head: &Head, asked: &CrossOrigin, headers: &mut HeaderMap) {
    if let Ok(Some(bucket)) = catalog.get::<StoredBucket>(&head.bucket).await {
        asked.answer(&bucket.cors, headers);
    }
}
