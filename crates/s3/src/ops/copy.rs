//! Copies. Reading the source takes a while, so what a copy assumes of it is checked again as part of the commit.

use std::ops::Range;

use futures::StreamExt;
use http::HeaderMap;
use reweave_catalog::{
    Batch, Found,
    records::{Algorithm, Attributes, Object, Right},
};
use s3s::{S3Request, S3Result, auth::Credentials, dto::*, s3_error};

use super::{Ops, Reply, attributes, conditions, etag, no_such_key, put::Stored, reply, timestamp};
use crate::{
    checksum::{self, Verifier, with_checksum},
    error::OrS3,
    payload::Payload,
};

/// The conditions on the source of a copy.
macro_rules! source_conditions {
    ($input:expr) => {
        $crate::ops::conditions::Read {
            if_match: &$input.copy_source_if_match,
            if_none_match: &$input.copy_source_if_none_match,
            if_modified_since: &$input.copy_source_if_modified_since,
            if_unmodified_since: &$input.copy_source_if_unmodified_since,
        }
    };
}
pub(super) use source_conditions;

pub(super) struct Source<'a> {
    /// As it was when the copy began.
    pub(super) object: Found<Object>,
    condition: conditions::Read<'a>,
}

impl Source<'_> {
    /// The source as it is now, if it still meets the conditions.
    async fn current(&self, ops: &Ops) -> S3Result<Found<Object>> {
        let now = ops
            .catalog
            .get::<Object>(&self.object.key)
            .await
            .s3()?
            .ok_or_else(no_such_key)?;
        self.condition.require(&now)?;
        Ok(now)
    }

    /// What makes the conditions hold at a commit. Without any, a copy is of the version that it began with.
    pub(super) async fn checks(&self, ops: &Ops) -> S3Result<Batch> {
        match self.condition.is_some() {
            true => Ok(Batch::default().unchanged(&self.current(ops).await?)),
            false => Ok(Batch::default()),
        }
    }

    /// For a copy onto itself, which must not bring back bytes that a later write has replaced or deleted.
    async fn with_same_bytes(&self, ops: &Ops) -> S3Result<Found<Object>> {
        let now = self.current(ops).await?;
        if now.content != self.object.content {
            return Err(s3_error!(
                OperationAborted,
                "The object was replaced while it was being copied onto itself."
            ));
        }
        Ok(now)
    }
}

impl Ops {
    pub(super) async fn source<'a>(
        &self,
        credentials: &Option<Credentials>,
        source: &CopySource,
        condition: conditions::Read<'a>,
    ) -> S3Result<Source<'a>> {
        let (bucket, key) = match source {
            CopySource::Bucket {
                bucket,
                key,
                version_id,
            } if version_id.as_deref().is_none_or(|version| version == "null") => (bucket, key),
            _ => {
                return Err(s3_error!(
                    NotImplemented,
                    "Copying from a version or an access point is not supported."
                ));
            }
        };
        let object = self
            .object(&*self.bucket(credentials, bucket, Right::Read).await?, key)
            .await?;
        condition.require(&object)?;
        Ok(Source { object, condition })
    }

    pub(super) async fn store_copy(
        &self,
        source: &Source<'_>,
        range: Range<u64>,
        algorithm: Algorithm,
    ) -> S3Result<Stored> {
        let len = range.end - range.start;
        let payload = Payload::plain(self.bytes(&source.object, range).boxed(), Some(len));
        self.store(payload, Verifier::new(&HeaderMap::new(), algorithm)?).await
    }
}

fn replaces(directive: Option<&str>) -> S3Result<bool> {
    match directive {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "A directive is COPY or REPLACE.")),
    }
}

pub(super) async fn copy(ops: &Ops, request: S3Request<CopyObjectInput>) -> Reply<CopyObjectOutput> {
    let S3Request {
        mut input,
        headers,
        credentials,
        ..
    } = request;
    let bucket = ops.bucket(&credentials, &input.bucket, Right::Write).await?;
    let source = ops
        .source(&credentials, &input.copy_source, source_conditions!(input))
        .await?;
    let new_metadata = replaces(input.metadata_directive.as_ref().map(MetadataDirective::as_str))?;
    let new_tags = replaces(input.tagging_directive.as_ref().map(TaggingDirective::as_str))?;
    let onto_itself = source.object.key == (bucket.id, input.key.clone());
    if onto_itself && !new_metadata && input.checksum_algorithm.is_none() && input.storage_class.is_none() {
        return Err(s3_error!(
            InvalidRequest,
            "Copying an object to itself must change its metadata."
        ));
    }
    let given = attributes::from_request(&headers, input.metadata.take())?;
    let attributes = |old: &Attributes| Attributes {
        tags: if new_tags { &given.tags } else { &old.tags }.clone(),
        ..if new_metadata { &given } else { old }.clone()
    };
    let asked = input
        .checksum_algorithm
        .as_ref()
        .map(|name| checksum::parse(name.as_str()))
        .transpose()?;
    let inherited = source.object.checksum.as_ref().map(|checksum| checksum.algorithm);
    let algorithm = asked.or(inherited).unwrap_or(Algorithm::Crc64Nvme);
    let condition = conditions::Write::from_headers(&headers)?;
    ops.check_early(&bucket, &input.key, &condition).await?;

    let stored = ops.store_copy(&source, 0..source.object.size, algorithm).await?;
    let object = ops
        .transact(&bucket, async |bucket| {
            let (checks, attributes) = if onto_itself {
                // Tags that were set meanwhile stand too.
                let now = source.with_same_bytes(ops).await?;
                (Batch::default().unchanged(&now), attributes(&now.attributes))
            } else {
                (source.checks(ops).await?, attributes(&source.object.attributes))
            };
            let object = stored.object(attributes);
            let batch = ops.replace(&bucket, &input.key, &object, &condition).await?;
            Ok((batch.and(checks).and(stored.blob.claim()), object))
        })
        .await?;
    stored.blob.claimed();

    let result = CopyObjectResult {
        e_tag: Some(etag(&object)),
        last_modified: Some(timestamp(object.modified)),
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        ..Default::default()
    };
    reply(CopyObjectOutput {
        copy_object_result: Some(with_checksum!(result, &object.checksum, None)),
        ..Default::default()
    })
}
