//! Bytes on their way out: from a range of an object, to the blobs that hold it, to a stream.

use std::ops::Range;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use reweave_catalog::{
    Catalog,
    records::{Content, Manifest, Object, Part},
};
use reweave_datapath::DataError;
use reweave_types::{BlobId, UploadId};
use s3s::S3Result;

use super::context::Ops;
use crate::error::{OrS3, from_data};

/// A part, and which of its object's bytes it holds.
pub(super) struct PlacedPart {
    pub(super) part: Part,
    pub(super) place: Range<u64>,
}

/// Some of a blob's bytes.
struct BlobRange {
    blob: BlobId,
    range: Range<u64>,
}

impl PlacedPart {
    /// What it holds of a range of the object, which may be nothing.
    fn overlap(&self, wanted: &Range<u64>) -> BlobRange {
        let Range { start, end } = self.place;
        let within = |offset: u64| offset.clamp(start, end) - start;
        BlobRange {
            blob: self.part.blob,
            range: within(wanted.start)..within(wanted.end),
        }
    }
}

pub(super) async fn manifest_page(
    catalog: &Catalog,
    manifest: UploadId,
    page_ends: &[u64],
    page: usize,
) -> S3Result<Vec<PlacedPart>> {
    let found = catalog.get::<Manifest>(&(manifest, page as u16)).await.s3()?;
    let found = found.ok_or(DataError::Vanished).s3()?;

    let mut start = match page {
        0 => 0,
        _ => page_ends.get(page - 1).copied().unwrap_or(0),
    };
    let mut parts = Vec::new();
    for part in found.record.parts {
        let end = start.saturating_add(part.size);
        parts.push(PlacedPart {
            part,
            place: start..end,
        });
        start = end;
    }
    Ok(parts)
}

/// The bytes of `range`, which lies within the object.
pub(super) fn bytes(
    ops: &Ops,
    object: &Object,
    range: Range<u64>,
) -> impl Stream<Item = S3Result<Bytes>> + Send + use<> {
    let blobs = match object.content.clone() {
        Content::Blob(blob) => stream::iter([Ok(BlobRange { blob, range })]).boxed(),
        Content::Parts {
            manifest, page_ends, ..
        } => blobs_of_parts(ops.catalog.clone(), manifest, page_ends, range).boxed(),
    };
    let gateway = ops.gateway.clone();
    blobs
        .map_ok(move |BlobRange { blob, range }| gateway.read(blob, range).map_err(from_data))
        .try_flatten()
}

/// Each page of the manifest is read only when the stream reaches it.
fn blobs_of_parts(
    catalog: Catalog,
    manifest: UploadId,
    page_ends: Vec<u64>,
    range: Range<u64>,
) -> impl Stream<Item = S3Result<BlobRange>> + Send {
    let pages = stream::iter(pages_holding(&page_ends, &range)).then(move |page| {
        let catalog = catalog.clone();
        let page_ends = page_ends.clone();
        async move { manifest_page(&catalog, manifest, &page_ends, page).await }
    });
    let parts = pages
        .map_ok(|parts| stream::iter(parts).map(S3Result::Ok))
        .try_flatten();
    parts.map_ok(move |part| part.overlap(&range))
}

/// The pages of a manifest that have bytes of `range`.
fn pages_holding(page_ends: &[u64], range: &Range<u64>) -> Range<usize> {
    if range.is_empty() {
        return 0..0;
    }
    let first = page_ends.partition_point(|&end| end <= range.start);
    let last = page_ends.partition_point(|&end| end < range.end);
    first..page_ends.len().min(last + 1)
}
