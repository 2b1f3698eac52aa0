//! Finds the version that a request names, and says how a reply names it.

use http::{HeaderName, header};
use reweave_catalog::{
    Found, Latest, find_version,
    records::{Right, StoredBucket, StoredObject, VersionId},
};
use s3s::{S3Error, S3Result, auth::Credentials, s3_error};

use super::{
    context::{Ops, no_such_key},
    permit::Permit,
    reply::with_headers,
};
use crate::{
    error::OrS3,
    format::{http_date, timestamp},
};

const DELETE_MARKER: HeaderName = HeaderName::from_static("x-amz-delete-marker");
const VERSION_ID: HeaderName = HeaderName::from_static("x-amz-version-id");

/// An object as a request names it.
#[derive(Clone, Copy)]
pub(super) struct Named<'a> {
    pub(super) bucket: &'a str,
    pub(super) key: &'a str,
    /// `None` is the latest.
    pub(super) version: Option<&'a str>,
}

/// The inputs of all operations on one version have the same three fields.
macro_rules! named {
    ($input:expr) => {
        $crate::ops::version::Named {
            bucket: &$input.bucket,
            key: &$input.key,
            version: $input.version_id.as_deref(),
        }
    };
}
pub(super) use named;

impl Ops {
    /// The bucket, if the caller has `right` in it, and the object. That is one call for a latest version.
    pub(super) async fn bucket_and_object(
        &self,
        credentials: &Option<Credentials>,
        named: Named<'_>,
        right: Right,
    ) -> S3Result<(Permit, Found<StoredObject>)> {
        if named.version.is_none() {
            let (permit, latest) = self
                .bucket_and_latest(credentials, named.bucket, named.key, right)
                .await?;
            return Ok((permit, current(latest)?));
        }
        let permit = self.bucket(credentials, named.bucket, right).await?;
        let object = self.object(&permit, named).await?;
        Ok((permit, object))
    }

    /// A delete marker is an error.
    pub(super) async fn object(&self, bucket: &StoredBucket, named: Named<'_>) -> S3Result<Found<StoredObject>> {
        let Some(id) = named.version.map(parse_id).transpose()? else {
            return current(self.latest(bucket, named.key).await?);
        };
        match find_version(&self.catalog, bucket.id, named.key, &id).await.s3()? {
            Some(marker) if marker.is_marker() => Err(is_a_marker(&marker)),
            Some(object) => Ok(object),
            None if id == VersionId::Null && !bucket.has_versions() => Err(no_such_key()),
            None => Err(s3_error!(NoSuchVersion, "The key has no such version.")),
        }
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
