//! Cuts a record's extents into the pieces that are to move, and the rest.

use reweave_catalog::records::Extent;

use crate::sources::{Sources, Status};

/// Of one page at a time, so that its replacement fits a batch however its extents are cut.
const MAX_PIECES: usize = 16;

/// An extent, or a part of one, and whether it is to be copied.
#[derive(Clone, Copy)]
pub(super) struct Cut {
    pub(super) extent: Extent,
    pub(super) moves: bool,
}

/// The extents, with those that are to move cut to `piece_bytes` and marked.
pub(super) fn cut(extents: &[Extent], from: &Sources, piece_bytes: u32) -> Vec<Cut> {
    let mut cuts = Vec::new();
    let mut pieces = 0;
    for &extent in extents {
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

#[cfg(test)]
mod tests {
    use reweave_catalog::{Found, MAX_BATCH, Revision, records::BlobPage};
    use reweave_codes::{ChunkSet, Symbol};
    use reweave_planner::BlockMap;
    use reweave_types::{BlobId, StripeId};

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
        let cuts = cut(&page.extents, from, piece_bytes);
        assert!(cuts.iter().any(|cut| cut.moves));
        for cut in cuts.iter().filter(|cut| cut.moves) {
            assert!(!from.has_lost(&[cut.extent]));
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
