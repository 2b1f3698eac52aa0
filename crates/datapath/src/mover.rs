//! Copies the live bytes of stripes into new ones, for compaction and for salvage.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::{
    FutureExt, StreamExt,
    future::{OptionFuture, try_join_all},
    stream,
};
use reweave_catalog::{
    Batch, Catalog, CatalogError, Found,
    records::{BlobPage, Extent},
};
use reweave_types::StripeId;
use reweave_volume::{BLOCK, Purpose};

use crate::{DataError, Directory, Peers, Sources, read::Reader, sources::Fate, write::Writer};

/// No node can have these names.
const COMPACTOR: &str = "";
const SALVAGER: &str = "\0";
/// Of one page at a time, so that its replacement fits a batch however its extents are cut.
const MAX_PIECES: usize = 16;
const READS: usize = 16;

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

/// The page's extents, with those that are to move cut to `piece_bytes` and marked.
fn cut(page: &BlobPage, from: &Sources, piece_bytes: u32) -> Vec<(Extent, bool)> {
    let mut parts = Vec::new();
    let mut pieces = 0;
    for &extent in &page.extents {
        let mut rest = extent;
        for (mut part, fate) in from.split(extent) {
            while part.len > 0 && pieces < MAX_PIECES {
                let moves = fate == Fate::Readable;
                let len = if moves { part.len.min(piece_bytes) } else { part.len };
                parts.push((Extent { len, ..rest }, moves));
                rest.offset = rest.offset.saturating_add(len);
                rest.len -= len;
                part.len -= len;
                pieces += usize::from(moves);
            }
        }
        parts.extend((rest.len > 0).then_some((rest, false)));
    }
    parts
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

    /// Copies some of what the first of `pages` have in the stripes `from`.
    pub async fn copy(&self, pages: &[Found<BlobPage>], from: &BTreeSet<StripeId>) -> Result<Copies, DataError> {
        let copied = self.copy_readable(pages, &Sources::whole(from.iter().copied())).await?;
        copied.unread.map_or(Ok(copied.copies), Err)
    }

    /// The same, but it goes on past bytes that cannot be read.
    pub async fn copy_readable(&self, pages: &[Found<BlobPage>], from: &Sources) -> Result<Copied, DataError> {
        let members = self.directory.get(Duration::ZERO).await?;
        let settings = &members.cluster.settings;
        let mut cuts = Vec::new();
        let mut moving: Vec<Extent> = Vec::new();
        let mut wanted_bytes = 0;
        for page in pages {
            let parts = cut(page, from, Writer::piece_bytes(settings) as u32);
            for &(extent, _) in parts.iter().filter(|(_, moves)| *moves) {
                wanted_bytes += u64::from(extent.len);
                moving.push(extent);
            }
            cuts.push(parts);
            if wanted_bytes >= Self::STEP_BYTES {
                break;
            }
        }

        let read = |extent| self.reader.clone().copy_extent(extent);
        let reads: Vec<_> = stream::iter(moving).map(read).buffered(READS).collect().await;
        let mut unread = None;
        let mut buffers = Vec::new();
        for read in reads {
            match read {
                Err(DataError::Catalog(error @ CatalogError::Unavailable(_))) => return Err(error.into()),
                read => buffers.push(read.map_err(|error| unread = Some(error)).ok()),
            }
        }
        // Submitted together, they fill whole rows.
        let submit = |buffer: Option<_>| OptionFuture::from(buffer.map(|buffer| self.writer.submit(buffer).extent()));
        let placed = buffers.into_iter().map(|buffer| submit(buffer).map(Option::transpose));
        let placed: Vec<Option<Extent>> = try_join_all(placed).await?;

        let bytes = placed.iter().flatten().map(|copy| u64::from(copy.len)).sum();
        let rows: BTreeSet<_> = placed
            .iter()
            .flatten()
            .map(|copy| (copy.stripe, copy.row, copy.height))
            .collect();
        let blocks: u64 = rows.iter().map(|&(_, _, height)| u64::from(height)).sum();
        let stored_bytes = blocks * (settings.code.chunks() * settings.code.symbols() * BLOCK) as u64;

        let mut placed = placed.into_iter();
        let mut batches = Vec::new();
        for (page, parts) in pages.iter().zip(&cuts) {
            let place = |&(old, moves): &(Extent, bool)| {
                if moves {
                    placed.next().flatten().unwrap_or(old)
                } else {
                    old
                }
            };
            let extents: Vec<Extent> = parts.iter().map(place).collect();
            if extents.iter().zip(parts).any(|(new, (old, _))| new != old) {
                batches.push(BlobPage::replace(page, &extents));
            }
        }
        Ok(Copied {
            copies: Copies {
                batches,
                bytes,
                stored_bytes,
            },
            pages: cuts.len(),
            unread,
        })
    }
}

#[cfg(test)]
mod tests {
    use reweave_catalog::{MAX_BATCH, Revision};
    use reweave_codes::{ChunkSet, Symbol};
    use reweave_planner::BlockMap;
    use reweave_types::BlobId;

    use super::*;

    #[test]
    fn a_page_that_is_cut_small_keeps_its_bytes_in_order_and_fits_a_batch() {
        let extent = |stripe| Extent {
            stripe: StripeId(stripe),
            row: 0,
            height: 64,
            offset: 7,
            len: if stripe % 28 == 3 { 200_000 } else { 1000 },
        };
        let page = BlobPage {
            extents: (0..BlobPage::MAX_EXTENTS as u64).map(extent).collect(),
        };
        let bytes = |extents: &[Extent]| -> Vec<_> {
            extents
                .iter()
                .flat_map(|one| (one.offset..one.offset + one.len).map(|at| (one.stripe, at)))
                .collect()
        };
        // Every other block of these is lost.
        let code = "rs-2-1".parse().unwrap();
        let mut map = BlockMap::new(&code, 0..64, ChunkSet::of(2));
        (0..64)
            .step_by(2)
            .for_each(|block| map.lose_blocks(Symbol { chunk: 0, part: 0 }, block..block + 1));
        let mut riddled = Sources::default();
        [3, 31]
            .into_iter()
            .for_each(|stripe| riddled.add(StripeId(stripe), &code, map.lost()));
        let whole = Sources::whole([StripeId(3), StripeId(31)]);
        for (from, piece_bytes) in [1, 63, 9999, 100_000]
            .into_iter()
            .flat_map(|len| [(&whole, len), (&riddled, len)])
        {
            let parts = cut(&page, from, piece_bytes);
            let is_lost = |&(extent, _): &(Extent, bool)| from.has_lost(&BlobPage { extents: vec![extent] });
            assert!(parts.iter().any(|part| part.1) && !parts.iter().any(|part| part.1 && is_lost(part)));
            assert_eq!(
                bytes(&parts.iter().map(|part| part.0).collect::<Vec<_>>()),
                bytes(&page.extents)
            );
            let copy = |(at, &(old, moves)): (u64, &(Extent, bool))| Extent {
                stripe: if moves { StripeId(at) } else { old.stripe },
                ..old
            };
            let found = Found {
                key: (BlobId(1), page.bytes()),
                record: page.clone(),
                revision: Revision(1),
            };
            let batch = BlobPage::replace(&found, &(100..).zip(&parts).map(copy).collect::<Vec<_>>());
            assert!(batch.checks.len().max(batch.writes.len()) < MAX_BATCH);
        }
    }
}
