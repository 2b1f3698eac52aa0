//! A bucket as the catalogue has it, in either version of its record.

use std::{
    collections::BTreeMap,
    ops::{Deref, DerefMut},
    time::Duration,
};

use reweave_policy::{AccessPolicy, Holder};
use serde::{Deserialize, Serialize};

use super::{
    bucket::{Bucket, CorsRule},
    encryption::MasterKey,
    lifecycle::{HistoryActions, Rule},
    lock::BucketLock,
    policy::StoredPolicy,
    settings::{BadSetting, check_cors, check_rules},
    sharing::{ClusterRules, PublicAccessBlock},
};
use crate::{Record, Table, record::decode_body};

/// One that a [`Bucket`] can express is stored as that, in version 1. Any other can be read only as this, so a program
/// that knows nothing of locks, policies or encryption cannot get past them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Second", into = "Encoded")]
pub struct StoredBucket {
    basic: Bucket,
    versioning: Option<Versioning>,
    lock: Option<BucketLock>,
    /// By the ids of their rules.
    history_actions: BTreeMap<String, HistoryActions>,
    policy: Option<StoredPolicy>,
    /// Its ACL is `public-read`, which lets anyone list it.
    is_public: bool,
    pub access_block: Option<PublicAccessBlock>,
    /// For uploads that ask for none.
    pub default_encryption: Option<MasterKey>,
    /// The most bytes that its versions and unfinished uploads may have.
    pub quota: Option<u64>,
}

/// Once a bucket has had either, it always has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versioning {
    Enabled,
    /// The versions stay, and each write replaces its key's `null` version.
    Suspended,
}

impl StoredBucket {
    /// How long an upload may rely on the default encryption as it was read. A commit would catch a change, but only
    /// once the bytes were on the disks. So a change is not acknowledged before this has passed.
    pub const ENCRYPTION_LEASE: Duration = Duration::from_secs(1);
    const SECOND: u8 = 2;

    pub fn versioning(&self) -> Option<Versioning> {
        self.versioning
    }

    pub fn has_versions(&self) -> bool {
        self.versioning.is_some()
    }

    pub fn set_versioning(&mut self, versioning: Versioning) -> Result<(), BadSetting> {
        if self.lock.is_some() && versioning == Versioning::Suspended {
            return Err(BadSetting::State(
                "A bucket with object lock cannot have its versioning suspended.",
            ));
        }
        self.versioning = Some(versioning);
        Ok(())
    }

    pub fn lock(&self) -> Option<BucketLock> {
        self.lock
    }

    /// A bucket never loses it again.
    pub fn set_lock(&mut self, lock: BucketLock) -> Result<(), BadSetting> {
        if lock.default.is_some_and(|default| !default.period.is_allowed()) {
            return Err(BadSetting::RetentionPeriod);
        }
        if self.versioning != Some(Versioning::Enabled) {
            return Err(BadSetting::State("Object lock needs versioning to be enabled."));
        }
        self.lock = Some(lock);
        Ok(())
    }

    pub fn rules(&self) -> Vec<Rule> {
        let rules = self.lifecycle.iter().map(|basic| Rule {
            basic: basic.clone(),
            history: self.history_actions.get(&basic.id).copied().unwrap_or_default(),
        });
        rules.collect()
    }

    pub fn set_rules(&mut self, rules: &[Rule]) -> Result<(), BadSetting> {
        check_rules(rules)?;
        self.basic.lifecycle = rules.iter().map(|rule| rule.basic.clone()).collect();
        let for_history = rules.iter().filter(|rule| rule.history != HistoryActions::default());
        self.history_actions = for_history.map(|rule| (rule.basic.id.clone(), rule.history)).collect();
        Ok(())
    }

    pub fn set_cors(&mut self, rules: &[CorsRule]) -> Result<(), BadSetting> {
        check_cors(rules)?;
        self.basic.cors = rules.to_vec();
        Ok(())
    }

    pub fn policy(&self) -> Option<&StoredPolicy> {
        self.policy.as_ref()
    }

    /// `name` is the bucket's. A policy that it has already is let be, whatever has been forbidden since.
    pub fn set_policy(&mut self, name: &str, text: Option<&str>, rules: &ClusterRules) -> Result<(), BadSetting> {
        let policy = text.map(|text| StoredPolicy::new(text, Holder::Bucket(name)));
        let policy = policy.transpose().map_err(BadSetting::Policy)?;
        let parsed = policy.as_ref().and_then(|policy| policy.parsed(Holder::Bucket(name)));
        if policy != self.policy && parsed.is_some_and(AccessPolicy::is_public) {
            check_public(self.access_block.unwrap_or_default().refuses_policy, rules)?;
        }
        self.policy = policy;
        Ok(())
    }

    pub fn is_public(&self) -> bool {
        self.is_public
    }

    pub fn set_public(&mut self, is_public: bool, rules: &ClusterRules) -> Result<(), BadSetting> {
        if is_public {
            self.check_public_acl(rules)?;
        }
        self.is_public = is_public;
        Ok(())
    }

