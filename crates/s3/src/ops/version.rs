//! Finds the version that a request names, and says how a reply names it.

use http::{HeaderName, header};
use reweave_catalog::{
    Found, Latest, find_version,
    records::{StoredBucket, StoredObject, VersionId},
};
use s3s::{S3Error, S3Result, s3_error};

use super::{
    context::{Ops, no_such_key},
    permit::Permit,
    reply::with_headers,
};
use crate::{
    access::Ask,
    error::OrS3,
    format::{http_date, timestamp},
};

const DELETE_MARKER: HeaderName = HeaderName::from_static("x-amz-delete-marker");
const VERSION_ID: HeaderName = HeaderName::from_static("x-amz-version-id");

impl Ops {
    /// The bucket and the version that the ask names, if the caller may have it. That is one call for a latest version.
    pub(super) async fn bucket_and_object(&self, ask: Ask) -> S3Result<(Permit, Found<StoredObject>)> {
        if ask.version.is_some() {
            let permit = self.read_unjudged(ask.into()).await?;
            let object = self.object(&permit).await?;
            return Ok((permit, object));
        }
        let (permit, latest) = self.bucket_and_latest(ask).await?;
        let object = self.judge_found(&permit, current(latest)).await?;
        Ok((permit, object))
    }

    /// The version that the permit is for, as it is now. A delete marker is an error.
    pub(super) async fn object(&self, permit: &Permit) -> S3Result<Found<StoredObject>> {
        let name = permit.ask.name();
        let found = match permit.ask.version.as_deref().map(parse_id).transpose()? {
            None => current(self.latest(permit, name).await?),
            Some(id) => match find_version(&self.catalog, permit.id, name, &id).await.s3()? {
                Some(marker) if marker.is_marker() => Err(is_a_marker(&marker)),
                Some(object) => Ok(object),
                None if id == VersionId::Null && !permit.has_versions() => Err(no_such_key()),
                None => Err(s3_error!(NoSuchVersion, "The key has no such version.")),
            },
        };
        self.judge_found(permit, found).await
    }

    /// As in S3, only a caller that may list a key learns that it is missing.
    async fn judge_found(
        &self,
        permit: &Permit,
        found: S3Result<Found<StoredObject>>,
    ) -> S3Result<Found<StoredObject>> {
        match &found {
            Ok(object) => permit.judge(self, Some(object)).await?,
            Err(_) => {
                if let Err(may_not_list) = permit.extend_to(self, permit.ask.listing(), None).await {
                    // Its refusal must be the same as if the key were there.
                    return permit.judge(self, None).await.and(Err(may_not_list));
                }
            }
        }
        found
    }

    pub(super) async fn latest(&self, bucket: &StoredBucket, key: &str) -> S3Result<Latest> {
        Latest::read(&self.catalog, bucket, key).await.s3()
    }
}

pub(super) fn parse_id(text: &str) -> S3Result<VersionId> {
    text.parse()
        .map_err(|why| s3_error!(InvalidArgument, "The version id is not valid: {why}."))
}

fn current(latest: Latest) -> S3Result<Found<StoredObject>> {
    match latest.version {
        Some(marker) if marker.is_marker() => Err(with_headers(no_such_key(), marker_headers(&marker))),
        version => version.ok_or_else(no_such_key),
    }
}

fn is_a_marker(marker: &StoredObject) -> S3Error {
    let error = s3_error!(
        MethodNotAllowed,
        "That version is a delete marker, which can only be deleted."
    );
    let headers = [
        (header::ALLOW, "DELETE".into()),
        (header::LAST_MODIFIED, http_date(&timestamp(marker.modified))),
    ];
    with_headers(error, marker_headers(marker).into_iter().chain(headers))
}

fn marker_headers(marker: &StoredObject) -> [(HeaderName, String); 2] {
    [
        (DELETE_MARKER, "true".into()),
        (VERSION_ID, marker.version.id().to_string()),
    ]
}

/// For the reply about a version that exists. A bucket without versioning shows none.
pub(super) fn shown_id(bucket: &StoredBucket, object: &StoredObject) -> Option<String> {
    bucket.has_versions().then(|| object.version.id().to_string())
}

/// For the reply to a write, which does not name a `null` version.
pub(super) fn new_id(object: &StoredObject) -> Option<String> {
    let id = object.version.id();
    (id != VersionId::Null).then(|| id.to_string())
}
