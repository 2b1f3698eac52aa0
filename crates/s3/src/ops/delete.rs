use futures::{StreamExt, stream};
use reweave_catalog::{
    Batch, Found,
    records::{Bucket, Object, Right},
};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{Ops, Reply, conditions, echo, etag, reply, timestamp};
use crate::error::OrS3;

const MAX_KEYS: usize = 1000;

/// Deletes the object if it is as `wanted` describes. A key that does not exist is deleted already.
async fn delete(ops: &Ops, bucket: &Found<Bucket>, wanted: &ObjectIdentifier) -> S3Result<()> {
    if wanted.version_id.as_deref().is_some_and(|version| version != "null") {
        return Err(s3_error!(NotImplemented, "Versioning is not supported."));
    }
    ops.transact(bucket, async |bucket| {
        let Some(old) = ops.catalog.get::<Object>(&(bucket.id, wanted.key.clone())).await.s3()? else {
            return Ok((Batch::default(), ()));
        };
        let holds = wanted
            .e_tag
            .as_ref()
            .is_none_or(|tag| tag.value() == "*" || tag.value() == etag(&old).value())
            && wanted.size.is_none_or(|size| size == old.size as i64)
            && wanted
                .last_modified_time
                .as_ref()
                .is_none_or(|time| *time == timestamp(old.modified));
        if holds {
            Ok((Batch::default().remove(&old).and(old.remains()), ()))
        } else {
            Err(conditions::failed())
        }
    })
    .await
}

pub(super) async fn one(ops: &Ops, request: S3Request<DeleteObjectInput>) -> Reply<DeleteObjectOutput> {
    let S3Request { input, credentials, .. } = request;
    let wanted = ObjectIdentifier {
        key: input.key,
        e_tag: input.if_match.and_then(ETagCondition::into_etag),
        size: input.if_match_size,
        last_modified_time: input.if_match_last_modified_time,
        version_id: input.version_id,
    };
    delete(
        ops,
        &ops.bucket(&credentials, &input.bucket, Right::Write).await?,
        &wanted,
    )
    .await?;
    reply(DeleteObjectOutput::default())
}

pub(super) async fn many(ops: &Ops, request: S3Request<DeleteObjectsInput>) -> Reply<DeleteObjectsOutput> {
    let bucket = &ops
        .bucket(&request.credentials, &request.input.bucket, Right::Write)
        .await?;
    let Delete { objects, quiet } = request.input.delete;
    if objects.len() > MAX_KEYS {
        return Err(s3_error!(
            MalformedXML,
            "One request may delete at most {MAX_KEYS} keys."
        ));
    }
    let outcomes = stream::iter(objects)
        .map(|wanted| async move { (delete(ops, bucket, &wanted).await, wanted) })
        .buffered(32);
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    for (outcome, ObjectIdentifier { key, version_id, .. }) in outcomes.collect::<Vec<_>>().await {
        match outcome {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => deleted.push(DeletedObject {
                key: Some(echo(&key)),
                version_id,
                ..Default::default()
            }),
            Err(error) => errors.push(Error {
                code: Some(error.code().as_str().into()),
                message: error.message().map(Into::into),
                key: Some(echo(&key)),
                version_id,
            }),
        }
    }
    reply(DeleteObjectsOutput {
        deleted: Some(deleted),
        errors: Some(errors),
        ..Default::default()
    })
}
