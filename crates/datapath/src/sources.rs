//! Which bytes of the stripes that are being emptied can still be had.

use std::collections::BTreeMap;

use reweave_catalog::records::{BlobPage, Extent};
use reweave_codes::{Code, Symbol};
use reweave_planner::LostBlocks;
use reweave_types::StripeId;
use reweave_volume::PAYLOAD;

/// Stripes, and what each has lost.
#[derive(Clone, Debug, Default)]
pub struct Sources(BTreeMap<StripeId, Source>);

#[derive(Clone, Debug, Default)]
struct Source {
    /// In each chunk.
    symbols: usize,
    lost: LostBlocks,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    /// It is in none of the stripes.
    Elsewhere,
    Readable,
    Lost,
}

impl Sources {
    /// Stripes that have lost nothing.
    pub(crate) fn whole(stripes: impl IntoIterator<Item = StripeId>) -> Self {
        Self(stripes.into_iter().map(|stripe| (stripe, Source::default())).collect())
    }

    pub fn add(&mut self, stripe: StripeId, code: &Code, lost: LostBlocks) {
        self.0.insert(
            stripe,
            Source {
                symbols: code.symbols(),
                lost,
            },
        );
    }

    pub fn stripes(&self) -> impl Iterator<Item = StripeId> + Send {
        self.0.keys().copied()
    }

    /// Whether the page has bytes in these stripes that can be read.
    pub fn has_readable(&self, page: &BlobPage) -> bool {
        self.has(page, Fate::Readable)
    }

    /// Whether the page has bytes in these stripes that cannot.
    pub fn has_lost(&self, page: &BlobPage) -> bool {
        self.has(page, Fate::Lost)
    }

    fn has(&self, page: &BlobPage, wanted: Fate) -> bool {
        page.extents
            .iter()
            .flat_map(|&extent| self.split(extent))
            .any(|(_, fate)| fate == wanted)
    }

    /// Cuts an extent wherever lost blocks begin or end.
    pub(crate) fn split(&self, extent: Extent) -> Vec<(Extent, Fate)> {
        let Some(Source { symbols, lost }) = self.0.get(&extent.stripe) else {
            return vec![(extent, Fate::Elsewhere)];
        };
        if lost.is_empty() || extent.height == 0 {
            return vec![(extent, Fate::Readable)];
        }
        let height = u32::from(extent.height);
        let end = extent.offset.saturating_add(extent.len);
        let mut parts: Vec<(Extent, Fate)> = Vec::new();
        let mut offset = extent.offset;
        while offset < end {
            // Blocks are counted along the row here: all of its first cell, then its second, and so on.
            let along = offset / PAYLOAD as u32;
            let cell = (along / height) as usize;
            let symbol = Symbol {
                chunk: cell / symbols,
                part: cell % symbols,
            };
            let is_lost = lost.contains(symbol, extent.row.saturating_add(along % height));
            let fate = if is_lost { Fate::Lost } else { Fate::Readable };
            let len = (PAYLOAD as u32 - offset % PAYLOAD as u32).min(end - offset);
            match parts.last_mut() {
                Some((last, same)) if *same == fate => last.len += len,
                _ => parts.push((Extent { offset, len, ..extent }, fate)),
            }
            offset += len;
        }
        parts
    }
}
