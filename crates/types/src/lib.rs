//! The words that every other crate shares: identifiers, and sizes, rates and times as people type them.

mod address;
mod cause;
mod ids;
mod random;
mod root_key;
mod units;

pub use address::is_private_route;
pub use cause::root_cause;
pub use ids::{BlobId, BucketId, ChunkId, ClusterId, CopyId, StripeId, UploadId, VolumeId};
pub use random::{random, seed_thread};
pub use root_key::RootKey;
pub use units::{Period, Rate, Size, UnitError};

/// The most chunks that a stripe can have, so that a set of them fits one machine word.
pub const MAX_CHUNKS: usize = 64;
