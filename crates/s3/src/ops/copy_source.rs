//! The source of a copy. A copy shares its extents, and writes no bytes. It reads them only for a digest that no record
//! has, and writes them only if their encryption changes. That takes a while, so what a copy assumes of its source is
//! checked again as part of the commit.

use std::ops::Range;

use futures::TryStreamExt;
use http::HeaderMap;
use reweave_catalog::{
    Batch, Found,
    records::{Algorithm, Checksum, StoredObject},
};
use reweave_datapath::{SharedBody, Written};
use reweave_encryption::Place;
use reweave_policy::Action;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Result, dto::CopySource, s3_error};

use super::{
    cipher::Cipher,
    conditions,
    context::{Ops, no_such_key},
    permit::Permit,
    read::{self, PlacedPart},
    sse,
    store::Intake,
    version,
};
use crate::{
    access::Ask,
    error::OrS3,
    keep_alive::KeepAlive,
    verifier::{Digests, Verifier},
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
    ops: &'a Ops,
    bucket: Permit,
    /// As it was when the copy began.
    pub(super) object: Found<StoredObject>,
    pub(super) cipher: Cipher,
    condition: conditions::Read<'a>,
    keep_alive: KeepAlive,
}

impl<'a> Source<'a> {
    /// The source, if the caller may read it and it meets the conditions. It is noted in `ask`, for policies.
    pub(super) async fn find<T: Sync>(
        ops: &'a Ops,
        ask: &mut Ask,
        request: &S3Request<T>,
        source: &'a CopySource,
        condition: conditions::Read<'a>,
    ) -> S3Result<Self> {
        let CopySource::Bucket {
            bucket,
            key,
            version_id,
        } = source
        else {
            return Err(s3_error!(
                NotImplemented,
                "Copying from an access point is not supported."
            ));
        };
        let path = format!("{bucket}/{key}");
        ask.requester.trail.note(|event| event.target = Some(path.clone()));
        ask.copy_source = Some(path);

        let read = ask
            .other(Action::GetObject, bucket)
            .on_object(key, version_id.as_deref());
        let (bucket, object) = ops.bucket_and_object(read).await.map_err(about_source)?;
        let cipher = ops.cipher(object.envelope(), sse::source_customer_key(ask)?).await?;
        condition.require(&object)?;
        Ok(Self {
            ops,
            bucket,
            object,
            cipher,
            condition,
            keep_alive: request.extensions.get().cloned().unwrap_or_default(),
        })
    }

    pub(super) fn shown_id(&self) -> Option<String> {
        version::shown_id(&self.bucket, &self.object)
    }

    /// Whether the request has picked one of a key's versions.
    pub(super) fn is_picked(&self) -> bool {
        self.bucket.ask.version.is_some() && self.bucket.has_versions()
    }

    /// The digests of `range`, if it is all of a plain object or just one part, with a checksum that `suits`.
    pub(super) async fn recorded_digests(
        &self,
        range: &Range<u64>,
        suits: impl Fn(Algorithm) -> bool,
    ) -> S3Result<Option<Digests>> {
        let digests = |md5, checksum: Option<Checksum>| {
            let checksum = checksum.filter(|checksum| suits(checksum.algorithm))?;
            Some(Digests { md5, checksum })
        };
        let Some(parts) = self.object.parts() else {
            let is_whole = *range == (0..self.object.size);
            return Ok(digests(self.object.md5, self.object.checksum.clone()).filter(|_| is_whole));
        };
        let Some(page) = read::pages_holding(&parts.page_ends, range).next() else {
            return Ok(None);
        };
        let placed = read::manifest_page(&self.ops.catalog, parts, page).await?;
        let same = placed.into_iter().find(|placed| placed.place == *range);
        Ok(same.and_then(|PlacedPart { part, .. }| digests(part.md5, part.checksum)))
    }

    /// Reads `range`, and keeps the client's connection alive meanwhile.
    pub(super) async fn read_digests(&self, range: Range<u64>, algorithm: Algorithm) -> S3Result<Digests> {
        self.keep_alive.begin();
        let mut verifier = Verifier::new(&HeaderMap::new(), algorithm)?;
        let mut frames = read::bytes(self.ops, &self.object, &self.cipher, range)?;
        while let Some(frame) = frames.try_next().await? {
            verifier.update(&frame);
        }
        verifier.finish(&HeaderMap::new())
    }

    /// Stores `range` afresh, under `cipher`.
    pub(super) async fn rewrite(
        &self,
        range: Range<u64>,
        algorithm: Algorithm,
        cipher: &Cipher,
        place: Place,
    ) -> S3Result<(Written, Digests)> {
        self.keep_alive.begin();
        let len = range.end - range.start;
        let frames = read::bytes(self.ops, &self.object, &self.cipher, range)?;
        let intake = Intake::new(Verifier::new(&HeaderMap::new(), algorithm)?, cipher, place)?;
        let received = intake.copy(self.ops, frames, len).await?;
        Ok((received.writer.finish().await.s3()?, received.digests))
    }

    /// For a copy that would show them to the caller.
    pub(super) async fn check_tags_readable(&self) -> S3Result<()> {
        let ask = Ask::clone(&self.bucket.ask).also(Action::GetObjectTagging);
        self.bucket.extend_to(self.ops, ask, Some(&self.object)).await.map(drop)
    }

    /// A new blob with the extents of `range`. It is made afresh for each try at a commit, since compaction may have
    /// moved them.
    pub(super) async fn share(&self, range: Range<u64>) -> S3Result<Written> {
        let ranges = read::ranges(&self.ops.catalog, &self.object, range);
        let ranges = ranges.try_collect().await?;
        self.ops.gateway.share(ranges, || self.keep_alive.begin()).await.s3()
    }

    /// The same for all of it.
    pub(super) async fn share_whole(&self) -> S3Result<SharedBody> {
        let shared = self.ops.gateway.share_object(&self.object, || self.keep_alive.begin());
        shared.await.s3()
    }

    /// The source as it is now, if it still meets the conditions.
    async fn current(&self) -> S3Result<Found<StoredObject>> {
        let current = self.ops.object(&self.bucket).await.map_err(about_source)?;
        self.condition.require(&current)?;
        Ok(current)
    }

    /// What makes the conditions hold at a commit. Without any, a copy is of the version that it began with.
    pub(super) async fn checks(&self) -> S3Result<Batch> {
        if self.condition.is_empty() {
            return Ok(Batch::default());
        }
        Ok(Batch::default().unchanged(&self.current().await?))
    }

    /// For a copy onto itself, which must not bring back bytes that a later write has replaced or deleted.
    pub(super) async fn with_same_bytes(&self) -> S3Result<Found<StoredObject>> {
        let current = self.current().await?;
        if !current.is_same_write(&self.object) {
            return Err(s3_error!(
                OperationAborted,
                "The object was replaced while it was being copied onto itself."
            ));
        }
        Ok(current)
    }
}

/// The headers of an error about a delete marker would be taken to be about the copy.
fn about_source(error: S3Error) -> S3Error {
    match error.code() {
        S3ErrorCode::MethodNotAllowed => s3_error!(InvalidRequest, "The source of a copy cannot be a delete marker."),
        S3ErrorCode::NoSuchKey => no_such_key(),
        _ => error,
    }
}
