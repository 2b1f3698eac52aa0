//! The Bucket resource.

use std::collections::BTreeMap;

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{DeletionPolicy, KEY_NAME, LABEL, Reported, SAME_CLUSTER, SIZE, Status};

/// S3 gives days as 32 bits with a sign.
const MAX_DAYS: u32 = i32::MAX as u32;
const MAX_OBJECT_BYTES: u64 = 5 << 40;

#[derive(CustomResource, Clone, Debug, Serialize, Deserialize, KubeSchema)]
#[kube(
    group = "reweave.io",
    version = "v1alpha1",
    kind = "Bucket",
    namespaced,
    category = "reweave"
)]
#[kube(
    status = "BucketStatus",
    doc = "An S3 bucket with this resource's name, which belongs to its namespace."
)]
#[kube(validation = Rule::new("self.metadata.name.matches('^.{3,63}$') \
        && !self.metadata.name.matches('^([0-9]+[.][0-9]+[.][0-9]+[.][0-9]+$|xn--)')")
    .message("S3 needs a name of 3 to 63 characters that is no IP address and does not start with xn--"))]
#[kube(printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"))]
#[kube(printcolumn(
    name = "Ready",
    type_ = "string",
    json_path = ".status.conditions[?(@.type=='Ready')].status"
))]
#[kube(printcolumn(name = "Objects", type_ = "integer", json_path = ".status.objects"))]
#[kube(printcolumn(name = "Used", type_ = "string", json_path = ".status.used"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[x_kube(validation = Rule::new(SAME_CLUSTER).message("a bucket cannot move to another cluster"))]
#[x_kube(validation = Rule::new("!has(self.objectLock) || !has(self.versioning) || self.versioning == 'Enabled'")
    .message("object lock needs versioning to be Enabled"))]
#[serde(rename_all = "camelCase")]
pub(crate) struct BucketSpec {
    /// The StorageCluster.
    #[schemars(regex(pattern = LABEL), length(max = 30))]
    pub(crate) cluster: String,
    /// Where the StorageCluster is. This namespace, if not given.
    #[schemars(regex(pattern = LABEL), length(max = 63))]
    pub(crate) cluster_namespace: Option<String>,
    /// With Destroy, deleting this resource also deletes the bucket and all its objects. It waits for locked versions.
    #[serde(default)]
    pub(crate) deletion_policy: DeletionPolicy,
    /// This and the settings below are put back if they are changed through S3. One that is left out stays as it is.
    pub(crate) versioning: Option<Versioning>,
    /// Lets versions be locked, and enables versioning. Neither can be turned off again.
    pub(crate) object_lock: Option<ObjectLock>,
    /// All of the bucket's lifecycle rules. An empty list removes them.
    #[schemars(length(max = 1000))]
    pub(crate) lifecycle: Option<Vec<LifecycleRule>>,
    /// All of its CORS rules. An empty list removes them.
    #[schemars(length(max = 100))]
    pub(crate) cors: Option<Vec<CorsRule>>,
    /// Its policy, in JSON. An empty text removes it.
    #[schemars(length(max = 20480))]
    pub(crate) policy: Option<String>,
    /// The master key for uploads that ask for no encryption: default, another's name, or none.
    #[schemars(regex(pattern = KEY_NAME))]
    pub(crate) encryption: Option<String>,
    /// The most that it may hold, with old versions and unfinished uploads, such as 500Gi, or none.
    #[schemars(regex(pattern = format!("^none$|{SIZE}")))]
    pub(crate) quota: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub(crate) struct BucketStatus {
    #[serde(flatten)]
    pub(crate) usage: Usage,
    #[serde(flatten)]
    pub(crate) reported: Reported,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Usage {
    /// Those that a listing shows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) objects: Option<u64>,
    /// As clients sent them, with old versions and unfinished uploads.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) bytes: Option<u64>,
    /// The same, and the quota, for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) used: Option<String>,
}

impl Status for BucketStatus {
    fn reported(&self) -> &Reported {
        &self.reported
    }

    fn reported_mut(&mut self) -> &mut Reported {
        &mut self.reported
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) enum Versioning {
    Enabled,
    Suspended,
}

#[derive(Clone, Debug, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ObjectLock {
    /// For each new version that names no retention of its own.
    pub(crate) default_retention: Option<DefaultRetention>,
}

#[derive(Clone, Debug, Serialize, Deserialize, KubeSchema)]
#[x_kube(validation = Rule::new("has(self.days) != has(self.years)").message("give either days or years"))]
pub(crate) struct DefaultRetention {
    /// A key with the owner right can bypass Governance. No key can bypass Compliance, not even the root key.
    pub(crate) mode: LockMode,
    /// From when the version is written.
    #[schemars(range(min = 1, max = 36500))]
    pub(crate) days: Option<u32>,
    /// In place of days.
    #[schemars(range(min = 1, max = 100))]
    pub(crate) years: Option<u32>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) enum LockMode {
    Governance,
    Compliance,
}

#[derive(Clone, Debug, Serialize, Deserialize, KubeSchema)]
#[x_kube(validation = Rule::new("!has(self.expireAfterDays) || !has(self.expireOn)")
    .message("give expireAfterDays or expireOn, not both"))]
