//! Copies the live bytes of stripes into new ones, for compaction and for salvage.
//!
//! It changes no page itself: it returns the batches that do, once the copies are durable (invariant 1). A crash before
//! the caller commits them leaves each page as it was, and the copies as dead bytes.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::{StreamExt, future::try_join_all, stream};
use reweave_catalog::{
    Batch, Catalog, CatalogError, Found,
    records::{BlobPage, Extent},
};
use reweave_codes::Code;
use reweave_types::StripeId;
use reweave_volume::{BLOCK, Purpose};

use crate::{
    budget::Buffer,
    directory::Directory,
    error::DataError,
    peer::Peers,
    read::Reader,
    sources::{Sources, Status},
    write::Writer,
};

/// No node can have these names.
const COMPACTOR: &str = "";
const SALVAGER: &str = "\0";
/// Of one page at a time, so that its replacement fits a batch however its extents are cut.
const MAX_PIECES: usize = 16;
const READS_AT_ONCE: usize = 16;

/// Its last stripe is sealed when it is dropped.
pub struct Mover {
    directory: Arc<Directory>,
    writer: Writer,
    reader: Arc<Reader>,
}

/// Copies that are durable, but that nothing names yet.
pub struct Copies {
    /// For each page, what points it at its copies if it is still as it was.
    pub batches: Vec<Batch>,
    pub bytes: u64,
    /// What they take on the disks.
    pub stored_bytes: u64,
}

/// One step's work.
#[non_exhaustive]
pub struct Copied {
    /// It has no batch for a page of which nothing was copied.
    pub copies: Copies,
    /// How many of the pages it got to.
    pub pages: usize,
    /// Why some bytes that should have been readable stay where they are.
    pub unread: Option<DataError>,
}

/// An extent of a page, or a part of one, and whether it is to be copied.
#[derive(Clone, Copy)]
struct Cut {
    extent: Extent,
    moves: bool,
}

/// The bytes of the extents that are to move.
struct ReadExtents {
    /// `None` for one that could not be read.
    buffers: Vec<Option<Buffer>>,
    last_error: Option<DataError>,
}

/// The page's extents, with those that are to move cut to `piece_bytes` and marked.
fn cut_page(page: &BlobPage, from: &Sources, piece_bytes: u32) -> Vec<Cut> {
    let mut cuts = Vec::new();
    let mut pieces = 0;
    for &extent in &page.extents {
        let mut rest = extent;
        for segment in from.split(extent) {
            let moves = segment.status == Status::Readable;
            let mut left = segment.len;
            while left > 0 && pieces < MAX_PIECES {
                let len = if moves { left.min(piece_bytes) } else { left };
                cuts.push(Cut {
                    extent: Extent { len, ..rest },
                    moves,
                });
                rest.offset = rest.offset.saturating_add(len);
                rest.len -= len;
                left -= len;
                if moves {
                    pieces += 1;
                }
            }
        }
        // What is past the last piece waits for another step.
        if rest.len > 0 {
            cuts.push(Cut {
                extent: rest,
                moves: false,
            });
        }
    }
    cuts
}

/// What points a page at its copies, if it has any. It takes one of `copies` for each cut that was to move.
fn repoint(page: &Found<BlobPage>, cuts: &[Cut], copies: &mut impl Iterator<Item = Option<Extent>>) -> Option<Batch> {
    let mut extents = Vec::with_capacity(cuts.len());
    for cut in cuts {
        let copy = if cut.moves { copies.next().flatten() } else { None };
        extents.push(copy.unwrap_or(cut.extent));
    }
    let is_changed = extents.iter().zip(cuts).any(|(extent, cut)| *extent != cut.extent);
    is_changed.then(|| BlobPage::replace(page, &extents))
}

