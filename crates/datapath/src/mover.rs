//! Copies the live bytes of stripes into new ones, for compaction.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use reweave_catalog::{
    Batch, Catalog, Found,
    records::{BlobPage, Extent},
};
use reweave_types::StripeId;
use reweave_volume::{BLOCK, Purpose};

use crate::{DataError, Directory, Peers, read::Reader, write::Writer};

/// No node can have this name.
const NAME: &str = "";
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

/// The page's extents, with those that are to move cut to `piece_bytes` and marked.
fn cut(page: &BlobPage, from: &BTreeSet<StripeId>, piece_bytes: u32) -> Vec<(Extent, bool)> {
    let (mut parts, mut pieces) = (Vec::new(), 0);
    for mut rest in page.extents.iter().copied() {
        while from.contains(&rest.stripe) && pieces < MAX_PIECES && rest.len > 0 {
            let len = rest.len.min(piece_bytes);
            parts.push((Extent { len, ..rest }, true));
            (rest.offset, rest.len, pieces) = (rest.offset.saturating_add(len), rest.len - len, pieces + 1);
        }
        parts.extend((rest.len > 0).then_some((rest, false)));
    }
    parts
}

impl Mover {
    /// The most that one call moves, unless its first page alone has more.
    pub const STEP_BYTES: u64 = 16 << 20;

    pub fn new(catalog: Catalog, peers: Peers) -> Self {
        let directory = Arc::new(Directory::new(catalog.clone()));
        Self {
            writer: Writer::start(NAME, Purpose::Reclaim, catalog.clone(), directory.clone(), peers.clone()),
            reader: Arc::new(Reader::new(NAME, catalog, directory.clone(), peers)),
            directory,
        }
    }

    /// Copies some of what the first of `pages` have in the stripes `from`.
    pub async fn copy(&self, pages: &[Found<BlobPage>], from: &BTreeSet<StripeId>) -> Result<Copies, DataError> {
        let members = self.directory.get(Duration::ZERO).await?;
        let (settings, mut cuts, mut moving, mut bytes) = (&members.cluster.settings, Vec::new(), Vec::new(), 0);
        for page in pages {
            let parts = cut(page, from, Writer::piece_bytes(settings) as u32);
            for &(extent, _) in parts.iter().filter(|(_, moves)| *moves) {
                bytes += u64::from(extent.len);
                moving.push(extent);
            }
            cuts.push(parts);
            if bytes >= Self::STEP_BYTES {
                break;
            }
        }
        let read = |extent| self.reader.clone().extent(extent);
        let buffers: Vec<_> = stream::iter(moving).map(read).buffered(READS).try_collect().await?;
        // Submitted together, they fill whole rows.
        let copies = try_join_all(buffers.into_iter().map(|buffer| self.writer.submit(buffer))).await?;

        let rows: BTreeSet<_> = copies.iter().map(|copy| (copy.stripe, copy.row, copy.height)).collect();
        let blocks: u64 = rows.iter().map(|&(_, _, height)| u64::from(height)).sum();
        let mut copies = copies.into_iter();
        let replace = |(page, parts): (_, Vec<(Extent, bool)>)| {
            let place = |(old, moves)| if moves { copies.next().unwrap_or(old) } else { old };
            BlobPage::replace(page, &parts.into_iter().map(place).collect::<Vec<_>>())
        };
        let batches = pages.iter().zip(cuts).map(replace).collect();
        let stored_bytes = blocks * (settings.code.chunks() * settings.code.symbols() * BLOCK) as u64;
        Ok(Copies { batches, bytes, stored_bytes })
    }
}

#[cfg(test)]
mod tests {
    use reweave_catalog::{MAX_BATCH, Revision};
    use reweave_types::BlobId;

    use super::*;

    #[test]
    fn a_page_that_is_cut_small_keeps_its_bytes_in_order_and_fits_a_batch() {
        let extent = |stripe| Extent { stripe: StripeId(stripe), row: 0, height: 1, offset: 7, len: 1000 };
        let page = BlobPage { extents: (0..BlobPage::MAX_EXTENTS as u64).map(extent).collect() };
        let bytes = |extents: &[Extent]| -> Vec<_> {
            extents.iter().flat_map(|one| (one.offset..one.offset + one.len).map(|at| (one.stripe, at))).collect()
        };
        for piece_bytes in [1, 63, 999, 1000] {
            let parts = cut(&page, &[StripeId(3), StripeId(31)].into(), piece_bytes);
            assert_eq!(bytes(&parts.iter().map(|part| part.0).collect::<Vec<_>>()), bytes(&page.extents));
            let copy = |(at, &(old, moves)): (u64, &(Extent, bool))| Extent {
                stripe: if moves { StripeId(at) } else { old.stripe },
                ..old
            };
            let found = Found { key: (BlobId(1), 32_000), record: page.clone(), revision: Revision(1) };
            let batch = BlobPage::replace(&found, &(100..).zip(&parts).map(copy).collect::<Vec<_>>());
            assert!(batch.checks.len().max(batch.writes.len()) < MAX_BATCH);
        }
    }
}
