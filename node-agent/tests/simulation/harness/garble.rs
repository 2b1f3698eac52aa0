//! Random changes to bytes that a parser will read.

use reweave_types::random;

/// The largest number of 32 bits, as postcard writes it.
const MAX_VARINT: [u8; 5] = [0xff, 0xff, 0xff, 0xff, 0x0f];

/// A random number.
pub(crate) fn below(end: usize) -> usize {
    random::<u32>() as usize % end.max(1)
}

/// Lengths and counts come early in a message, a file or a record, so most changes fall there.
pub(crate) fn garble(bytes: &mut Vec<u8>) {
    let reach = [8, 64, usize::MAX][below(3)];
    let at = below(bytes.len().min(reach));
    let end = bytes.len().min(at + 1 + below(9));
    match below(6) {
        0 => bytes.truncate(at),
        1 => bytes[at..end].fill(0xff),
        2 => bytes[at..end].fill(0),
        3 => {
            bytes.splice(at..bytes.len().min(at + 1), MAX_VARINT);
        }
        4 => bytes[at..end].fill_with(random),
        _ => {
            if let Some(byte) = bytes.get_mut(at) {
                *byte ^= 1 << below(8);
            }
        }
    }
}
