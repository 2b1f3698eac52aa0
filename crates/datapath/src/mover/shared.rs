//! Keeps bytes that several blobs share from being copied once for each.

use std::collections::BTreeMap;

use reweave_catalog::records::Extent;
use reweave_types::StripeId;

/// Extents that have been seen, each with a `T`.
pub(super) struct Seen<T>(BTreeMap<(StripeId, u32, u32), (u32, T)>);

impl<T> Default for Seen<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Copy> Seen<T> {
    pub(super) fn add(&mut self, extent: Extent, value: T) {
        self.0
            .insert((extent.stripe, extent.row, extent.offset), (extent.len, value));
    }

    /// One that has all of `extent`, and how far into it that starts.
    pub(super) fn holding(&self, extent: Extent) -> Option<(T, u32)> {
        let Extent { stripe, row, .. } = extent;
        let mut earlier = self.0.range((stripe, row, 0)..=(stripe, row, extent.offset)).rev();
        earlier.find_map(|(&(_, _, offset), &(len, value))| {
            let skipped = extent.offset - offset;
            (u64::from(skipped) + u64::from(extent.len) <= u64::from(len)).then_some((value, skipped))
        })
    }
}

/// `len` bytes of `whole`, after the first `skipped`.
pub(super) fn part_of(whole: Extent, skipped: u32, len: u32) -> Extent {
    Extent {
        offset: whole.offset.saturating_add(skipped),
        len,
        ..whole
    }
}