/// What the rows that hold `copies` take on the disks.
fn stored_bytes(copies: &[Option<Extent>], code: &Code) -> u64 {
    let mut rows_seen = BTreeSet::new();
    let mut blocks = 0;
    for copy in copies.iter().flatten() {
        if rows_seen.insert((copy.stripe, copy.row)) {
            blocks += u64::from(copy.height);
        }
    }
    blocks * (code.chunks() * code.symbols() * BLOCK) as u64
}

impl Mover {
    /// The most that one call moves, unless its first page alone has more.
    pub const STEP_BYTES: u64 = 16 << 20;

    /// It may use the volumes' reserve, but writes only stripes that can lose a failure domain.
    pub fn new(catalog: Catalog, peers: Peers) -> Self {
        Self::start(COMPACTOR, Purpose::Reclaim, catalog, peers)
    }

    /// For bytes that have no redundancy left. It writes as an upload would: any stripe is better than theirs, and
    /// moving them frees no room.
    pub fn for_salvage(catalog: Catalog, peers: Peers) -> Self {
        Self::start(SALVAGER, Purpose::Upload, catalog, peers)
    }

    fn start(name: &str, purpose: Purpose, catalog: Catalog, peers: Peers) -> Self {
        let directory = Arc::new(Directory::new(catalog.clone()));
        Self {
            writer: Writer::start(name, purpose, catalog.clone(), directory.clone(), peers.clone()),
            reader: Arc::new(Reader::new(name, catalog, directory.clone(), peers)),
            directory,
        }
    }

    /// Like [`Mover::copy_readable`], but for whole stripes, and it fails if any byte cannot be read.
    pub async fn copy(&self, pages: &[Found<BlobPage>], from: &BTreeSet<StripeId>) -> Result<Copies, DataError> {
        let copied = self.copy_readable(pages, &Sources::whole(from.iter().copied())).await?;
        match copied.unread {
            Some(error) => Err(error),
            None => Ok(copied.copies),
        }
    }

    /// Copies some of what the first of `pages` have in `from`, and goes on past bytes that cannot be read.
    pub async fn copy_readable(&self, pages: &[Found<BlobPage>], from: &Sources) -> Result<Copied, DataError> {
        let members = self.directory.get(Duration::ZERO).await?;
        let settings = &members.cluster.settings;
        let piece_bytes = Writer::piece_bytes(settings) as u32;

        let mut cuts_by_page = Vec::new();
        let mut moving: Vec<Extent> = Vec::new();
        let mut moving_bytes = 0;
        for page in pages {
            let cuts = cut_page(page, from, piece_bytes);
            for cut in cuts.iter().filter(|cut| cut.moves) {
                moving_bytes += u64::from(cut.extent.len);
                moving.push(cut.extent);
            }
            cuts_by_page.push(cuts);
            if moving_bytes >= Self::STEP_BYTES {
                break;
            }
        }

        let read = self.read_all(moving).await?;
        let copies = self.write_all(read.buffers).await?;
        let bytes = copies.iter().flatten().map(|copy| u64::from(copy.len)).sum();
        let stored_bytes = stored_bytes(&copies, &settings.code);

        let mut copies = copies.into_iter();
        let mut batches = Vec::new();
        for (page, cuts) in pages.iter().zip(&cuts_by_page) {
            batches.extend(repoint(page, cuts, &mut copies));
        }
        Ok(Copied {
            copies: Copies {
                batches,
                bytes,
                stored_bytes,
            },
            pages: cuts_by_page.len(),
            unread: read.last_error,
        })
    }

    /// It fails only if the catalogue is out of reach, which says nothing about the bytes.
    async fn read_all(&self, extents: Vec<Extent>) -> Result<ReadExtents, DataError> {
        let reads = stream::iter(extents).map(|extent| self.reader.clone().copy_extent(extent));
        let outcomes: Vec<_> = reads.buffered(READS_AT_ONCE).collect().await;

        let mut buffers = Vec::new();
        let mut last_error = None;
        for outcome in outcomes {
            match outcome {
                Ok(buffer) => buffers.push(Some(buffer)),
                Err(error @ DataError::Catalog(CatalogError::Unavailable(_))) => return Err(error),
                Err(error) => {
                    buffers.push(None);
                    last_error = Some(error);
                }
            }
        }
        Ok(ReadExtents { buffers, last_error })
    }

