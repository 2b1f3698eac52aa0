//! Buckets, and their CORS rules.

use reweave_types::BucketId;
use serde::{Deserialize, Serialize};

use super::{lifecycle::LifecycleRule, object::Tags, time::Time};
use crate::record::record;

/// Version 1 of a bucket's record, keyed by its name. [`StoredBucket`](super::StoredBucket) reads either version.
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