    /// Whether it, or one of its objects, may be given the ACL `public-read`.
    pub fn check_public_acl(&self, rules: &ClusterRules) -> Result<(), BadSetting> {
        check_public(self.access_block.unwrap_or_default().refuses_acls, rules)
    }

    /// Whether it has settings that only a cluster in the second format may store.
    pub fn needs_second_format(&self) -> bool {
        !self.fields().is_empty()
    }

    fn fields(&self) -> Vec<Field> {
        let actions = &self.history_actions;
        let fields = [
            self.versioning.map(Field::Versioning),
            self.lock.map(Field::Lock),
            (!actions.is_empty()).then(|| Field::HistoryActions(actions.clone())),
            self.policy.clone().map(Field::Policy),
            self.is_public.then_some(Field::Public),
            self.access_block.map(Field::AccessBlock),
            self.default_encryption.clone().map(Field::DefaultEncryption),
            self.quota.map(Field::Quota),
        ];
        fields.into_iter().flatten().collect()
    }
}

fn check_public(is_blocked: bool, rules: &ClusterRules) -> Result<(), BadSetting> {
    if rules.forbids_public {
        return Err(BadSetting::Public("This cluster forbids public access."));
    }
    if is_blocked {
        return Err(BadSetting::Public("The bucket's public access block forbids that."));
    }
    Ok(())
}

impl Deref for StoredBucket {
    type Target = Bucket;

    fn deref(&self) -> &Bucket {
        &self.basic
    }
}

impl DerefMut for StoredBucket {
    fn deref_mut(&mut self) -> &mut Bucket {
        &mut self.basic
    }
}

impl From<Bucket> for StoredBucket {
    fn from(basic: Bucket) -> Self {
        Self {
            basic,
            versioning: None,
            lock: None,
            history_actions: BTreeMap::new(),
            policy: None,
            is_public: false,
            access_block: None,
            default_encryption: None,
            quota: None,
        }
    }
}

impl Record for StoredBucket {
    const TABLE: Table = Table::Bucket;
    type Key = String;

    fn version(&self) -> u8 {
        if self.needs_second_format() {
            Self::SECOND
        } else {
            Bucket::VERSION
        }
    }

    fn from_version(version: u8, body: &[u8]) -> Option<Result<Self, String>> {
        match version {
            Bucket::VERSION => Some(decode_body::<Bucket>(body).map(Self::from)),
            Self::SECOND => Some(decode_body(body)),
            _ => None,
        }
    }
}

/// The record's version says which it is, so no tag is stored.
#[derive(Serialize)]
#[serde(untagged)]
enum Encoded {
    First(Bucket),
    Second(Second),
}

#[derive(Serialize, Deserialize)]
struct Second {
    basic: Bucket,
    fields: Vec<Field>,
}

/// A new kind goes at the end, and changes no record that lacks it.
#[derive(Serialize, Deserialize)]
enum Field {
    Versioning(Versioning),
    Lock(BucketLock),
    HistoryActions(BTreeMap<String, HistoryActions>),
    Policy(StoredPolicy),
    Public,
    AccessBlock(PublicAccessBlock),
    DefaultEncryption(MasterKey),
    Quota(u64),
}

impl From<StoredBucket> for Encoded {
    fn from(bucket: StoredBucket) -> Self {
        let fields = bucket.fields();
        let basic = bucket.basic;
        if fields.is_empty() {
            Self::First(basic)
        } else {
            Self::Second(Second { basic, fields })
        }
    }
}

impl From<Second> for StoredBucket {
    fn from(second: Second) -> Self {
        let mut bucket = Self::from(second.basic);
        for field in second.fields {
            match field {
                Field::Versioning(versioning) => bucket.versioning = Some(versioning),
                Field::Lock(lock) => bucket.lock = Some(lock),
                Field::HistoryActions(actions) => bucket.history_actions = actions,
                Field::Policy(policy) => bucket.policy = Some(policy),
                Field::Public => bucket.is_public = true,
                Field::AccessBlock(block) => bucket.access_block = Some(block),
                Field::DefaultEncryption(key) => bucket.default_encryption = Some(key),
                Field::Quota(bytes) => bucket.quota = Some(bytes),
            }
        }
        bucket
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::encode_value;

    #[test]
    fn the_first_release_reads_a_bucket_only_until_it_has_versions() {
        let basic = Bucket::new("creator".into(), "team".into(), "region".into());
        let mut bucket = StoredBucket::from(basic.clone());
        assert_eq!(encode_value(&bucket), encode_value(&basic));

        assert!(bucket.set_lock(BucketLock::default()).is_err());
        bucket.set_versioning(Versioning::Enabled).unwrap();
        bucket.set_lock(BucketLock::default()).unwrap();
        assert!(bucket.set_versioning(Versioning::Suspended).is_err());

        let value = encode_value(&bucket);
        assert_eq!(Bucket::from_version(value[0], &value[1..]), None);
        assert_eq!(StoredBucket::from_version(value[0], &value[1..]), Some(Ok(bucket)));
    }
}
