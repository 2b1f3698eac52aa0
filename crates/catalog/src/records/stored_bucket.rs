//! A bucket as the catalogue has it, in either version of its record.

use std::{
    collections::BTreeMap,
    ops::{Deref, DerefMut},
};

use serde::{Deserialize, Serialize};

use super::{
    bucket::{Bucket, CorsRule},
    lifecycle::{HistoryActions, Rule},
    lock::BucketLock,
    settings::{BadSetting, check_cors, check_rules},
};
use crate::{Record, Table, record::decode_body};

/// One that a [`Bucket`] can express is stored as that, in version 1. Any other can be read only as this, so a program
/// that knows nothing of versions and locks cannot get past them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Second", into = "Encoded")]
pub struct StoredBucket {
    basic: Bucket,
    versioning: Option<Versioning>,
    lock: Option<BucketLock>,
    /// By the ids of their rules.
    history_actions: BTreeMap<String, HistoryActions>,
}

/// Once a bucket has had either, it always has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versioning {
    Enabled,
    /// The versions stay, and each write replaces its key's `null` version.
    Suspended,
}

impl StoredBucket {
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
        ];
        fields.into_iter().flatten().collect()
    }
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
