//! Tags and CORS rules.

use http::StatusCode;
use reweave_catalog::{
    Batch,
    records::{Bucket, CorsRule, Object, Right, Tags},
};
use s3s::{S3Request, S3Response, S3Result, auth::Credentials, dto::*, s3_error};

use super::{
    Ops, Reply,
    attributes::{MAX_BUCKET_TAGS, MAX_OBJECT_TAGS, tags_from_xml, tags_to_xml},
    reply,
};

const MAX_CORS_RULES: usize = 100;
const MAX_CORS_BYTES: usize = 64 << 10;

impl Ops {
    pub(super) async fn change_bucket<T: Default>(
        &self,
        credentials: &Option<Credentials>,
        name: &str,
        change: impl Fn(&mut Bucket) + Sync,
    ) -> Reply<T> {
        let bucket = self.bucket(credentials, name, Right::Owner).await?;
        self.transact(&bucket, async |mut bucket| {
            change(&mut bucket.record);
            Ok((Batch::default().put(&bucket.key, &bucket.record), ()))
        })
        .await?;
        reply(T::default())
    }

    async fn tag_object<T: Default>(
        &self,
        credentials: &Option<Credentials>,
        bucket: &str,
        key: &str,
        tags: Tags,
    ) -> Reply<T> {
        self.transact(&self.bucket(credentials, bucket, Right::Write).await?, async |bucket| {
            let old = self.object(&bucket, key).await?;
            let mut object: Object = old.record.clone();
            object.attributes.tags = tags.clone();
            Ok((Batch::default().replace(&old, &object), ()))
        })
        .await?;
        reply(T::default())
    }
}

pub(super) async fn put_object_tags(
    ops: &Ops,
    request: S3Request<PutObjectTaggingInput>,
) -> Reply<PutObjectTaggingOutput> {
    let S3Request { input, credentials, .. } = request;
    ops.tag_object(
        &credentials,
        &input.bucket,
        &input.key,
        tags_from_xml(input.tagging.tag_set, MAX_OBJECT_TAGS)?,
    )
    .await
}

pub(super) async fn delete_object_tags(
    ops: &Ops,
    request: S3Request<DeleteObjectTaggingInput>,
) -> Reply<DeleteObjectTaggingOutput> {
    ops.tag_object(
        &request.credentials,
        &request.input.bucket,
        &request.input.key,
        Tags::new(),
    )
    .await
}

pub(super) async fn get_object_tags(
    ops: &Ops,
    request: S3Request<GetObjectTaggingInput>,
) -> Reply<GetObjectTaggingOutput> {
    let bucket = ops
        .bucket(&request.credentials, &request.input.bucket, Right::Read)
        .await?;
    let object = ops.object(&bucket, &request.input.key).await?;
    reply(GetObjectTaggingOutput {
        tag_set: tags_to_xml(&object.attributes.tags),
        version_id: None,
    })
}

pub(super) async fn put_bucket_tags(
    ops: &Ops,
    request: S3Request<PutBucketTaggingInput>,
) -> Reply<PutBucketTaggingOutput> {
    let tags = tags_from_xml(request.input.tagging.tag_set, MAX_BUCKET_TAGS)?;
    let response = ops
        .change_bucket(&request.credentials, &request.input.bucket, |bucket| {
            bucket.tags = tags.clone()
        })
        .await?;
    Ok(S3Response {
        status: Some(StatusCode::NO_CONTENT),
        ..response
    })
}

pub(super) async fn delete_bucket_tags(
    ops: &Ops,
    request: S3Request<DeleteBucketTaggingInput>,
) -> Reply<DeleteBucketTaggingOutput> {
    ops.change_bucket(&request.credentials, &request.input.bucket, |bucket| {
        bucket.tags.clear()
    })
    .await
}

pub(super) async fn get_bucket_tags(
    ops: &Ops,
    request: S3Request<GetBucketTaggingInput>,
) -> Reply<GetBucketTaggingOutput> {
    let bucket = ops
        .bucket(&request.credentials, &request.input.bucket, Right::Read)
        .await?;
    if bucket.tags.is_empty() {
        return Err(s3_error!(NoSuchTagSet, "The bucket has no tags."));
    }
    reply(GetBucketTaggingOutput {
        tag_set: tags_to_xml(&bucket.tags),
    })
}

fn cors_rule(rule: CORSRule) -> S3Result<CorsRule> {
    let (headers, expose) = (
        rule.allowed_headers.unwrap_or_default(),
        rule.expose_headers.unwrap_or_default(),
    );
    if let Some(method) = rule
        .allowed_methods
        .iter()
        .find(|method| !["GET", "PUT", "POST", "DELETE", "HEAD"].contains(&method.as_str()))
    {
        return Err(s3_error!(
            InvalidRequest,
            "A CORS rule cannot allow the method '{method}'."
        ));
    }
    if let Some(pattern) = rule
        .allowed_origins
        .iter()
        .chain(&headers)
        .find(|pattern| pattern.matches('*').count() > 1)
    {
        return Err(s3_error!(InvalidRequest, "'{pattern}' has more than one wildcard."));
    }
    Ok(CorsRule {
        id: rule.id,
        origins: rule.allowed_origins,
        methods: rule.allowed_methods,
        headers,
        expose,
        max_age_seconds: rule.max_age_seconds,
    })
}

pub(super) async fn put_cors(ops: &Ops, request: S3Request<PutBucketCorsInput>) -> Reply<PutBucketCorsOutput> {
    let rules: Vec<CorsRule> = request
        .input
        .cors_configuration
        .cors_rules
        .into_iter()
        .map(cors_rule)
        .collect::<S3Result<_>>()?;
    let texts = rules.iter().flat_map(|rule| {
        rule.origins
            .iter()
            .chain(&rule.methods)
            .chain(&rule.headers)
            .chain(&rule.expose)
            .chain(&rule.id)
    });
    if rules.len() > MAX_CORS_RULES || texts.map(|text| text.len() + 1).sum::<usize>() > MAX_CORS_BYTES {
        return Err(s3_error!(
            InvalidRequest,
            "A bucket may have {MAX_CORS_RULES} CORS rules, of {MAX_CORS_BYTES} bytes in all."
        ));
    }
    ops.change_bucket(&request.credentials, &request.input.bucket, |bucket| {
        bucket.cors = rules.clone()
    })
    .await
}

pub(super) async fn delete_cors(ops: &Ops, request: S3Request<DeleteBucketCorsInput>) -> Reply<DeleteBucketCorsOutput> {
    ops.change_bucket(&request.credentials, &request.input.bucket, |bucket| {
        bucket.cors.clear()
    })
    .await
}

pub(super) async fn get_cors(ops: &Ops, request: S3Request<GetBucketCorsInput>) -> Reply<GetBucketCorsOutput> {
    let rules = ops
        .bucket(&request.credentials, &request.input.bucket, Right::Read)
        .await?
        .record
        .cors;
    if rules.is_empty() {
        return Err(s3_error!(NoSuchCORSConfiguration, "The bucket has no CORS rules."));
    }
    let xml = |rule: CorsRule| CORSRule {
        allowed_headers: Some(rule.headers),
        allowed_methods: rule.methods,
        allowed_origins: rule.origins,
        expose_headers: Some(rule.expose),
        id: rule.id,
        max_age_seconds: rule.max_age_seconds,
    };
    reply(GetBucketCorsOutput {
        cors_rules: Some(rules.into_iter().map(xml).collect()),
    })
}
