//! Buckets, and their CORS and lifecycle rules.

use reweave_types::BucketId;
use serde::{Deserialize, Serialize};

use super::{
    object::{Object, Tags},
    stored_object::StoredObject,
    time::Time,
    upload::Upload,
};
use crate::record::record;

/// Keyed by the bucket's name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    pub id: BucketId,
    pub created: Time,
    /// The access key that made it through S3, which has owner rights, or empty.
    pub creator: String,
    /// The Kubernetes namespace that it belongs to, or empty.
    pub namespace: String,
    pub region: String,
    pub tags: Tags,
    pub cors: Vec<CorsRule>,
    pub lifecycle: Vec<LifecycleRule>,
}
record!(Bucket, String);

impl Bucket {
    pub fn new(creator: String, namespace: String, region: String) -> Self {
        Self {
            id: BucketId::random(),
            created: Time::now(),
            creator,
            namespace,
            region,
            tags: Tags::new(),
            cors: Vec::new(),
            lifecycle: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CorsRule {
    pub id: Option<String>,
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    pub headers: Vec<String>,
    pub expose: Vec<String>,
    pub max_age_seconds: Option<i32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LifecycleRule {
    pub id: String,
    pub enabled: bool,
    pub prefix: String,
    /// The prefix was given outside a filter, as older clients do, and is shown that way again.
    pub bare_prefix: bool,
    pub tags: Tags,
    pub larger_than: Option<u64>,
    pub smaller_than: Option<u64>,
    pub expiry: Option<Expiry>,
    pub abort_uploads_after_days: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    AfterDays(u32),
    At(Time),
}

impl LifecycleRule {
    /// As in S3, a number of days runs to the next midnight, UTC.
    fn after(days: u32, since: Time) -> Time {
        const DAY: u64 = 86_400_000;
        Time((since.0 / DAY + u64::from(days) + 1).saturating_mul(DAY))
    }

    fn covers_key(&self, key: &str) -> bool {
        self.enabled && key.starts_with(&self.prefix)
    }

    fn covers_object(&self, size: u64, tags: &Tags) -> bool {
        self.tags.iter().all(|(name, value)| tags.get(name) == Some(value))
            && self.larger_than.is_none_or(|least| size > least)
            && self.smaller_than.is_none_or(|most| size < most)
    }

    /// When this rule expires `object`, if ever.
    pub fn expires(&self, key: &str, object: &Object) -> Option<Time> {
        self.expires_stored(key, &object.clone().into())
    }

    /// The same for an object in either version.
    pub fn expires_stored(&self, key: &str, object: &StoredObject) -> Option<Time> {
        if !self.covers_key(key) || !self.covers_object(object.size, &object.attributes.tags) {
            return None;
        }
        match self.expiry? {
            Expiry::AfterDays(days) => Some(Self::after(days, object.modified)),
            Expiry::At(time) => Some(time),
        }
    }

    /// When this rule aborts `upload`, if ever.
    pub fn aborts(&self, key: &str, upload: &Upload) -> Option<Time> {
        if !self.covers_key(key) {
            return None;
        }
        let days = self.abort_uploads_after_days?;
        Some(Self::after(days, upload.started))
    }
}
