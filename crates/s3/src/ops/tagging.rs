//! The tags of objects and of buckets.

use http::StatusCode;
use reweave_catalog::records::Tags;
use s3s::{S3Request, S3Response, S3Result, dto::*, s3_error};

use super::{
    attributes::{MAX_BUCKET_TAGS, MAX_OBJECT_TAGS, tags_from_xml, tags_to_xml},
    commit,
    context::Ops,
    reply::{Reply, reply},
    version,
};
use crate::access::Ask;

/// Returns the version's id, as a reply shows it.
async fn set_object_tags(ops: &Ops, mut ask: Ask, tags: Tags) -> S3Result<Option<String>> {
    ask.tags = tags.clone();
    let (permit, _) = ops.bucket_and_object(ask).await?;
    if !tags.is_empty() {
        ops.admission.check()?;
    }
    let (bucket, object) = commit::change_object(ops, &permit, |_, object| {
        object.attributes.tags = tags.clone();
        Ok(())
    })
    .await?;
    Ok(version::shown_id(&bucket, &object))
}

pub(super) async fn put_object(
    ops: &Ops,
    ask: Ask,
    request: S3Request<PutObjectTaggingInput>,
) -> Reply<PutObjectTaggingOutput> {
    let input = request.input;
    let tags = tags_from_xml(input.tagging.tag_set, MAX_OBJECT_TAGS)?;
    let version_id = set_object_tags(ops, ask, tags).await?;
    reply(PutObjectTaggingOutput { version_id })
}

pub(super) async fn delete_object(
    ops: &Ops,
    ask: Ask,
    _: S3Request<DeleteObjectTaggingInput>,
) -> Reply<DeleteObjectTaggingOutput> {
    let version_id = set_object_tags(ops, ask, Tags::new()).await?;
    reply(DeleteObjectTaggingOutput { version_id })
}

pub(super) async fn get_object(
    ops: &Ops,
    ask: Ask,
    _: S3Request<GetObjectTaggingInput>,
) -> Reply<GetObjectTaggingOutput> {
    let (bucket, object) = ops.bucket_and_object(ask).await?;
    reply(GetObjectTaggingOutput {
        tag_set: tags_to_xml(&object.attributes.tags),
        version_id: version::shown_id(&bucket, &object),
    })
}

async fn set_bucket_tags(ops: &Ops, ask: Ask, tags: Tags) -> S3Result<()> {
    commit::change_settings(ops, ask, |bucket| {
        bucket.tags = tags.clone();
        Ok(())
    })
    .await
}

pub(super) async fn put_bucket(
    ops: &Ops,
    ask: Ask,
    request: S3Request<PutBucketTaggingInput>,
) -> Reply<PutBucketTaggingOutput> {
    let input = request.input;
    let tags = tags_from_xml(input.tagging.tag_set, MAX_BUCKET_TAGS)?;
    set_bucket_tags(ops, ask, tags).await?;

    let mut response = S3Response::new(PutBucketTaggingOutput::default());
    response.status = Some(StatusCode::NO_CONTENT);
    Ok(response)
}

pub(super) async fn delete_bucket(
    ops: &Ops,
    ask: Ask,
    _: S3Request<DeleteBucketTaggingInput>,
) -> Reply<DeleteBucketTaggingOutput> {
    set_bucket_tags(ops, ask, Tags::new()).await?;
    reply(DeleteBucketTaggingOutput::default())
}

pub(super) async fn get_bucket(
    ops: &Ops,
    ask: Ask,
    _: S3Request<GetBucketTaggingInput>,
) -> Reply<GetBucketTaggingOutput> {
    let bucket = ops.bucket(ask).await?;
    if bucket.tags.is_empty() {
        return Err(s3_error!(NoSuchTagSet, "The bucket has no tags."));
    }
    reply(GetBucketTaggingOutput {
        tag_set: tags_to_xml(&bucket.tags),
    })
}
