//! Where a blob's bytes are, and what becomes of them once nothing names the blob.

use std::collections::BTreeMap;

use reweave_types::{BlobId, StripeId, UploadId};
use serde::{Deserialize, Serialize};

use super::stripe::Stripe;
use crate::{Batch, Found, Record, record::record};

/// A run of bytes in one row of a stripe. A row's bytes fill the payloads of its first data cell, then of its second,
/// and so on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub stripe: StripeId,
    /// The number of the row's first block.
    pub row: u32,
    /// Blocks in each of the row's cells.
    pub height: u16,
    /// In bytes, from the start of the row's payload.
    pub offset: u32,
    pub len: u32,
}

/// Consecutive extents of a blob, keyed by the blob and the offset in it at which they end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlobPage {
    pub extents: Vec<Extent>,
}
record!(BlobPage, (BlobId, u64));

impl Found<BlobPage> {
    pub fn blob(&self) -> BlobId {
        let (blob, _end) = self.key;
        blob
    }

    /// The offset in the blob at which the page ends.
    pub fn end(&self) -> u64 {
        let (_blob, end) = self.key;
        end
    }
}

/// A blob's page has this many bytes in a stripe. Keyed by the stripe and the page's key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reference {
    pub bytes: u64,
}
record!(Reference, (StripeId, BlobId, u64));

impl Found<Reference> {
    /// The key of the page that has the bytes.
    pub fn page(&self) -> <BlobPage as Record>::Key {
        let (_stripe, blob, end) = self.key;
        (blob, end)
    }
}

impl BlobPage {
    /// Small enough for a page, a reference for each extent, and their replacements to share a batch.
    pub const MAX_EXTENTS: usize = 32;

    pub fn bytes(&self) -> u64 {
        self.extents.iter().map(|extent| u64::from(extent.len)).sum()
    }

    pub fn by_stripe(&self) -> BTreeMap<StripeId, u64> {
        let mut bytes = BTreeMap::new();
        for extent in &self.extents {
            *bytes.entry(extent.stripe).or_default() += u64::from(extent.len);
        }
        bytes
    }

    /// Writes the page and its references. A stripe without references may be removed, so each must still exist.
    pub fn link(&self, blob: BlobId, end: u64) -> Batch {
        let mut batch = Batch::default().put(&(blob, end), self);
        for (stripe, bytes) in self.by_stripe() {
            batch = batch
                .exists::<Stripe>(&stripe)
                .put(&(stripe, blob, end), &Reference { bytes });
        }
        batch
    }

    /// The same for any number of extents, which end at `end`.
    pub fn link_all(blob: BlobId, mut end: u64, extents: &[Extent]) -> Batch {
        let mut batch = Batch::default();
        for extents in extents.rchunks(Self::MAX_EXTENTS) {
            let page = Self {
                extents: extents.to_vec(),
            };
            batch = batch.and(page.link(blob, end));
            end = end.saturating_sub(page.bytes());
        }
        batch
    }

    /// Gives a page that is still as it was other extents for the same bytes. It is split if they are too many.
    pub fn replace(old: &Found<Self>, extents: &[Extent]) -> Batch {
        let blob = old.blob();
        let batch = Self::link_all(blob, old.end(), extents).unchanged(old);

        // Of the old page's records, only those that are not written again are deleted.
        let is_written = |key: &Vec<u8>| batch.writes.iter().any(|(written, _)| written == key);
        let mut stale = old.unlink(blob, old.end());
        stale.writes.retain(|(key, _)| !is_written(key));
        batch.and(stale)
    }

    /// Deletes the page and its references.
    pub fn unlink(&self, blob: BlobId, end: u64) -> Batch {
        let mut batch = Batch::default().delete::<Self>(&(blob, end));
        for stripe in self.by_stripe().into_keys() {
            batch = batch.delete::<Reference>(&(stripe, blob, end));
        }
        batch
    }
}

/// A blob has pages, but its upload has not finished. The writer touches this with each page and removes it when an
/// object or part claims the blob; one that stays untouched becomes garbage.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unclaimed;
record!(Unclaimed, BlobId);

/// Records that nothing names any more. They are kept for a while, for the sake of reads in progress.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Garbage {
    Blob(BlobId),
    /// The manifest of an object, and the blobs in it.
    Manifest(UploadId),
    /// The part records of an upload that has ended, and the blobs of all but the parts with these numbers.
    Parts {
        upload: UploadId,
        kept: Vec<u16>,
    },
}
record!(Garbage, (u8, u128));

impl Garbage {
    /// The number of the blob or upload.
    pub fn id(&self) -> u128 {
        match self {
            Self::Blob(blob) => blob.0,
            Self::Manifest(upload) | Self::Parts { upload, .. } => upload.0,
        }
    }

    /// The first part of its key, since one upload can leave both a manifest and parts.
    fn kind(&self) -> u8 {
        match self {
            Self::Blob(_) => 0,
            Self::Manifest(_) => 1,
            Self::Parts { .. } => 2,
        }
    }
}

impl Batch {
    pub fn discard(self, garbage: Garbage) -> Self {
        self.put(&(garbage.kind(), garbage.id()), &garbage)
    }
}
