//! A block is a payload and two checksums, both tied to the block's cluster, stripe, chunk and position.
//!
//! The **origin** is written only in data chunks, and the code treats it as data. So decoding a lost block brings
//! back the checksum that its writer gave it, and a degraded read is checked from end to end.
//!
//! The **seal** covers the payload and the origin, in every chunk. It is what a node checks when it reads its disk.

use std::ops::AddAssign;

use reweave_types::{ClusterId, StripeId};
use serde::{Deserialize, Serialize};

/// One page, so that an append never writes a page that holds acknowledged bytes.
pub const BLOCK: usize = 4096;
pub const PAYLOAD: usize = BLOCK - 8;
const SEAL: usize = PAYLOAD + 4;

/// The checksum of a whole chunk: the sum of a hash of each block's seal and position. Parts add up in any order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(pub u64);

impl AddAssign for Digest {
    fn add_assign(&mut self, other: Self) {
        self.0 = self.0.wrapping_add(other.0);
    }
}

/// The run of blocks that holds one symbol of one chunk. Its methods take whole blocks, from number `first` on.
#[derive(Clone, Copy, Debug)]
pub struct Column(u64);

/// The finaliser of SplitMix64. It must not be linear, or a wrong sum of blocks could carry a right checksum.
fn mix(state: u64, word: u64) -> u64 {
    let z = (state ^ word).wrapping_add(0x9e37_79b9_7f4a_7c15);
    let z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ z >> 31
}

fn word(block: &[u8; BLOCK], at: usize) -> u32 {
    u32::from_le_bytes([block[at], block[at + 1], block[at + 2], block[at + 3]])
}

/// A block's CRC-32C and the hash of its place, from which both checksums follow.
struct Sums {
    crc: u32,
    place: u64,
}

impl Sums {
    fn origin(&self) -> u32 {
        self.crc ^ self.place as u32
    }

    fn seal(&self, block: &[u8; BLOCK]) -> u32 {
        self.crc ^ mix(self.place, word(block, PAYLOAD).into()) as u32
    }

    fn digest(&self, seal: u32) -> Digest {
        Digest(mix(!self.place, seal.into()))
    }
}

impl Column {
    pub fn new(cluster: ClusterId, stripe: StripeId, index: u8, part: u8) -> Self {
        Self([(cluster.0 >> 64) as u64, cluster.0 as u64, stripe.0, index.into(), part.into()].into_iter().fold(0, mix))
    }

    fn sums(self, number: u32, block: &[u8; BLOCK]) -> Sums {
        Sums { crc: crc_fast::crc32_iscsi(&block[..PAYLOAD]), place: mix(self.0, number.into()) }
    }

    /// Gives new data blocks both checksums.
    pub fn seal_data(self, first: u32, blocks: &mut [u8]) -> Digest {
        self.write(first, blocks, true)
    }

    /// Seals blocks that the code computed.
    pub fn seal(self, first: u32, blocks: &mut [u8]) -> Digest {
        self.write(first, blocks, false)
    }

    fn write(self, first: u32, blocks: &mut [u8], origin: bool) -> Digest {
        let mut digest = Digest::default();
        for (block, number) in blocks.as_chunks_mut::<BLOCK>().0.iter_mut().zip(first..) {
            let sums = self.sums(number, block);
            if origin {
                block[PAYLOAD..SEAL].copy_from_slice(&sums.origin().to_le_bytes());
            }
            let seal = sums.seal(block);
            block[SEAL..].copy_from_slice(&seal.to_le_bytes());
            digest += sums.digest(seal);
        }
        digest
    }

    /// Checks seals. The error is the number of the first bad block.
    pub fn verify(self, first: u32, blocks: &[u8]) -> Result<Digest, u32> {
        let mut digest = Digest::default();
        for (block, number) in blocks.as_chunks::<BLOCK>().0.iter().zip(first..) {
            let sums = self.sums(number, block);
            if sums.seal(block) != word(block, SEAL) {
                return Err(number);
            }
            digest += sums.digest(word(block, SEAL));
        }
        Ok(digest)
    }

    /// Checks the origins of data blocks, whether read or decoded. The error is the number of the first bad block.
    pub fn verify_data(self, first: u32, blocks: &[u8]) -> Result<(), u32> {
        let mut blocks = blocks.as_chunks::<BLOCK>().0.iter().zip(first..);
        blocks
            .find(|&(block, number)| self.sums(number, block).origin() != word(block, PAYLOAD))
            .map_or(Ok(()), |bad| Err(bad.1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn column(cluster: u128, stripe: u64, index: u8, part: u8) -> Column {
        Column::new(ClusterId(cluster), StripeId(stripe), index, part)
    }

    fn sealed(column: Column) -> (Vec<u8>, Digest) {
        let mut blocks: Vec<u8> = (0..2 * BLOCK).map(|at| (at % 251) as u8).collect();
        let digest = column.seal_data(7, &mut blocks);
        (blocks, digest)
    }

    #[test]
    fn any_flipped_byte_is_caught() {
        let column = column(1, 2, 3, 0);
        let (mut blocks, digest) = sealed(column);
        assert_eq!((column.verify(7, &blocks), column.verify_data(7, &blocks)), (Ok(digest), Ok(())));
        for at in BLOCK..2 * BLOCK {
            blocks[at] ^= 1 << (at % 8);
            assert_eq!(column.verify(7, &blocks), Err(8));
            assert_eq!(column.verify_data(7, &blocks).is_err(), at < BLOCK + SEAL);
            blocks[at] ^= 1 << (at % 8);
        }
    }

    #[test]
    fn a_block_is_good_only_in_its_own_place() {
        let (blocks, _) = sealed(column(1, 2, 3, 0));
        for other in [column(9, 2, 3, 0), column(1, 9, 3, 0), column(1, 2, 9, 0), column(1, 2, 3, 9)] {
            assert_eq!((other.verify(7, &blocks), other.verify_data(7, &blocks)), (Err(7), Err(7)));
        }
        assert_eq!(column(1, 2, 3, 0).verify(8, &blocks), Err(8));
        assert_eq!(column(1, 2, 3, 0).verify(0, &[0; BLOCK]), Err(0));
    }

    #[test]
    fn a_wrong_sum_of_good_blocks_fails_both_the_origin_and_the_digest() {
        let [(a, digest), (b, _), (c, _)] = [0, 1, 2].map(|index| sealed(column(1, 2, index, 0)));
        let mut sum: Vec<u8> = (0..a.len()).map(|at| a[at] ^ b[at] ^ c[at]).collect();
        assert!(column(1, 2, 0, 0).verify_data(7, &sum).is_err());
        assert_ne!(column(1, 2, 0, 0).seal(7, &mut sum), digest);
    }
}
