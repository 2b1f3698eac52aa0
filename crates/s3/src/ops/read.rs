//! Bytes on their way out: from a range of an object, to the blobs that hold it, to a stream.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream, stream::BoxStream};
use reweave_catalog::{
    Catalog, Found,
    records::{Body, Envelope, Manifest, Part, Parts, StoredObject},
};
use reweave_datapath::{DataError, Origin};
use reweave_encryption::{DataKey, Opener, Place};
use s3s::S3Result;

use super::{cipher::Cipher, context::Ops};
use crate::error::{OrS3, from_data, from_tampering};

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

/// The bytes of `range`, which lies within the object. `cipher` is the object's.
pub(super) fn bytes(
    ops: &Ops,
    object: &Found<StoredObject>,
    cipher: &Cipher,
    range: Range<u64>,
) -> S3Result<BoxStream<'static, S3Result<Bytes>>> {
    let gateway = ops.gateway.clone();
    let read = move |(origin, range)| gateway.read_from(origin, range).map_err(from_data);
    let Some(key) = cipher.key()? else {
        return Ok(ranges(&ops.catalog, object, range).map_ok(read).try_flatten().boxed());
    };
    let runs = sealed_runs(&ops.catalog, object, key.clone(), range);
    let opened = runs.map_ok(move |(sealed, opener)| open(read(sealed).boxed(), opener));
    Ok(opened.try_flatten().boxed())
}

fn open(sealed: BoxStream<'static, S3Result<Bytes>>, opener: Opener) -> impl Stream<Item = S3Result<Bytes>> + Send {
    stream::try_unfold(
        (sealed, opener, Bytes::new()),
        async |(mut sealed, mut opener, mut frame)| {
            loop {
                if let Some(clear) = opener.take(&mut frame).map_err(from_tampering)? {
                    return Ok(Some((clear, (sealed, opener, frame))));
                }
                match sealed.try_next().await? {
                    Some(next) => frame = next,
                    None => return opener.finish().map(|()| None).map_err(from_tampering),
                }
            }
        },
    )
}

/// Each part is sealed alone. In a copy they lie one after another, in one blob.
fn sealed_runs(
    catalog: &Catalog,
    object: &Found<StoredObject>,
    key: DataKey,
    range: Range<u64>,
) -> BoxStream<'static, S3Result<(OriginRange, Opener)>> {
    let Some(parts) = object.parts() else {
        let opener = Opener::new(&key, Place::default(), object.size, range);
        return stream::iter([Ok(((origin(object), opener.sealed_range()), opener))]).boxed();
    };
    let is_joined = matches!(object.body, Body::Joined(..));
    let page_ends = Vec::from_iter(
        object
            .encryption
            .iter()
            .flat_map(|encryption| encryption.page_ends.clone()),
    );

    let pages = pages_of(catalog.clone(), parts.clone(), &range);
    let runs = pages.map_ok(move |(page, parts)| {
        let mut next = page
            .checked_sub(1)
            .and_then(|before| page_ends.get(before))
            .map_or(0, |&end| end);
        let mut runs = Vec::new();
        for placed in parts {
            let start = if is_joined { next } else { 0 };
            next = next.saturating_add(Envelope::sealed_len(placed.part.size));
            let (origin, wanted) = placed.overlap(&range);
            let opener = Opener::new(&key, Place::of(&placed.part), placed.part.size, wanted);
            let sealed = opener.sealed_range();
            let in_blob = start.saturating_add(sealed.start)..start.saturating_add(sealed.end);
            runs.push(Ok(((origin, in_blob), opener)));
        }
        stream::iter(runs)
    });
    runs.try_flatten().boxed()
}

/// For an object whose bytes are all in one place.
fn origin(object: &Found<StoredObject>) -> Origin {
    match &object.body {
        Body::Blob(blob) | Body::Joined(blob, _) => Origin::Blob(*blob),
        _ => Origin::Inline(Arc::new(object.clone())),
    }
}

/// Where the bytes of `range` are, in order, in an object that is not encrypted.
pub(super) fn ranges(
    catalog: &Catalog,
    object: &Found<StoredObject>,
    range: Range<u64>,
) -> BoxStream<'static, S3Result<OriginRange>> {
    let Body::Parts(parts) = &object.body else {
        return stream::iter([Ok((origin(object), range))]).boxed();
    };
    let pages = pages_of(catalog.clone(), parts.clone(), &range);
    let parts = pages
        .map_ok(|(_, parts)| stream::iter(parts).map(S3Result::Ok))
        .try_flatten();
    parts.map_ok(move |part| part.overlap(&range)).boxed()
}

/// The pages that hold `range`, with their numbers. Each is read only when the stream reaches it.
fn pages_of(
    catalog: Catalog,
    parts: Parts,
    range: &Range<u64>,
) -> impl Stream<Item = S3Result<(usize, Vec<PlacedPart>)>> + Send + use<> {
    stream::iter(pages_holding(&parts.page_ends, range)).then(move |page| {
        let catalog = catalog.clone();
        let parts = parts.clone();
        async move { Ok((page, manifest_page(&catalog, &parts, page).await?)) }
    })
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
