//! A bucket's CORS rules as S3 writes them. The guard applies them.

use reweave_catalog::records::{CorsRule, Right};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    commit,
    context::Ops,
    reply::{Reply, reply},
};

const MAX_RULES: usize = 100;
const MAX_BYTES: usize = 64 << 10;
const METHODS: [&str; 5] = ["GET", "PUT", "POST", "DELETE", "HEAD"];

pub(super) async fn put(ops: &Ops, request: S3Request<PutBucketCorsInput>) -> Reply<PutBucketCorsOutput> {
    let S3Request { input, credentials, .. } = request;
    let given = input.cors_configuration.cors_rules;
    let rules: Vec<CorsRule> = given.into_iter().map(from_xml).collect::<S3Result<_>>()?;
    let bytes: usize = rules.iter().map(text_bytes).sum();
    if rules.len() > MAX_RULES || bytes > MAX_BYTES {
        return Err(s3_error!(
            InvalidRequest,
            "A bucket may have {MAX_RULES} CORS rules, of {MAX_BYTES} bytes in all."
        ));
    }

    commit::change_bucket(ops, &credentials, &input.bucket, |bucket| bucket.cors = rules.clone()).await?;
    reply(PutBucketCorsOutput::default())
}

pub(super) async fn get(ops: &Ops, request: S3Request<GetBucketCorsInput>) -> Reply<GetBucketCorsOutput> {
    let S3Request { input, credentials, .. } = request;
    let bucket = ops.bucket(&credentials, &input.bucket, Right::Read).await?;
    let rules = bucket.cors.clone();
    if rules.is_empty() {
        return Err(s3_error!(NoSuchCORSConfiguration, "The bucket has no CORS rules."));
    }
    reply(GetBucketCorsOutput {
        cors_rules: Some(rules.into_iter().map(to_xml).collect()),
    })
}

pub(super) async fn delete(ops: &Ops, request: S3Request<DeleteBucketCorsInput>) -> Reply<DeleteBucketCorsOutput> {
    let S3Request { input, credentials, .. } = request;
    commit::change_bucket(ops, &credentials, &input.bucket, |bucket| bucket.cors.clear()).await?;
    reply(DeleteBucketCorsOutput::default())
}

fn from_xml(xml: CORSRule) -> S3Result<CorsRule> {
    let rule = CorsRule {
        id: xml.id,
        origins: xml.allowed_origins,
        methods: xml.allowed_methods,
        headers: xml.allowed_headers.unwrap_or_default(),
        expose: xml.expose_headers.unwrap_or_default(),
        max_age_seconds: xml.max_age_seconds,
    };
    for method in &rule.methods {
        if !METHODS.contains(&method.as_str()) {
            return Err(s3_error!(
                InvalidRequest,
                "A CORS rule cannot allow the method '{method}'."
            ));
        }
    }
    for pattern in rule.origins.iter().chain(&rule.headers) {
        if pattern.matches('*').count() > 1 {
            return Err(s3_error!(InvalidRequest, "'{pattern}' has more than one wildcard."));
        }
    }
    Ok(rule)
}

fn to_xml(rule: CorsRule) -> CORSRule {
    CORSRule {
        allowed_headers: Some(rule.headers),
        allowed_methods: rule.methods,
        allowed_origins: rule.origins,
        expose_headers: Some(rule.expose),
        id: rule.id,
        max_age_seconds: rule.max_age_seconds,
    }
}

/// Even an empty text counts for one.
fn text_bytes(rule: &CorsRule) -> usize {
    let lists = [&rule.origins, &rule.methods, &rule.headers, &rule.expose];
    let texts = lists.into_iter().flatten().chain(&rule.id);
    texts.map(|text| text.len() + 1).sum()
}
