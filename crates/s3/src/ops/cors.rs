//! A bucket's CORS rules as S3 writes them. The guard applies them.

use reweave_catalog::records::CorsRule;
use s3s::{S3Request, dto::*, s3_error};

use super::{
    commit,
    context::Ops,
    reply::{Reply, reply},
};
use crate::access::Ask;

pub(super) async fn put(ops: &Ops, ask: Ask, request: S3Request<PutBucketCorsInput>) -> Reply<PutBucketCorsOutput> {
    let input = request.input;
    let given = input.cors_configuration.cors_rules;
    let rules: Vec<CorsRule> = given.into_iter().map(from_xml).collect();
    commit::change_settings(ops, ask, |bucket| bucket.set_cors(&rules)).await?;
    reply(PutBucketCorsOutput::default())
}

pub(super) async fn get(ops: &Ops, ask: Ask, _: S3Request<GetBucketCorsInput>) -> Reply<GetBucketCorsOutput> {
    let bucket = ops.bucket(ask).await?;
    let rules = bucket.cors.clone();
    if rules.is_empty() {
        return Err(s3_error!(NoSuchCORSConfiguration, "The bucket has no CORS rules."));
    }
    reply(GetBucketCorsOutput {
        cors_rules: Some(rules.into_iter().map(to_xml).collect()),
    })
}

pub(super) async fn delete(ops: &Ops, ask: Ask, _: S3Request<DeleteBucketCorsInput>) -> Reply<DeleteBucketCorsOutput> {
    commit::change_settings(ops, ask, |bucket| bucket.set_cors(&[])).await?;
    reply(DeleteBucketCorsOutput::default())
}

fn from_xml(xml: CORSRule) -> CorsRule {
    CorsRule {
        id: xml.id,
        origins: xml.allowed_origins,
        methods: xml.allowed_methods,
        headers: xml.allowed_headers.unwrap_or_default(),
        expose: xml.expose_headers.unwrap_or_default(),
        max_age_seconds: xml.max_age_seconds,
    }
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
