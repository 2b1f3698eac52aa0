//! The AccessKey resource.

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{LABEL, NAME, Reported, SAME_CLUSTER, Status};

#[derive(CustomResource, Clone, Debug, Serialize, Deserialize, KubeSchema)]
#[kube(
    group = "reweave.io",
    version = "v1alpha1",
    kind = "AccessKey",
    namespaced,
    category = "reweave"
)]
#[kube(
    status = "AccessKeyStatus",
    doc = "S3 credentials, delivered as a Secret of the same name. Deleting it revokes them."
)]
#[kube(validation = Rule::new("size(self.metadata.name) <= 200").message("the name must be at most 200 characters"))]
#[kube(printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"))]
#[kube(printcolumn(
    name = "Ready",
    type_ = "string",
    json_path = ".status.conditions[?(@.type=='Ready')].status"
))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[x_kube(validation = Rule::new(SAME_CLUSTER).message("a key cannot move to another cluster"))]
#[serde(rename_all = "camelCase")]
pub(crate) struct AccessKeySpec {
    /// The StorageCluster.
    #[schemars(regex(pattern = LABEL), length(max = 30))]
    pub(crate) cluster: String,
    /// Where the StorageCluster is. This namespace, if not given.
    #[schemars(regex(pattern = LABEL), length(max = 63))]
    pub(crate) cluster_namespace: Option<String>,
    /// What the key may use. Only buckets of this namespace count.
    #[serde(default)]
    #[schemars(length(max = 1000), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub(crate) buckets: Vec<Grant>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Grant {
    /// The Bucket.
    #[schemars(regex(pattern = NAME), length(min = 3, max = 63))]
    pub(crate) name: String,
    /// write includes read. owner may also change the bucket's settings, delete it, lift legal holds and bypass governance.
    pub(crate) rights: Right,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Right {
    Read,
    Write,
    Owner,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct AccessKeyStatus {
    /// The public half of the key.
    pub(crate) access_key_id: Option<String>,
    #[serde(flatten)]
    pub(crate) reported: Reported,
}

impl Status for AccessKeyStatus {
    fn reported(&self) -> &Reported {
        &self.reported
    }

    fn reported_mut(&mut self) -> &mut Reported {
        &mut self.reported
    }
}
