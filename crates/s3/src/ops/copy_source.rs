//! The source of a copy. Reading it takes a while, so what a copy assumes of it is checked again as part of the commit.

use std::ops::Range;

use futures::StreamExt;
use http::HeaderMap;
use reweave_catalog::{
    Batch, Found,
    records::{Algorithm, Object, Right},
};
use s3s::{S3Result, auth::Credentials, dto::CopySource, s3_error};

use super::{
    conditions,
    context::{Ops, no_such_key},
    read,
    store::{self, Stored},
};
use crate::{error::OrS3, payload::Payload, verifier::Verifier};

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

impl<'a> Source<'a> {
    /// The source, if the caller may read it and it meets the conditions.
    pub(super) async fn find(
        ops: &Ops,
        credentials: &Option<Credentials>,
        source: &CopySource,
        condition: conditions::Read<'a>,
    ) -> S3Result<Self> {
        let unsupported = || {
            s3_error!(
                NotImplemented,
                "Copying from a version or an access point is not supported."
            )
        };
        let CopySource::Bucket {
            bucket,
            key,
            version_id,
        } = source
        else {
            return Err(unsupported());
        };
        if version_id.as_deref().is_some_and(|version| version != "null") {
            return Err(unsupported());
        }

        let bucket = ops.bucket(credentials, bucket, Right::Read).await?;
        let object = ops.object(&bucket, key).await?;
        condition.require(&object)?;
        Ok(Self { object, condition })
    }

    /// Copies `range` to a new blob.
    pub(super) async fn store(&self, ops: &Ops, range: Range<u64>, algorithm: Algorithm) -> S3Result<Stored> {
        let len = range.end - range.start;
        let payload = Payload::plain(read::bytes(ops, &self.object, range).boxed(), Some(len));
        let verifier = Verifier::new(&HeaderMap::new(), algorithm)?;
        store::blob(ops, payload, verifier).await
    }

    /// The source as it is now, if it still meets the conditions.
    async fn current(&self, ops: &Ops) -> S3Result<Found<Object>> {
        let current = ops.catalog.get::<Object>(&self.object.key).await.s3()?;
        let current = current.ok_or_else(no_such_key)?;
        self.condition.require(&current)?;
        Ok(current)
    }

    /// What makes the conditions hold at a commit. Without any, a copy is of the version that it began with.
    pub(super) async fn checks(&self, ops: &Ops) -> S3Result<Batch> {
        if self.condition.is_empty() {
            return Ok(Batch::default());
        }
        let current = self.current(ops).await?;
        Ok(Batch::default().unchanged(&current))
    }

    /// For a copy onto itself, which must not bring back bytes that a later write has replaced or deleted.
    pub(super) async fn with_same_bytes(&self, ops: &Ops) -> S3Result<Found<Object>> {
        let current = self.current(ops).await?;
        if current.content != self.object.content {
            return Err(s3_error!(
                OperationAborted,
                "The object was replaced while it was being copied onto itself."
            ));
        }
        Ok(current)
    }
}
