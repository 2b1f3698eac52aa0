//! What keeps a cluster's tenants within bounds: rules for all buckets, blocks on public access, and usage.

use std::time::Duration;

use reweave_types::BucketId;
use serde::{Deserialize, Serialize};

use super::encryption::MasterKey;
use crate::record::record;

/// They hold for every bucket. With no record, they are the default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClusterRules {
    pub forbids_public: bool,
    /// For a bucket that has none of its own.
    pub default_encryption: Option<MasterKey>,
}
record!(ClusterRules, (), section "rules");

impl ClusterRules {
    /// How long a gateway may rely on them as they were read.
    pub const LEASE: Duration = Duration::from_secs(5);
}

/// S3's public access block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicAccessBlock {
    pub refuses_acls: bool,
    pub ignores_acls: bool,
    pub refuses_policy: bool,
    pub ignores_policy: bool,
}

/// What a bucket with a quota holds, as the coordinator last counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UsedBytes {
    pub bytes: u64,
    /// It counts the commits up to this many revisions after the bucket's record. Only differences between revisions
    /// mean the same to every process.
    pub revisions_after_bucket: u64,
}
record!(UsedBytes, BucketId, section "used");
