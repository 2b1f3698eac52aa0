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
/// Where in a block each checksum starts.
const ORIGIN: usize = PAYLOAD;
const SEAL: usize = ORIGIN + 4;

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

/// Blocks whose CRCs are taken together.
const ABREAST: usize = 4;

/// The CRC-32C of each payload in a group of up to [`ABREAST`] blocks.
fn crcs(group: &[[u8; BLOCK]]) -> [u32; ABREAST] {
    if let Some(full_group) = group.as_array::<ABREAST>() {
        let payloads = full_group.each_ref().map(|block| &block[..PAYLOAD]);
        if let Some(crcs) = reweave_gf::crc32c_abreast(payloads) {
            return crcs;
        }
    }
    let mut crcs = [0; ABREAST];
    for (crc, block) in crcs.iter_mut().zip(group) {
        *crc = crc_fast::crc32_iscsi(&block[..PAYLOAD]);
    }
    crcs
}

/// A payload's CRC-32C and the hash of its block's place, from which both checksums follow.
struct Checksums {
    crc: u32,
    place: u64,
}

impl Checksums {
    fn origin(&self) -> u32 {
        self.crc ^ self.place as u32
    }

    fn seal(&self, block: &[u8; BLOCK]) -> u32 {
        self.crc ^ mix(self.place, word(block, ORIGIN).into()) as u32
    }

    fn digest(&self, seal: u32) -> Digest {
        Digest(mix(!self.place, seal.into()))
    }
}

/// A block that is to be checked, and the checksums that it should have.
struct Block<'a> {
    bytes: &'a [u8; BLOCK],
    number: u32,
    expected: Checksums,
}

impl Block<'_> {
    fn has_good_origin(&self) -> bool {
        word(self.bytes, ORIGIN) == self.expected.origin()
    }

    fn has_good_seal(&self) -> bool {
        word(self.bytes, SEAL) == self.expected.seal(self.bytes)
    }

    fn digest(&self) -> Digest {
        self.expected.digest(word(self.bytes, SEAL))
    }
}

impl Column {
    pub fn new(cluster: ClusterId, stripe: StripeId, index: u8, part: u8) -> Self {
        let cluster_high = (cluster.0 >> 64) as u64;
        let cluster_low = cluster.0 as u64;
        let words = [cluster_high, cluster_low, stripe.0, index.into(), part.into()];
        Self(words.into_iter().fold(0, mix))
    }

    fn checksums(self, number: u32, crc: u32) -> Checksums {
        Checksums {
            crc,
            place: mix(self.0, number.into()),
        }
    }

    fn blocks(self, first: u32, bytes: &[u8]) -> impl Iterator<Item = Block<'_>> {
        let (blocks, _) = bytes.as_chunks();
        let with_crcs = blocks.chunks(ABREAST).flat_map(|group| group.iter().zip(crcs(group)));
        with_crcs.zip(first..).map(move |((bytes, crc), number)| Block {
            bytes,
            number,
            expected: self.checksums(number, crc),
        })
    }

    /// Gives new data blocks both checksums.
    pub fn seal_data(self, first: u32, blocks: &mut [u8]) -> Digest {
        self.write_checksums(first, blocks, true)
    }

    /// Seals blocks that the code computed.
    pub fn seal(self, first: u32, blocks: &mut [u8]) -> Digest {
        self.write_checksums(first, blocks, false)
    }

    fn write_checksums(self, first: u32, bytes: &mut [u8], with_origin: bool) -> Digest {
        let (blocks, _) = bytes.as_chunks_mut();
        let with_crcs = blocks
            .chunks_mut(ABREAST)
            .flat_map(|group| crcs(group).into_iter().zip(group));

        let mut digest = Digest::default();
        for ((crc, block), number) in with_crcs.zip(first..) {
            let checksums = self.checksums(number, crc);
            if with_origin {
                block[ORIGIN..SEAL].copy_from_slice(&checksums.origin().to_le_bytes());
            }
            let seal = checksums.seal(block);
            block[SEAL..].copy_from_slice(&seal.to_le_bytes());
            digest += checksums.digest(seal);
        }
        digest
    }

    /// Checks seals. The error is the number of the first bad block.
    pub fn verify(self, first: u32, blocks: &[u8]) -> Result<Digest, u32> {
        let mut digest = Digest::default();
        for block in self.blocks(first, blocks) {
            if !block.has_good_seal() {
                return Err(block.number);
            }
            digest += block.digest();
        }
        Ok(digest)
    }

    /// For each block, its part of the digest if it is good.
    pub(crate) fn verify_each(self, first: u32, blocks: &[u8], is_data: bool) -> impl Iterator<Item = Option<Digest>> {
        self.blocks(first, blocks).map(move |block| {
            let is_good = block.has_good_seal() && (!is_data || block.has_good_origin());
            is_good.then(|| block.digest())
        })
    }

    /// Checks the origins of data blocks, whether read or decoded. The error is the number of the first bad block.
    pub fn verify_data(self, first: u32, blocks: &[u8]) -> Result<(), u32> {
        match self.blocks(first, blocks).find(|block| !block.has_good_origin()) {
            Some(bad) => Err(bad.number),
            None => Ok(()),
        }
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
        assert_eq!(column.verify(7, &blocks), Ok(digest));
        assert_eq!(column.verify_data(7, &blocks), Ok(()));
        for at in BLOCK..2 * BLOCK {
            blocks[at] ^= 1 << (at % 8);
            assert_eq!(column.verify(7, &blocks), Err(8));
            assert_eq!(column.verify_data(7, &blocks).is_err(), at < BLOCK + SEAL);
            blocks[at] ^= 1 << (at % 8);
        }
    }

    #[test]
    fn blocks_get_the_same_checksums_together_as_alone() {
        let column = column(1, 2, 3, 0);
        for count in 0..=2 * ABREAST + 1 {
            let mut together: Vec<u8> = (0..count * BLOCK).map(|at| (at % 251) as u8).collect();
            let mut alone = together.clone();
            let mut digest = Digest::default();
            for (block, number) in alone.chunks_mut(BLOCK).zip(7..) {
                digest += column.seal_data(number, block);
            }
            assert!(column.seal_data(7, &mut together) == digest && together == alone);
            assert_eq!(column.verify(7, &alone), Ok(digest));
            assert_eq!(column.verify_data(7, &alone), Ok(()));
            for (at, number) in (0..count).zip(7..) {
                let mut bad = alone.clone();
                bad[at * BLOCK + PAYLOAD - 1] ^= 1;
                assert_eq!(column.verify(7, &bad), Err(number));
                assert_eq!(column.verify_data(7, &bad), Err(number));
            }
        }
    }

    #[test]
    fn a_block_is_good_only_in_its_own_place() {
        let (blocks, _) = sealed(column(1, 2, 3, 0));
        for other in [
            column(9, 2, 3, 0),
            column(1, 9, 3, 0),
            column(1, 2, 9, 0),
            column(1, 2, 3, 9),
        ] {
            assert_eq!(other.verify(7, &blocks), Err(7));
            assert_eq!(other.verify_data(7, &blocks), Err(7));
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
