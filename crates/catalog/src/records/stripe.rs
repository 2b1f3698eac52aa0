//! Stripes, and the files of their chunks.

use std::fmt;

use reweave_codes::Code;
use reweave_types::{ChunkId, CopyId, StripeId, VolumeId};
use serde::{Deserialize, Serialize};

use super::cluster::Format;
use crate::{Found, record::record};

/// Data chunks and their parity, one file each, that many objects share.
///
/// A chunk is `code.symbols()` *symbols*, and each of those a run of 4 KiB *blocks*. An append adds a *row*: the same
/// range of blocks in every symbol of every chunk. A row's blocks in one symbol are a *cell*, and their number is the
/// row's *height*.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Stripe {
    pub code: Code,
    /// The most blocks that each symbol can have.
    pub capacity: u32,
    /// The committed blocks of each symbol. Files may be longer.
    pub blocks: u32,
    /// The [`WriterName`] of the gateway that appends to it, or `None` once it is sealed. Any change to the record by
    /// someone else fails that gateway's next commit, and so ends its appends.
    pub writer: Option<String>,
    pub chunks: Vec<Chunk>,
}
record!(Stripe, StripeId);

/// A stripe's fields, in order, as they were read.
#[derive(Deserialize)]
struct Unchecked(Code, u32, u32, Option<String>, Vec<Chunk>);

impl TryFrom<Unchecked> for Stripe {
    type Error = &'static str;

    fn try_from(Unchecked(code, capacity, blocks, writer, chunks): Unchecked) -> Result<Self, Self::Error> {
        let sound = chunks.len() == code.chunks() && blocks <= capacity && capacity > 0;
        if !sound {
            return Err("the stripe contradicts its code");
        }
        Ok(Self {
            code,
            capacity,
            blocks,
            writer,
            chunks,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub volume: VolumeId,
    pub copy: CopyId,
    /// The checksum of its committed blocks, as they were first written.
    pub digest: u64,
    /// Its file is known to be missing, or to have bad blocks.
    pub damaged: bool,
}

impl Stripe {
    pub fn chunk_id(&self, stripe: StripeId, index: usize) -> ChunkId {
        ChunkId {
            stripe,
            index: index as u8,
            copy: self.chunks[index].copy,
        }
    }

    /// Where each chunk is.
    pub fn files(&self, stripe: StripeId) -> impl Iterator<Item = (VolumeId, ChunkId)> {
        self.chunks
            .iter()
            .enumerate()
            .map(move |(index, chunk)| (chunk.volume, self.chunk_id(stripe, index)))
    }
}

/// Who has a stripe open. A gateway has at most one for each slot, and none from before it last started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WriterName<'a> {
    gateway: &'a str,
    /// Drawn at each start. The first release has neither this nor slots.
    run: u32,
    slot: u8,
}

impl<'a> WriterName<'a> {
    pub fn new(gateway: &'a str, run: u32, slot: u8) -> Self {
        Self { gateway, run, slot }
    }

    pub fn parse(name: &'a str) -> Self {
        let parsed = || {
            let (rest, slot) = name.rsplit_once('\0')?;
            let (gateway, run) = rest.rsplit_once('\0')?;
            Some(Self::new(gateway, run.parse().ok()?, slot.parse().ok()?))
        };
        parsed().unwrap_or(Self::new(name, 0, 0))
    }

    pub fn gateway(self) -> &'a str {
        self.gateway
    }

    /// Whether its stripe has been left, given that `later` has opened one since.
    pub fn is_replaced_by(self, later: WriterName<'_>) -> bool {
        self.gateway == later.gateway && (self.run != later.run || self.slot == later.slot)
    }
}

impl fmt::Display for WriterName<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\0{}\0{}", self.gateway, self.run, self.slot)
    }
}

/// The stripe has a chunk that belongs on the named node, which was slow when the stripe was opened. It is only a hint.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Detour;
record!(Detour, (String, StripeId), section "detour");

/// The number that the next stripe takes. It is raised in the batch that makes the stripe.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NextStripe(pub StripeId);
record!(NextStripe, ());

impl NextStripe {
    /// An identity for the stripe that takes this number, or `None` if the numbers have run out.
    pub fn identity(&self, format: Format) -> Option<StripeId> {
        if format == Format::V1 {
            return Some(self.0);
        }
        // The higher bits count a restore's jumps, which a random part makes needless. Ordinals must not wrap around:
        // the coordinator looks for new stripes only after the last that it has seen.
        let ordinal = self.0.0 as u32;
        (ordinal < u32::MAX).then(|| StripeId::random(ordinal))
    }

    pub fn raised(&self) -> Self {
        Self(StripeId(self.0.0.saturating_add(1)))
    }
}

/// A reader found this chunk missing or corrupt. The coordinator checks the report and marks the stripe.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Damage;
record!(Damage, ChunkId);

/// No stripe names this file. Only this record allows its deletion, and until then its stripe may adopt it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dead;
record!(Dead, (VolumeId, ChunkId));

impl Found<Dead> {
    pub fn volume(&self) -> VolumeId {
        let (volume, _chunk) = self.key;
        volume
    }

    pub fn chunk(&self) -> ChunkId {
        let (_volume, chunk) = self.key;
        chunk
    }
}

/// This file was being appended to when the catalogue's backup was made, so it may hold later bytes that a newer
/// backup names. It is not deleted until the user gives that backup up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kept;
record!(Kept, (VolumeId, ChunkId));

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stripe_is_left_for_a_later_one_of_its_slot_or_of_another_run() {
        for gateway in ["n1", "", "\0"] {
            let name = |run, slot| WriterName::new(gateway, run, slot).to_string();
            let later = name(7, 1);
            let is_left = |earlier: &str| WriterName::parse(earlier).is_replaced_by(WriterName::parse(&later));
            assert!(is_left(&name(7, 1)) && is_left(&name(6, 0)) && is_left(gateway));
            assert!(!is_left(&name(7, 0)) && !is_left("n2"));
        }
    }

    #[test]
    fn identities_rise_across_restores_and_formats_until_they_run_out() {
        let restored = NextStripe(StripeId((5 << 32) + 7));
        let old = restored.identity(Format::V1).unwrap();
        let new = restored.raised().identity(Format::V2).unwrap();
        assert_eq!(old, restored.0);
        assert_eq!(new.ordinal(), 8);
        assert!(old < new);

        let last = NextStripe(StripeId((6 << 32) - 2));
        assert!(last.identity(Format::V2).unwrap() > new);
        assert_eq!(last.raised().identity(Format::V2), None);
    }
}
