//! The tags of objects and of buckets.

use http::StatusCode;
use reweave_catalog::{
    Batch,
    records::{Right, Tags},
};
use s3s::{S3Request, S3Response, S3Result, auth::Credentials, dto::*, s3_error};

use super::{
    attributes::{MAX_BUCKET_TAGS, MAX_OBJECT_TAGS, tags_from_xml, tags_to_xml},
    commit::{self, Attempt},
    context::Ops,
    reply::{Reply, reply},
};

async fn set_object_tags(
    ops: &Ops,
    credentials: &Option<Credentials>,
    bucket: &str,
    key: &str,
    tags: Tags,
) -> S3Result<()> {
    let bucket = ops.bucket(credentials, bucket, Right::Write).await?;
    if !tags.is_empty() {
        ops.admission.check()?;
    }
    commit::transact(ops, &bucket, async |bucket| {
        let old = ops.object(&bucket, key).await?;
        let mut object = old.record.clone();
        object.attributes.tags = tags.clone();
        Ok(Attempt::of(Batch::default().replace(&old, &object)))
    })
    .await
}

pub(super) async fn put_object(ops: &Ops, request: S3Request<PutObjectTaggingInput>) -> Reply<PutObjectTaggingOutput> {
    let S3Request { input, credentials, .. } = request;
    let tags = tags_from_xml(input.tagging.tag_set, MAX_OBJECT_TAGS)?;
    set_object_tags(ops, &credentials, &input.bucket, &input.key, tags).await?;
    reply(PutObjectTaggingOutput::default())
}

pub(super) async fn delete_object(
    ops: &Ops,
    request: S3Request<DeleteObjectTaggingInput>,
) -> Reply<DeleteObjectTaggingOutput> {
    let S3Request { input, credentials, .. } = request;
    set_object_tags(ops, &credentials, &input.bucket, &input.key, Tags::new()).await?;
    reply(DeleteObjectTaggingOutput::default())
}

pub(super) async fn get_object(ops: &Ops, request: S3Request<GetObjectTaggingInput>) -> Reply<GetObjectTaggingOutput> {
    let bucket = ops
        .bucket(&request.credentials, &request.input.bucket, Right::Read)
        .await?;
    let object = ops.object(&bucket, &request.input.key).await?;
    reply(GetObjectTaggingOutput {
        tag_set: tags_to_xml(&object.attributes.tags),
        version_id: None,
    })
}

pub(super) async fn put_bucket(ops: &Ops, request: S3Request<PutBucketTaggingInput>) -> Reply<PutBucketTaggingOutput> {
    let S3Request { input, credentials, .. } = request;
    let tags = tags_from_xml(input.tagging.tag_set, MAX_BUCKET_TAGS)?;
    commit::change_bucket(ops, &credentials, &input.bucket, |bucket| bucket.tags = tags.clone()).await?;

    let mut response = S3Response::new(PutBucketTaggingOutput::default());
    response.status = Some(StatusCode::NO_CONTENT);
    Ok(response)
}

pub(super) async fn delete_bucket(
    ops: &Ops,
    request: S3Request<DeleteBucketTaggingInput>,
) -> Reply<DeleteBucketTaggingOutput> {
    let S3Request { input, credentials, .. } = request;
    commit::change_bucket(ops, &credentials, &input.bucket, |bucket| bucket.tags.clear()).await?;
    reply(DeleteBucketTaggingOutput::default())
}

pub(super) async fn get_bucket(ops: &Ops, request: S3Request<GetBucketTaggingInput>) -> Reply<GetBucketTaggingOutput> {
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