    /// The new extent of each buffer that there is.
    async fn write_all(&self, buffers: Vec<Option<Buffer>>) -> Result<Vec<Option<Extent>>, DataError> {
        // All are submitted before any is waited for, so that they fill whole rows.
        let submit = |buffer: Option<Buffer>| buffer.map(|buffer| self.writer.submit(buffer));
        let extents = buffers.into_iter().map(submit).map(|pending| async move {
            match pending {
                Some(piece) => piece.extent().await.map(Some),
                None => Ok(None),
            }
        });
        try_join_all(extents).await
    }
}

#[cfg(test)]
mod tests {
    use reweave_catalog::{MAX_BATCH, Revision};
    use reweave_codes::{ChunkSet, Symbol};
    use reweave_planner::BlockMap;
    use reweave_types::BlobId;

    use super::*;

    /// The stripe and offset of each byte.
    fn bytes(extents: &[Extent]) -> Vec<(StripeId, u32)> {
        let of_extent = |extent: &Extent| {
            let Extent {
                stripe, offset, len, ..
            } = *extent;
            (offset..offset + len).map(move |at| (stripe, at))
        };
        extents.iter().flat_map(of_extent).collect()
    }

    /// Stripes that have lost every other block of their first chunk.
    fn half_lost(stripes: [StripeId; 2]) -> Sources {
        let code = "rs-2-1".parse().unwrap();
        let mut map = BlockMap::new(&code, 0..64, ChunkSet::of(2));
        for block in (0..64).step_by(2) {
            map.lose_blocks(Symbol { chunk: 0, part: 0 }, block..block + 1);
        }
        let mut sources = Sources::default();
        for stripe in stripes {
            sources.add(stripe, &code, map.lost());
        }
        sources
    }

    fn check_cuts(page: &BlobPage, from: &Sources, piece_bytes: u32) {
        let cuts = cut_page(page, from, piece_bytes);
        assert!(cuts.iter().any(|cut| cut.moves));
        for cut in cuts.iter().filter(|cut| cut.moves) {
            let extents = vec![cut.extent];
            assert!(!from.has_lost(&BlobPage { extents }));
        }
        let mut extents: Vec<Extent> = cuts.iter().map(|cut| cut.extent).collect();
        assert_eq!(bytes(&extents), bytes(&page.extents));

        // At worst, each copy lands in a stripe of its own.
        for (at, cut) in cuts.iter().enumerate() {
            if cut.moves {
                extents[at].stripe = StripeId(100 + at as u64);
            }
        }
        let found = Found {
            key: (BlobId(1), page.bytes()),
            record: page.clone(),
            revision: Revision(1),
        };
        let batch = BlobPage::replace(&found, &extents);
        assert!(batch.checks.len().max(batch.writes.len()) < MAX_BATCH);
    }

    #[test]
    fn a_page_that_is_cut_small_keeps_its_bytes_in_order_and_fits_a_batch() {
        let emptied = [StripeId(3), StripeId(31)];
        let extent = |stripe| Extent {
            stripe,
            row: 0,
            height: 64,
            offset: 7,
            len: if emptied.contains(&stripe) { 200_000 } else { 1000 },
        };
        let page = BlobPage {
            extents: (0..BlobPage::MAX_EXTENTS as u64).map(StripeId).map(extent).collect(),
        };
        for from in [Sources::whole(emptied), half_lost(emptied)] {
            for piece_bytes in [1, 63, 9999, 100_000] {
                check_cuts(&page, &from, piece_bytes);
            }
        }
    }
}
