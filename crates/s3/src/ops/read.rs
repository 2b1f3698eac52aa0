//! Bytes on their way out: from a range of an object, to the blobs that hold it, to a stream.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream, stream::BoxStream};
use reweave_catalog::{
    Catalog, Found,
    records::{Body, Manifest, Part, Parts, StoredObject},
};
use reweave_datapath::{DataError, Origin};
use s3s::S3Result;

use super::context::Ops;
use crate::error::{OrS3, from_data};

/// A part, and which of its object's bytes it holds.
pub(super) struct PlacedPart {
    pub(super) part: Part,
    pub(super) place: Range<u64>,
}

/// Some of the bytes of a blob, or of a small object.
type OriginRange = (Origin, Range<u64>);

impl PlacedPart {
    /// What it holds of a range of the object, which may be nothing.
    fn overlap(&self, wanted: &Range<u64>) -> OriginRange {
        let Range { start, end } = self.place;
        let within = |offset: u64| offset.clamp(start, end) - start;
        (Origin::Blob(self.part.blob), within(wanted.start)..within(wanted.end))
    }
}

pub(super) async fn manifest_page(catalog: &Catalog, parts: &Parts, page: usize) -> S3Result<Vec<PlacedPart>> {
    let found = catalog.get::<Manifest>(&(parts.manifest, page as u16)).await.s3()?;
    let found = found.ok_or(DataError::Vanished).s3()?;

    let mut start = match page {
        0 => 0,
        _ => parts.page_ends.get(page - 1).copied().unwrap_or(0),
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
    object: &Found<StoredObject>,
    range: Range<u64>,
) -> impl Stream<Item = S3Result<Bytes>> + Send + use<> {
    let gateway = ops.gateway.clone();
    ranges(&ops.catalog, object, range)
        .map_ok(move |(origin, range)| gateway.read_from(origin, range).map_err(from_data))
        .try_flatten()
}

/// Where those bytes are, in order.
pub(super) fn ranges(
    catalog: &Catalog,
    object: &Found<StoredObject>,
    range: Range<u64>,
) -> BoxStream<'static, S3Result<OriginRange>> {
    let origin = match &object.body {
        Body::Blob(blob) | Body::Joined(blob, _) => Origin::Blob(*blob),
        Body::Inline(_) | Body::Empty | Body::Marker => Origin::Inline(Arc::new(object.clone())),
        Body::Parts(parts) => return blobs_of_parts(catalog.clone(), parts.clone(), range).boxed(),
    };
    stream::iter([Ok((origin, range))]).boxed()
}

/// Each page of the manifest is read only when the stream reaches it.
fn blobs_of_parts(
    catalog: Catalog,
    parts: Parts,
    range: Range<u64>,
) -> impl Stream<Item = S3Result<OriginRange>> + Send {
    let pages = stream::iter(pages_holding(&parts.page_ends, &range)).then(move |page| {
        let catalog = catalog.clone();
        let parts = parts.clone();
        async move { manifest_page(&catalog, &parts, page).await }
    });
    let parts = pages
        .map_ok(|parts| stream::iter(parts).map(S3Result::Ok))
        .try_flatten();
    parts.map_ok(move |part| part.overlap(&range))
}

/// The pages of a manifest that have bytes of `range`.
pub(super) fn pages_holding(page_ends: &[u64], range: &Range<u64>) -> Range<usize> {
    if range.is_empty() {
        return 0..0;
    }
    let first = page_ends.partition_point(|&end| end <= range.start);
    let last = page_ends.partition_point(|&end| end < range.end);
    first..page_ends.len().min(last + 1)
}
