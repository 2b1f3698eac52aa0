//! Lays pieces out as a row, and encodes it.

use reweave_catalog::records::Settings;
use reweave_codes::Code;
use reweave_types::{ClusterId, StripeId};
use reweave_volume::{BLOCK, Column, Digest, PAYLOAD};

/// Data blocks in a full row: 1.5 MiB. Larger rows mean fewer extents, smaller ones less memory for each upload.
const ROW_BLOCKS: usize = 384;

/// The most blocks that each symbol of a new stripe can have.
pub(super) fn capacity(settings: &Settings) -> u32 {
    let bytes = settings.chunk_bytes.min(Settings::MAX_CHUNK_BYTES);
    let symbol_bytes = bytes / settings.code.symbols() as u64;
    (symbol_bytes / BLOCK as u64).max(1) as u32
}

/// The bytes that a row holds for each block of its height.
pub(super) fn bytes_per_height(code: &Code) -> usize {
    code.data_chunks() * code.symbols() * PAYLOAD
}

/// The bytes in a full row of a stripe.
pub(super) fn full_bytes(code: &Code, capacity: u32) -> usize {
    let height = ROW_BLOCKS * PAYLOAD / bytes_per_height(code);
    height.clamp(1, capacity as usize) * bytes_per_height(code)
}

/// Where a row lies. Its blocks' checksums depend on that.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub(super) cluster: ClusterId,
    pub(super) stripe: StripeId,
    /// The number of its first block.
    pub(super) first: u32,
    /// Blocks in each of its cells.
    pub(super) height: usize,
}

pub(super) struct Encoded {
    /// Each chunk's cells, one symbol after another.
    pub(super) chunks: Vec<Vec<u8>>,
    /// Of each chunk's cells.
    pub(super) digests: Vec<Digest>,
}

pub(super) fn encode<'a>(code: &Code, position: Position, pieces: impl Iterator<Item = &'a [u8]>) -> Encoded {
    let cell_bytes = position.height * BLOCK;
    let mut chunks: Vec<Vec<u8>> = (0..code.chunks())
        .map(|_| vec![0; code.symbols() * cell_bytes])
        .collect();
    let mut digests = Vec::with_capacity(code.chunks());
    let (data, parity) = chunks.split_at_mut(code.data_chunks());

    // The data blocks get their checksums first, so that the parity covers their origins.
    copy_into_payloads(pieces, data);
    for (index, chunk) in data.iter_mut().enumerate() {
        digests.push(position.write_checksums(index, chunk, Column::seal_data));
    }

    let data_cells: Vec<&[u8]> = data.iter().flat_map(|chunk| chunk.chunks(cell_bytes)).collect();
    let mut parity_cells: Vec<&mut [u8]> = parity
        .iter_mut()
        .flat_map(|chunk| chunk.chunks_mut(cell_bytes))
        .collect();
    code.encode(&data_cells, &mut parity_cells);
    for (chunk, index) in parity.iter_mut().zip(code.data_chunks()..) {
        digests.push(position.write_checksums(index, chunk, Column::seal));
    }

    Encoded { chunks, digests }
}

/// Lays the pieces end to end: through the first data cell, then the second, and so on. What is left stays zero.
fn copy_into_payloads<'a>(pieces: impl Iterator<Item = &'a [u8]>, data: &mut [Vec<u8>]) {
    let blocks = data.iter_mut().flat_map(|chunk| chunk.chunks_mut(BLOCK));
    let mut payloads = blocks.map(|block| &mut block[..PAYLOAD]);
    let mut room: &mut [u8] = &mut [];
    for mut piece in pieces {
        while !piece.is_empty() {
            if room.is_empty() {
                room = payloads.next().expect("the caller sized the row for its pieces");
            }
            let len = room.len().min(piece.len());
            room[..len].copy_from_slice(&piece[..len]);
            room = &mut room[len..];
            piece = &piece[len..];
        }
    }
}

impl Position {
    /// Has `of_cell` write the checksums of each cell of chunk `index`.
    fn write_checksums(self, index: usize, chunk: &mut [u8], of_cell: fn(Column, u32, &mut [u8]) -> Digest) -> Digest {
        let mut digest = Digest::default();
        for (cell, part) in chunk.chunks_mut(self.height * BLOCK).zip(0..) {
            let column = Column::new(self.cluster, self.stripe, index as u8, part);
            digest += of_cell(column, self.first, cell);
        }
        digest
    }
}
