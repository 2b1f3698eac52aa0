//! DeleteObject and DeleteObjects.

use futures::{StreamExt, stream};
use reweave_catalog::{
    Batch, Found,
    records::{Right, StoredObject},
};
use reweave_datapath::Naming;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    commit::{self, Attempt},
    conditions,
    context::Ops,
    permit::Permit,
    reply::{Reply, etag, reply},
};
use crate::{
    format::{timestamp, xml_safe},
    horizon::unseeing,
};

const MAX_KEYS: usize = 1000;
const DELETES_AT_ONCE: usize = 32;

fn matches(wanted: &ObjectIdentifier, object: &StoredObject) -> bool {
    let is_its_etag = |tag: &ETag| tag.value() == "*" || tag.value() == etag(object).value();
    let is_its_time = |time: &Timestamp| *time == timestamp(object.modified);
    wanted.e_tag.as_ref().is_none_or(is_its_etag)
        && wanted.size.is_none_or(|size| size == object.size as i64)
        && wanted.last_modified_time.as_ref().is_none_or(is_its_time)
}

fn removal(old: &Found<StoredObject>) -> Batch {
    Batch::default().remove(old).and(old.remains())
}

/// Deletes the object if it is as `wanted` describes. A key that does not exist is deleted already.
async fn delete(ops: &Ops, permit: &Permit, wanted: &ObjectIdentifier) -> S3Result<()> {
    if wanted.version_id.as_deref().is_some_and(|version| version != "null") {
        permit.confirm(ops).await?;
        return Err(s3_error!(NotImplemented, "Versioning is not supported."));
    }
    let has_conditions = wanted.e_tag.is_some() || wanted.size.is_some() || wanted.last_modified_time.is_some();
    if !has_conditions && delete_unseen(ops, permit, &wanted.key).await? {
        return Ok(());
    }
    commit::transact(ops, &permit.confirm(ops).await?, async |bucket| {
        let Some(old) = ops.object_if_any(&bucket, &wanted.key).await? else {
            return Ok(Attempt::of(Batch::default()));
        };
        if !matches(wanted, &old) {
            return Err(conditions::failed());
        }
        Ok(Attempt::of(removal(&old)))
    })
    .await
}

/// One call for an object that leaves no remains and is not new to this gateway, and two for any other.
/// False if something has changed meanwhile.
async fn delete_unseen(ops: &Ops, permit: &Permit, key: &str) -> S3Result<bool> {
    let blind = Batch::default().delete::<StoredObject>(&(permit.id, key.to_owned()));
    let outcome = commit::ride_alone(ops, unseeing(permit.guard(blind), ops.horizon.now())).await?;
    if let Naming::Committed(_) = outcome {
        return Ok(true);
    }
    match commit::refuser(outcome) {
        Some(old) => commit::once(ops, permit, removal(&old)).await,
        None => Ok(false),
    }
}

pub(super) async fn one(ops: &Ops, request: S3Request<DeleteObjectInput>) -> Reply<DeleteObjectOutput> {
    let S3Request { input, credentials, .. } = request;
    let bucket = ops.assume(&credentials, &input.bucket, Right::Write).await?;
    let wanted = ObjectIdentifier {
        key: input.key,
        e_tag: input.if_match.and_then(ETagCondition::into_etag),
        size: input.if_match_size,
        last_modified_time: input.if_match_last_modified_time,
        version_id: input.version_id,
    };
    delete(ops, &bucket, &wanted).await?;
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

    let deletes = stream::iter(objects).map(|wanted| async move {
        let outcome = delete(ops, bucket, &wanted).await;
        (wanted, outcome)
    });
    let outcomes: Vec<_> = deletes.buffered(DELETES_AT_ONCE).collect().await;

    let mut deleted = Vec::new();
    let mut errors = Vec::new();
    for (ObjectIdentifier { key, version_id, .. }, outcome) in outcomes {
        match outcome {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => deleted.push(DeletedObject {
                key: Some(xml_safe(&key)),
                version_id,
                ..Default::default()
            }),
            Err(error) => errors.push(Error {
                code: Some(error.code().as_str().into()),
                message: error.message().map(Into::into),
                key: Some(xml_safe(&key)),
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
