//! A StorageCluster's status.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::common::{Reported, Status};

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ClusterStatus {
    /// healthy, degraded or unavailable.
    pub(crate) health: Option<String>,
    /// Agents that are serving, of all, for people.
    pub(crate) nodes: Option<String>,
    /// The URL of S3.
    pub(crate) endpoint: Option<String>,
    /// The same inside Kubernetes for clients that put the bucket in the host name, once such names resolve.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) bucket_endpoint: Option<String>,
    /// The bytes of objects that the nodes could hold in all.
    pub(crate) usable_bytes: Option<u64>,
    /// The same, for people.
    pub(crate) usable: Option<String>,
    /// Each unfinished job, with what it has left, for people.
    pub(crate) jobs: Option<Vec<String>>,
    /// The newest scheduled backup.
    pub(crate) last_backup: Option<String>,
    /// Once this is spec.authorityGeneration, no pod trusts an earlier authority.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) authority_generation: Option<u32>,
    /// This resource's UID, once it has taken over the keys that an earlier one with its name had.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) keys_adopted_by: Option<String>,
    /// The operator's pod that serves this cluster's admin API.
    pub(crate) coordinator: Option<PodName>,
    #[serde(flatten)]
    pub(crate) reported: Reported,
}

impl Status for ClusterStatus {
    fn reported(&self) -> &Reported {
        &self.reported
    }

    fn reported_mut(&mut self) -> &mut Reported {
        &mut self.reported
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct PodName {
    pub(crate) namespace: String,
    pub(crate) name: String,
}
