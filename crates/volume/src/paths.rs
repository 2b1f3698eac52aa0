//! Where a chunk's file lies in its volume.

use reweave_types::{ChunkId, CopyId, StripeId};

pub(crate) const ARCHIVE: &str = "archive";
pub(crate) const CHUNKS: &str = "chunks";
pub(crate) const DRAFTS: &str = "drafts";
/// A directory holds the chunks of 4096 consecutive stripes.
const SHARD_BITS: u32 = 12;

/// The directory of the stripe's chunks. All have names of one length, so they sort as their stripes do.
pub(crate) fn shard(stripe: StripeId) -> String {
    let mut member = stripe;
    if stripe.is_random() {
        let first_ordinal = stripe.ordinal() >> SHARD_BITS << SHARD_BITS;
        member = StripeId::least(first_ordinal as u32);
    }
    format!("{CHUNKS}/{:013x}", member.0 >> SHARD_BITS)
}

pub(crate) fn chunk(id: ChunkId) -> String {
    format!("{}/{}", shard(id.stripe), file_name(id))
}

/// Where a new copy of a chunk is until it is whole.
pub(crate) fn draft(id: ChunkId) -> String {
    format!("{DRAFTS}/{}", file_name(id))
}

fn file_name(id: ChunkId) -> String {
    format!("{:016x}-{:02}-{}.chunk", id.stripe.0, id.index, id.copy)
}

/// The chunk whose file has exactly this name.
pub(crate) fn parse_file_name(name: &str) -> Option<ChunkId> {
    let mut parts = name.strip_suffix(".chunk")?.split('-');
    let id = ChunkId {
        stripe: StripeId(u64::from_str_radix(parts.next()?, 16).ok()?),
        index: parts.next()?.parse().ok()?,
        copy: parts.next()?.parse::<CopyId>().ok()?,
    };
    (file_name(id) == name).then_some(id)
}
