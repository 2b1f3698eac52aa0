//! How a volume names its chunk files.

use reweave_types::{ChunkId, StripeId};

pub(crate) fn file_name(id: ChunkId) -> String {
    format!("{:016x}-{:02}-{}.chunk", id.stripe.0, id.index, id.copy)
}

pub(crate) fn stripe_of(name: &str) -> StripeId {
    StripeId(u64::from_str_radix(&name[..16], 16).unwrap())
}

pub(crate) fn index_of(name: &str) -> u8 {
    name[17..19].parse().unwrap()
}

/// For a stripe in the first folder of its format.
pub(super) fn chunk_path(name: &str) -> String {
    format!("chunks/{:0<13}/{name}", &name[..1])
}

pub(super) fn is_chunk_path(path: &str) -> bool {
    path.starts_with("chunks/")
}

pub(super) fn dir_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(dir, _)| dir)
}

pub(super) fn name_of(path: &str) -> &str {
    path.rsplit_once('/').map_or(path, |(_, name)| name)
}
