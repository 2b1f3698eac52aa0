//! Which blocks hold an extent, and how its bytes come out of them.

use std::ops::Range;

use bytes::Bytes;
use reweave_catalog::records::{Extent, Stripe};
use reweave_codes::{ChunkSet, Code, Symbol};
use reweave_volume::{BLOCK, PAYLOAD};

/// The extent without its first `len` bytes.
pub(super) fn skip(extent: Extent, len: usize) -> Extent {
    Extent {
        offset: extent.offset.saturating_add(len as u32),
        len: extent.len - len as u32,
        ..extent
    }
}

/// Whether the extent lies within its row, and the row within the stripe. An open one may have grown since its record was
/// read, and no extent is recorded before its row is.
pub(super) fn lies_in(extent: Extent, stripe: &Stripe) -> bool {
    let row_end = u64::from(extent.row) + u64::from(extent.height);
    let row_bytes = stripe.code.data_chunks() * stripe.code.symbols() * usize::from(extent.height) * PAYLOAD;
    let blocks = if stripe.writer.is_some() {
        stripe.capacity
    } else {
        stripe.blocks
    };
    row_end <= blocks.into() && extent.offset as usize + extent.len as usize <= row_bytes
}

/// Some blocks of one cell of a row.
pub(super) struct CellBlocks {
    /// Its position among the row's data cells.
    pub(super) cell: usize,
    /// Numbered as in the cell's symbol.
    pub(super) blocks: Range<u32>,
}

impl CellBlocks {
    pub(super) fn symbol(&self, code: &Code) -> Symbol {
        Symbol {
            chunk: self.cell / code.symbols(),
            part: self.cell % code.symbols(),
        }
    }
}

/// The blocks that hold the extent, in order.
pub(super) fn cells(extent: Extent) -> impl Iterator<Item = CellBlocks> {
    let height = usize::from(extent.height);
    // Blocks are counted along the row here: all of its first cell, then its second, and so on.
    let first = extent.offset as usize / PAYLOAD;
    let end = (extent.offset as usize + extent.len as usize).div_ceil(PAYLOAD);
    (first / height..end.div_ceil(height)).map(move |cell| {
        let cell_start = cell * height;
        let first_in_cell = first.saturating_sub(cell_start) as u32;
        let end_in_cell = (end - cell_start).min(height) as u32;
        CellBlocks {
            cell,
            blocks: extent.row + first_in_cell..extent.row + end_in_cell,
        }
    })
}

/// The data chunks that hold the extent.
pub(super) fn chunks(extent: Extent, code: &Code) -> ChunkSet {
    cells(extent).map(|cell| cell.symbol(code).chunk).collect()
}

/// The verified blocks that hold an extent.
pub(super) struct ExtentBytes {
    cells: Vec<Vec<u8>>,
    /// The bytes not yet copied out, counted along the blocks' payloads.
    rest: Range<usize>,
}

impl ExtentBytes {
    /// `cells` has the blocks that [`cells`] named.
    pub(super) fn new(extent: Extent, cells: Vec<Vec<u8>>) -> Self {
        let start = extent.offset as usize % PAYLOAD;
        Self {
            cells,
            rest: start..start + extent.len as usize,
        }
    }

    /// Moves the next bytes to `out`, at most `len` of them.
    pub(super) fn drain_into(&mut self, out: &mut Vec<u8>, len: usize) {
        let end = self.rest.end.min(self.rest.start + len);
        let blocks = self.cells.iter().flat_map(|cell| cell.chunks(BLOCK));
        for block in blocks.take(end.div_ceil(PAYLOAD)).skip(self.rest.start / PAYLOAD) {
            let payload = &block[self.rest.start % PAYLOAD..PAYLOAD];
            let wanted = &payload[..payload.len().min(end - self.rest.start)];
            out.extend_from_slice(wanted);
            self.rest.start += wanted.len();
        }
    }

    /// Takes the next bytes, at most `len` of them.
    pub(super) fn frame(&mut self, len: usize) -> Bytes {
        let mut frame = Vec::with_capacity(len.min(self.rest.len()));
        self.drain_into(&mut frame, len);
        frame.into()
    }
}
