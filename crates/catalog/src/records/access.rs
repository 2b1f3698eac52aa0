//! Access keys, and their rights.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};

use super::bucket::Bucket;
use crate::record::record;

/// Each right includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Right {
    Read,
    Write,
    Owner,
}

/// Text that never shows in a log.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Keyed by the access key's id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccessKey {
    pub name: String,
    pub secret: Secret,
    /// If not empty, the key's grants hold only for buckets of this Kubernetes namespace.
    pub namespace: String,
    /// By bucket name.
    pub grants: BTreeMap<String, Right>,
    pub create_buckets: bool,
}
record!(AccessKey, String);

impl AccessKey {
    /// What the key with this `id` may do in the bucket with this `name`.
    pub fn right(&self, id: &str, name: &str, bucket: &Bucket) -> Option<Right> {
        if bucket.creator == id {
            return Some(Right::Owner);
        }
        if !self.namespace.is_empty() && self.namespace != bucket.namespace {
            return None;
        }
        self.grants.get(name).copied()
    }
}
