//! Finds the extents of a range: in a blob's pages, or in a small object's own record.

use std::{ops::Range, sync::Arc};

use reweave_catalog::{
    Catalog, Found, Read, Span, find_version,
    records::{BlobPage, Body, Extent, StoredObject},
};
use reweave_types::BlobId;

use crate::error::DataError;

/// A page of whole rows holds three times this.
const BYTES_PER_PAGE: u64 = 16 << 20;

/// The record, or the records, that say where some bytes are.
#[derive(Clone, Debug)]
pub enum Origin {
    Blob(BlobId),
    /// One with a [`Body::Inline`].
    Inline(Arc<Found<StoredObject>>),
}

impl Origin {
    /// Finds out where compaction has put a small object. One that has been replaced keeps its old place.
    pub(crate) async fn refresh(&mut self, catalog: &Catalog) -> Result<(), DataError> {
        let Self::Inline(old) = self else { return Ok(()) };
        let is_same = |now: &Found<StoredObject>| now.is_same_write(old);
        let mut now = catalog.get::<StoredObject>(&old.key).await?.filter(is_same);
        if now.is_none() {
            // Its record moves when it is superseded, or becomes the latest again.
            let moved = find_version(catalog, old.key.bucket, old.name(), &old.version.id()).await?;
            now = moved.filter(is_same);
        }
        if let Some(now) = now {
            *self = match now.body {
                Body::Blob(blob) => Self::Blob(blob),
                _ => Self::Inline(Arc::new(now)),
            };
        }
        Ok(())
    }

    /// The extents of the start of `wanted`, as far as one page has them. It moves the range's start past them.
    pub(crate) async fn next_extents(
        &self,
        catalog: &Catalog,
        wanted: &mut Range<u64>,
    ) -> Result<Vec<Extent>, DataError> {
        let pages = match self.read(wanted, 1) {
            Some(read) => catalog.page(&read.span, read.limit).await?,
            None => Vec::new(),
        };
        self.take(&pages, wanted)
    }

    fn read(&self, wanted: &Range<u64>, pages: usize) -> Option<Read> {
        let Self::Blob(blob) = self else { return None };
        // A page is keyed by where it ends, so the first one after an offset is the one that holds it.
        let later = Span::under::<BlobPage>(blob).after::<BlobPage>(&(*blob, wanted.start));
        Some(Read::page(later.narrow(), pages))
    }

    /// `pages` are what [`Self::read`] found.
    fn take(&self, pages: &[Found<BlobPage>], wanted: &mut Range<u64>) -> Result<Vec<Extent>, DataError> {
        let mut extents = Vec::new();
        if let Self::Inline(object) = self
            && let Body::Inline(extent) = object.body
        {
            cut(&[extent], 0, wanted, &mut extents);
        }
        for page in pages {
            if let Some(start) = page.end().checked_sub(page.bytes()) {
                cut(&page.extents, start, wanted, &mut extents);
            }
        }
        if extents.is_empty() {
            // The page that held the next byte has been deleted.
            return Err(DataError::Vanished);
        }
        Ok(extents)
    }
}

/// Adds the parts of `extents`, which begin at `start`, that go on where `wanted` begins.
fn cut(extents: &[Extent], mut start: u64, wanted: &mut Range<u64>, out: &mut Vec<Extent>) {
    for extent in extents {
        let end = start + u64::from(extent.len);
        if (start..end).contains(&wanted.start) && !wanted.is_empty() {
            let len = wanted.end.min(end) - wanted.start;
            out.push(Extent {
                offset: extent.offset.saturating_add((wanted.start - start) as u32),
                len: len as u32,
                ..*extent
            });
            wanted.start += len;
        }
        start = end;
    }
}

/// The extents of all the ranges, in order. Their pages are read together.
pub(crate) async fn all_extents(catalog: &Catalog, ranges: &[(Origin, Range<u64>)]) -> Result<Vec<Extent>, DataError> {
    let ranges = || ranges.iter().filter(|(_, range)| !range.is_empty());
    let first_pages = |(origin, range): &(Origin, Range<u64>)| {
        let pages = (range.end - range.start) / BYTES_PER_PAGE + 2;
        origin.read(range, pages as usize)
    };
    let mut answers = catalog.read(&Vec::from_iter(ranges().filter_map(first_pages))).await?;

    let mut extents = Vec::new();
    for (origin, range) in ranges() {
        let pages = match origin {
            Origin::Blob(_) => answers.records()?,
            Origin::Inline(_) => Vec::new(),
        };
        let mut rest = range.clone();
        extents.extend(origin.take(&pages, &mut rest)?);
        while !rest.is_empty() {
            extents.extend(origin.next_extents(catalog, &mut rest).await?);
        }
    }
    Ok(extents)
}
