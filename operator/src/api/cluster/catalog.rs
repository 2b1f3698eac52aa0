//! A StorageCluster's `spec.catalog`.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::ResourceRequirements;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::PodOptions;
use crate::api::common::{NAME, PERIOD, SIZE};

const S3_URL: &str = r"^s3://[^/]+/.+$";

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Catalog {
    /// 3, or 1 for a trial. It cannot change.
    #[schemars(extend("enum" = [1, 3]))]
    pub(crate) members: u8,
    /// What each member's claim asks for. The catalogue may fill 40% of it, up to 8Gi.
    #[schemars(regex(pattern = SIZE))]
    pub(crate) size: String,
    /// For new claims. That of the chunks, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) storage_class_name: Option<String>,
    /// Where members may run. The nodes of spec.nodeSelector, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) node_selector: Option<BTreeMap<String, String>>,
    /// An image of etcd 3.6 or later. The chart's, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub(crate) image: Option<String>,
    /// For each member. Requests of 100m and 512Mi, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) resources: Option<ResourceRequirements>,
    /// For the members' pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) pods: Option<PodOptions>,
    /// A Secret with a PostgreSQL database's `uri`. With one, no etcd is run. Adding one moves the catalogue there, for good.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = NAME), length(max = 253))]
    pub(crate) postgres_secret: Option<String>,
    /// A Secret with the `ca.crt` of that server's authority. If not given: that same Secret, or for one of CloudNativePG's, its cluster's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = NAME), length(max = 253))]
    pub(crate) postgres_ca_secret: Option<String>,
    /// Backups at intervals. Dead chunks are then kept until the next one is done.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) backup: Option<Backup>,
    /// A backup, as s3://BUCKET/KEY, that fills the catalogue if no node has joined it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = S3_URL))]
    pub(crate) restore_from: Option<String>,
    /// Brings a lost catalogue back from the volumes. Set while etcd has no quorum, it also starts etcd afresh. It may stay set.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) recover: bool,
}

impl Default for Catalog {
    fn default() -> Self {
        Self {
            members: 3,
            size: "20Gi".into(),
            storage_class_name: None,
            node_selector: None,
            image: None,
            resources: None,
            pods: None,
            postgres_secret: None,
            postgres_ca_secret: None,
            backup: None,
            restore_from: None,
            recover: false,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Backup {
    /// A folder in another store, as s3://BUCKET/PREFIX.
    #[schemars(regex(pattern = S3_URL))]
    pub(crate) url: String,
    /// A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, AWS_ENDPOINT_URL or AWS_REGION, and if need be ca.crt.
    #[schemars(regex(pattern = NAME))]
    pub(crate) secret: String,
    /// The time between backups.
    #[serde(default = "default_every")]
    #[schemars(regex(pattern = PERIOD))]
    pub(crate) every: String,
    /// How many stay in the folder.
    #[serde(default = "default_keep")]
    #[schemars(range(min = 1, max = 10_000))]
    pub(crate) keep: u16,
}

fn default_every() -> String {
    "1h".into()
}

fn default_keep() -> u16 {
    24
}
