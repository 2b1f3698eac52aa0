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
    version::{self, Named, named},
};

/// Returns the version's id, as a reply shows it.
async fn set_object_tags(
    ops: &Ops,
    credentials: &Option<Credentials>,
    named: Named<'_>,
    tags: Tags,
) -> S3Result<Option<String>> {
    let bucket = ops.bucket(credentials, named.bucket, Right::Write).await?;
    if !tags.is_empty() {
        ops.admission.check()?;
    }
    commit::transact(ops, &bucket, async |bucket| {
        let old = ops.object(&bucket, named).await?;
        let mut object = old.record.clone();
        object.attributes.tags = tags.clone();
        Ok(Attempt {
            batch: Batch::default().replace(&old, &object),
            outcome: version::shown_id(&bucket, &object),
        })
    })
    .await
}

pub(super) async fn put_object(ops: &Ops, request: S3Request<PutObjectTaggingInput>) -> Reply<PutObjectTaggingOutput> {
    let S3Request { input, credentials, .. } = request;
    let tags = tags_from_xml(input.tagging.tag_set, MAX_OBJECT_TAGS)?;
    let version_id = set_object_tags(ops, &credentials, named!(input), tags).await?;
    reply(PutObjectTaggingOutput { version_id })
}

pub(super) async fn delete_object(
    ops: &Ops,
    request: S3Request<DeleteObjectTaggingInput>,
) -> Reply<DeleteObjectTaggingOutput> {
    let S3Request { input, credentials, .. } = request;
    let version_id = set_object_tags(ops, &credentials, named!(input), Tags::new()).await?;
    reply(DeleteObjectTaggingOutput { version_id })
}

pub(super) async fn get_object(ops: &Ops, request: S3Request<GetObjectTaggingInput>) -> Reply<GetObjectTaggingOutput> {
    let S3Request { input, credentials, .. } = request;
    let (bucket, object) = ops.bucket_and_object(&credentials, named!(input), Right::Read).await?;
    reply(GetObjectTaggingOutput {
        tag_set: tags_to_xml(&object.attributes.tags),
        version_id: version::shown_id(&bucket, &object),
    })
}

async fn set_bucket_tags(ops: &Ops, credentials: &Option<Credentials>, name: &str, tags: Tags) -> S3Result<()> {
    commit::change_settings(ops, credentials, name, |bucket| {
        bucket.tags = tags.clone();
        Ok(())
    })
    .await
}

pub(super) async fn put_bucket(ops: &Ops, request: S3Request<PutBucketTaggingInput>) -> Reply<PutBucketTaggingOutput> {
    let S3Request { input, credentials, .. } = request;
    let tags = tags_from_xml(input.tagging.tag_set, MAX_BUCKET_TAGS)?;
    set_bucket_tags(ops, &credentials, &input.bucket, tags).await?;

    let mut response = S3Response::new(PutBucketTaggingOutput::default());
    response.status = Some(StatusCode::NO_CONTENT);
    Ok(response)
}

pub(super) async fn delete_bucket(
    ops: &Ops,
    request: S3Request<DeleteBucketTaggingInput>,
) -> Reply<DeleteBucketTaggingOutput> {
    let S3Request { input, credentials, .. } = request;
    set_bucket_tags(ops, &credentials, &input.bucket, Tags::new()).await?;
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
