//! Access keys, and their rights.

use std::{collections::BTreeMap, fmt};

use reweave_types::ClusterId;
use serde::{Deserialize, Serialize};

use super::bucket::Bucket;
use crate::{
    Record, Table,
    record::{decode_body, record},
};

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

/// Keyed by the access key's id. One whose secret is sealed can be read only as a [`StoredKey`].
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

/// An access key as the catalogue has it. Version 1 is an [`AccessKey`], and version 2 has its secret sealed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredKey {
    pub name: String,
    pub secret: StoredSecret,
    pub namespace: String,
    pub grants: BTreeMap<String, Right>,
    pub create_buckets: bool,
}

/// The record's version says which it is, so no tag is stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, from = "Sealed")]
pub enum StoredSecret {
    Clear(Secret),
    Sealed(Sealed),
}

impl From<Sealed> for StoredSecret {
    fn from(sealed: Sealed) -> Self {
        Self::Sealed(sealed)
    }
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

impl StoredKey {
    const SEALED: u8 = 2;

    /// Whether an entry of the catalogue holds a secret in the clear.
    pub fn is_clear(key: &[u8], value: &[u8]) -> bool {
        key.first() == Some(&(Self::TABLE as u8)) && value.first() == Some(&AccessKey::VERSION)
    }

    /// The key, given its secret.
    pub fn with_secret(self, secret: Secret) -> AccessKey {
        AccessKey {
            name: self.name,
            secret,
            namespace: self.namespace,
            grants: self.grants,
            create_buckets: self.create_buckets,
        }
    }
}

impl From<AccessKey> for StoredKey {
    fn from(key: AccessKey) -> Self {
        Self {
            name: key.name,
            secret: StoredSecret::Clear(key.secret),
            namespace: key.namespace,
            grants: key.grants,
            create_buckets: key.create_buckets,
        }
    }
}

impl Record for StoredKey {
    const TABLE: Table = Table::AccessKey;
    type Key = String;

    fn version(&self) -> u8 {
        match self.secret {
            StoredSecret::Clear(_) => AccessKey::VERSION,
            StoredSecret::Sealed(_) => Self::SEALED,
        }
    }

    fn from_version(version: u8, body: &[u8]) -> Option<Result<Self, String>> {
        match version {
            AccessKey::VERSION => Some(decode_body::<AccessKey>(body).map(Self::from)),
            Self::SEALED => Some(decode_body(body)),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::encode_value;

    #[test]
    fn a_key_that_is_not_sealed_is_stored_as_the_first_release_reads_it() {
        let key = AccessKey {
            name: "app".into(),
            secret: Secret("a secret".into()),
            namespace: "team".into(),
            grants: BTreeMap::from([("photos".into(), Right::Write)]),
            create_buckets: true,
        };
        assert_eq!(encode_value(&StoredKey::from(key.clone())), encode_value(&key));
    }
}
