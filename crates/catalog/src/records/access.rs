//! Access keys, and their rights.

use std::{collections::BTreeMap, fmt};

use reweave_types::ClusterId;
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

/// Keyed by the access key's id. One whose secret is sealed can be read only as a [`StoredKey`](super::StoredKey).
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
        right(id, &self.namespace, self.grants.get(name), bucket)
    }
}

pub(super) fn right(id: &str, namespace: &str, granted: Option<&Right>, bucket: &Bucket) -> Option<Right> {
    if bucket.creator == id {
        return Some(Right::Owner);
    }
    granted.copied().filter(|_| is_within(namespace, bucket))
}

pub(super) fn is_within(namespace: &str, bucket: &Bucket) -> bool {
    namespace.is_empty() || namespace == bucket.namespace
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoredSecret {
    Clear(Secret),
    Sealed(Sealed),
}

/// A secret as a [`Keyring`](crate::Keyring) seals it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sealed {
    /// The salt of the keys that seal it.
    pub(crate) cluster: ClusterId,
    /// One for each root secret that opens it.
    pub(crate) copies: Vec<Vec<u8>>,
}

impl Sealed {
    /// With no copy yet.
    pub fn new(cluster: ClusterId) -> Self {
        Self {
            cluster,
            copies: Vec::new(),
        }
    }
}
