//! An access key as the catalogue has it, in either version of its record.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    access::{self, AccessKey, Right, Sealed, Secret, StoredSecret},
    bucket::Bucket,
    issuer::Trust,
    policy::StoredPolicy,
    time::Time,
};
use crate::{Found, Record, Table, record::decode_body};

/// Version 1 is an [`AccessKey`]. Version 2 has its secret sealed, and only that can have terms.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Second", into = "Encoded")]
pub struct StoredKey {
    pub name: String,
    pub secret: StoredSecret,
    pub namespace: String,
    pub grants: BTreeMap<String, Right>,
    pub create_buckets: bool,
    pub terms: KeyTerms,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyTerms {
    pub policy: Option<StoredPolicy>,
    /// With any, the key is a role. Its secret then signs no request, and only sessions' secrets are made from it.
    pub trusts: Vec<Trust>,
    /// The id that the key had before any rotation, which owns its buckets.
    pub first_id: Option<String>,
    /// The number that its last rotation was asked for with.
    pub generation: u64,
    /// It has been rotated, and this is the old pair.
    pub expires: Option<Time>,
}

impl StoredKey {
    const SEALED: u8 = 2;

    /// Whether an entry of the catalogue holds a secret in the clear.
    pub fn is_clear(key: &[u8], value: &[u8]) -> bool {
        key.first() == Some(&(Self::TABLE as u8)) && value.first() == Some(&AccessKey::VERSION)
    }

    /// The key without its terms, given its secret.
    pub fn with_secret(self, secret: Secret) -> AccessKey {
        AccessKey {
            name: self.name,
            secret,
            namespace: self.namespace,
            grants: self.grants,
            create_buckets: self.create_buckets,
        }
    }

    /// Its name in policies and in a role's ARN. That of a Kubernetes resource's key is `NAMESPACE/NAME`, without the UID.
    pub fn principal(&self) -> &str {
        match self.name.rsplit_once('/') {
            Some((resource, _uid)) if !self.namespace.is_empty() && resource.contains('/') => resource,
            _ => &self.name,
        }
    }

    pub fn is_role(&self) -> bool {
        !self.terms.trusts.is_empty()
    }

    pub fn trusts(&self, issuer: &str, subject: &str) -> bool {
        self.terms.trusts.iter().any(|trust| trust.covers(issuer, subject))
    }

    pub fn has_expired(&self, now: Time) -> bool {
        self.terms.expires.is_some_and(|end| end <= now)
    }
}

impl Found<StoredKey> {
    pub fn first_id(&self) -> &str {
        self.terms.first_id.as_deref().unwrap_or(&self.key)
    }

    /// What its grants let it do in the bucket with this `name`.
    pub fn right(&self, name: &str, bucket: &Bucket) -> Option<Right> {
        access::right(self.first_id(), &self.namespace, self.grants.get(name), bucket)
    }

    /// Whether its own policy can allow it anything in the bucket. A tenant writes that, and must not reach others'.
    pub fn reaches(&self, bucket: &Bucket) -> bool {
        access::is_within(&self.namespace, bucket)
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
            terms: KeyTerms::default(),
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

/// The record's version says which it is, so no tag is stored.
#[derive(Serialize)]
#[serde(untagged)]
enum Encoded {
    First(AccessKey),
    Second(Second),
}

#[derive(Serialize, Deserialize)]
struct Second {
    name: String,
    secret: Sealed,
    namespace: String,
    grants: BTreeMap<String, Right>,
    create_buckets: bool,
    fields: Vec<Field>,
}

/// A new kind goes at the end, and changes no record that lacks it.
#[derive(Serialize, Deserialize)]
enum Field {
    Policy(StoredPolicy),
    Trusts(Vec<Trust>),
    FirstId(String),
    Generation(u64),
    Expires(Time),
}

impl From<StoredKey> for Encoded {
    fn from(key: StoredKey) -> Self {
        let secret = match key.secret.clone() {
            StoredSecret::Clear(secret) => return Self::First(key.with_secret(secret)),
            StoredSecret::Sealed(sealed) => sealed,
        };
        let terms = key.terms;
        let fields = [
            terms.policy.map(Field::Policy),
            (!terms.trusts.is_empty()).then_some(Field::Trusts(terms.trusts)),
            terms.first_id.map(Field::FirstId),
            (terms.generation > 0).then_some(Field::Generation(terms.generation)),
            terms.expires.map(Field::Expires),
        ];
        Self::Second(Second {
            name: key.name,
            secret,
            namespace: key.namespace,
            grants: key.grants,
            create_buckets: key.create_buckets,
            fields: fields.into_iter().flatten().collect(),
        })
    }
}

impl From<Second> for StoredKey {
    fn from(second: Second) -> Self {
        let mut terms = KeyTerms::default();
        for field in second.fields {
            match field {
                Field::Policy(policy) => terms.policy = Some(policy),
                Field::Trusts(trusts) => terms.trusts = trusts,
                Field::FirstId(id) => terms.first_id = Some(id),
                Field::Generation(number) => terms.generation = number,
                Field::Expires(time) => terms.expires = Some(time),
            }
        }
        Self {
            name: second.name,
            secret: StoredSecret::Sealed(second.secret),
            namespace: second.namespace,
            grants: second.grants,
            create_buckets: second.create_buckets,
            terms,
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
