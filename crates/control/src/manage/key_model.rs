//! Access keys as the admin API and the operator ask for them, and are shown them.

use std::collections::BTreeMap;

use reweave_catalog::{
    Found,
    records::{AccessKey, KeyTerms, Right, Secret, StoredKey, StoredPolicy, Trust},
};
use reweave_policy::Holder;
use serde::{Deserialize, Serialize};

const MAX_GRANTS: usize = 1000;
const MAX_TRUSTS: usize = 100;
const MAX_SUBJECT_BYTES: usize = 512;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct KeySpec {
    /// By bucket name.
    pub grants: BTreeMap<String, Right>,
    pub create_buckets: bool,
    /// If not empty, the grants hold only for buckets of this Kubernetes namespace.
    pub namespace: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct KeyInfo {
    pub name: String,
    pub access_key: String,
    /// Shown only when the key is made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_key: Option<Secret>,
    pub spec: KeySpec,
}

impl From<&Found<AccessKey>> for KeyInfo {
    fn from(key: &Found<AccessKey>) -> Self {
        Self::from(&Found::<StoredKey> {
            key: key.key.clone(),
            record: key.record.clone().into(),
            revision: key.revision,
        })
    }
}

impl From<&Found<StoredKey>> for KeyInfo {
    fn from(key: &Found<StoredKey>) -> Self {
        let spec = KeySpec {
            grants: key.grants.clone(),
            create_buckets: key.create_buckets,
            namespace: key.namespace.clone(),
        };
        Self {
            name: key.name.clone(),
            access_key: key.key.clone(),
            secret_key: None,
            spec,
        }
    }
}

/// A key as `reweave key list` shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ListedKey {
    #[serde(flatten)]
    pub info: KeyInfo,
    /// None of the coordinator's root secrets opens it.
    #[serde(default)]
    pub locked: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub policy: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trusts: Vec<Trust>,
    /// What its sessions are asked for with, if it is a role.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role_arn: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous: Option<OldPair>,
}

/// What a key signed with before its last rotation, and still may.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct OldPair {
    pub access_key: String,
    /// As in RFC 3339.
    pub expires: String,
}

impl ListedKey {
    pub(super) fn of(key: &Found<StoredKey>, old: Option<&Found<StoredKey>>) -> Self {
        let role = reweave_policy::Identity::Role {
            name: key.principal(),
            id: key.first_id(),
        };
        Self {
            info: key.into(),
            locked: false,
            policy: key.terms.policy.as_ref().map(|policy| policy.text().into()),
            trusts: key.terms.trusts.clone(),
            role_arn: role.arn().filter(|_| key.is_role()),
            previous: old.map(|old| OldPair {
                access_key: old.key.clone(),
                expires: old.terms.expires.unwrap_or_default().to_string(),
            }),
        }
    }
}

/// A [`KeySpec`], with all else that a key can have.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[non_exhaustive]
pub struct KeyRequest {
    pub grants: BTreeMap<String, Right>,
    pub create_buckets: bool,
    pub namespace: String,
    /// In JSON, with no principals.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<String>,
    /// With any, the key is a role, and has no secret to give out.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub trusts: Vec<Trust>,
    /// A new key counts as having had the rotations up to this number.
    #[serde(skip)]
    pub generation: u64,
}

impl From<KeySpec> for KeyRequest {
    fn from(spec: KeySpec) -> Self {
        Self {
            grants: spec.grants,
            create_buckets: spec.create_buckets,
            namespace: spec.namespace,
            ..Self::default()
        }
    }
}

impl KeyRequest {
    /// The terms of a new key.
    pub(super) fn check(&self, name: &str) -> Result<KeyTerms, String> {
        if name.is_empty() || name.len() > 320 || name.contains(char::is_control) {
            return Err("a key's name is 1 to 320 bytes of visible text".into());
        }
        if self.grants.len() > MAX_GRANTS || self.grants.keys().any(|bucket| !(3..=63).contains(&bucket.len())) {
            return Err(format!(
                "a key has rights in at most {MAX_GRANTS} buckets, with names of 3 to 63 characters"
            ));
        }

        let is_fit = |trust: &Trust| (1..=MAX_SUBJECT_BYTES).contains(&trust.subject.len());
        if self.trusts.len() > MAX_TRUSTS || !self.trusts.iter().all(is_fit) {
            return Err(format!(
                "a key trusts at most {MAX_TRUSTS} subjects, each of 1 to {MAX_SUBJECT_BYTES} bytes"
            ));
        }
        let policy = self.policy.as_ref().map(|text| StoredPolicy::new(text, Holder::Key));

        let mut terms = KeyTerms::default();
        terms.policy = policy
            .transpose()
            .map_err(|why| format!("the policy is refused: {why}"))?;
        terms.trusts = self.trusts.clone();
        terms.generation = self.generation;
        Ok(terms)
    }

    /// Gives a record these rights. What is about its secret stays.
    pub(super) fn apply_to(&self, key: &mut StoredKey, terms: &KeyTerms) {
        key.namespace = self.namespace.clone();
        key.grants = self.grants.clone();
        key.create_buckets = self.create_buckets;
        key.terms.policy = terms.policy.clone();
        key.terms.trusts = terms.trusts.clone();
    }
}