#[serde(rename_all = "camelCase")]
pub(crate) struct LifecycleRule {
    /// The rule's name.
    #[schemars(length(min = 1, max = 255))]
    pub(crate) id: String,
    /// Keeps the rule from acting.
    #[serde(default)]
    pub(crate) disabled: bool,
    /// Only keys that start with this.
    #[schemars(length(max = 1024))]
    pub(crate) prefix: Option<String>,
    /// Only versions that have all of these tags.
    #[schemars(extend("maxProperties" = 10))]
    pub(crate) tags: Option<BTreeMap<String, String>>,
    /// Only versions of more bytes than this.
    #[schemars(range(max = MAX_OBJECT_BYTES))]
    pub(crate) larger_than: Option<u64>,
    /// Only versions of fewer bytes than this.
    #[schemars(range(max = MAX_OBJECT_BYTES))]
    pub(crate) smaller_than: Option<u64>,
    /// Deletes objects of this age. With versioning they get a delete marker.
    #[schemars(range(min = 1, max = MAX_DAYS))]
    pub(crate) expire_after_days: Option<u32>,
    /// The same for all objects from this date on, such as 2030-01-31.
    #[schemars(regex(pattern = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$"))]
    pub(crate) expire_on: Option<String>,
    /// Deletes a version for good once it has been noncurrent for so long.
    #[schemars(range(min = 1, max = MAX_DAYS))]
    pub(crate) noncurrent_days: Option<u32>,
    /// Keeps so many of each key's newest noncurrent versions whatever their age. Alone, it deletes all others.
    #[schemars(range(min = 1, max = 100))]
    pub(crate) keep_noncurrent: Option<u32>,
    /// Removes a delete marker once it is its key's only version.
    #[serde(default)]
    pub(crate) remove_expired_markers: bool,
    /// Aborts multipart uploads of this age.
    #[schemars(range(min = 1, max = MAX_DAYS))]
    pub(crate) abort_uploads_after_days: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CorsRule {
    /// Such as https://app.example. Each may have one wildcard.
    #[schemars(length(min = 1))]
    pub(crate) origins: Vec<String>,
    /// Of GET, PUT, POST, DELETE and HEAD.
    #[schemars(length(min = 1), inner(regex(pattern = "^(GET|PUT|POST|DELETE|HEAD)$")))]
    pub(crate) methods: Vec<String>,
    /// Those that a request may have. Each may have one wildcard.
    #[serde(default)]
    pub(crate) headers: Vec<String>,
    /// Those of a reply that a page may read.
    #[serde(default)]
    pub(crate) expose_headers: Vec<String>,
    /// How long a browser may keep the answer to a preflight.
    #[schemars(range(min = 0, max = i32::MAX))]
    pub(crate) max_age_seconds: Option<i32>,
}
