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
    (bytes / (settings.code.symbols() * BLOCK) as u64).max(1) as u32
}

/// The bytes that a row holds for each block of its height.
pub(super) fn level_bytes(code: &Code) -> usize {
    code.data_chunks() * code.symbols() * PAYLOAD
}

/// The bytes in a full row of a stripe.
pub(super) fn full_bytes(code: &Code, capacity: u32) -> usize {
    (ROW_BLOCKS * PAYLOAD / level_bytes(code)).clamp(1, capacity as usize) * level_bytes(code)
}

/// Each chunk's blocks of a row that starts at block `first`, and their digest.
pub(super) fn encode(
    code: &Code,
    (cluster, stripe): (ClusterId, StripeId),
    first: u32,
    height: usize,
    pieces: &[&[u8]],
) -> Vec<(Vec<u8>, Digest)> {
    let cell = height * BLOCK;
    let mut chunks: Vec<_> = (0..code.chunks())
        .map(|_| (vec![0; code.symbols() * cell], Digest::default()))
        .collect();
    let (data, parity) = chunks.split_at_mut(code.data_chunks());
    let mut payloads = data
        .iter_mut()
        .flat_map(|(blocks, _)| blocks.chunks_mut(BLOCK))
        .map(|block| &mut block[..PAYLOAD]);
    let mut room: &mut [u8] = &mut [];
    for mut piece in pieces.iter().copied() {
        while !piece.is_empty() {
            if room.is_empty() {
                room = payloads.next().expect("the caller sized the row for its pieces");
            }
            let (here, rest) = room.split_at_mut(room.len().min(piece.len()));
            here.copy_from_slice(&piece[..here.len()]);
            (room, piece) = (rest, &piece[here.len()..]);
        }
    }

    let seal = |chunks: &mut [(Vec<u8>, Digest)], first_index: usize, how: fn(Column, u32, &mut [u8]) -> Digest| {
        for ((blocks, digest), index) in chunks.iter_mut().zip(first_index as u8..) {
            for (cell, part) in blocks.chunks_mut(cell).zip(0..) {
                *digest += how(Column::new(cluster, stripe, index, part), first, cell);
            }
        }
    };
    seal(data, 0, Column::seal_data);
    code.encode(
        &data
            .iter()
            .flat_map(|(blocks, _)| blocks.chunks(cell))
            .collect::<Vec<_>>(),
        &mut parity
            .iter_mut()
            .flat_map(|(blocks, _)| blocks.chunks_mut(cell))
            .collect::<Vec<_>>(),
    );
    seal(parity, code.data_chunks(), Column::seal);
    chunks
}
