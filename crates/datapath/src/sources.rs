//! Which bytes of the stripes that are being emptied can still be had.

use std::collections::BTreeMap;

use reweave_catalog::records::Extent;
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
    /// Several records may name the same bytes of it.
    is_shared: bool,
}

/// A run of an extent's bytes that all have one status.
pub(crate) struct Segment {
    pub(crate) len: u32,
    pub(crate) status: Status,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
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
        let source = Source {
            symbols: code.symbols(),
            lost,
            is_shared: false,
        };
        self.0.insert(stripe, source);
    }

    pub fn mark_shared(&mut self, stripe: StripeId) {
        self.0.entry(stripe).and_modify(|source| source.is_shared = true);
    }

    pub(crate) fn is_shared(&self, stripe: StripeId) -> bool {
        self.0.get(&stripe).is_some_and(|source| source.is_shared)
    }

    pub fn stripes(&self) -> impl Iterator<Item = StripeId> + Send {
        self.0.keys().copied()
    }

    /// Whether the extents have bytes in these stripes that can be read.
    pub fn has_readable(&self, extents: &[Extent]) -> bool {
        self.has(extents, Status::Readable)
    }

    /// Whether the extents have bytes in these stripes that cannot.
    pub fn has_lost(&self, extents: &[Extent]) -> bool {
        self.has(extents, Status::Lost)
    }

    fn has(&self, extents: &[Extent], wanted: Status) -> bool {
        extents
            .iter()
            .flat_map(|&extent| self.split(extent))
            .any(|segment| segment.status == wanted)
    }

    /// Cuts an extent wherever lost blocks begin or end.
    pub(crate) fn split(&self, extent: Extent) -> Vec<Segment> {
        let whole = |status| {
            vec![Segment {
                len: extent.len,
                status,
            }]
        };
        let Some(source) = self.0.get(&extent.stripe) else {
            return whole(Status::Elsewhere);
        };
        if source.lost.is_empty() || extent.height == 0 {
            return whole(Status::Readable);
        }

        let end = extent.offset.saturating_add(extent.len);
        let mut segments: Vec<Segment> = Vec::new();
        let mut offset = extent.offset;
        while offset < end {
            let status = source.status_at(extent, offset);
            let rest_of_block = PAYLOAD as u32 - offset % PAYLOAD as u32;
            let len = rest_of_block.min(end - offset);
            match segments.last_mut() {
                Some(last) if last.status == status => last.len += len,
                _ => segments.push(Segment { len, status }),
            }
            offset += len;
        }
        segments
    }
}

impl Source {
    /// Of the block that holds byte `offset` of the extent's row.
    fn status_at(&self, extent: Extent, offset: u32) -> Status {
        // Blocks are counted along the row here: all of its first cell, then its second, and so on.
        let along = offset / PAYLOAD as u32;
        let height = u32::from(extent.height);
        let cell = (along / height) as usize;
        let symbol = Symbol {
            chunk: cell / self.symbols,
            part: cell % self.symbols,
        };
        let block = extent.row.saturating_add(along % height);
        if self.lost.contains(symbol, block) {
            Status::Lost
        } else {
            Status::Readable
        }
    }
}
