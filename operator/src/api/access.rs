//! The AccessKey resource.

use std::collections::BTreeMap;

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{LABEL, NAME, PERIOD, Reported, SAME_CLUSTER, Status};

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
    doc = "S3 credentials or a role, delivered as a Secret of the same name. Deleting it revokes them."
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
    /// A policy in JSON, with no Principal. It can allow more only in buckets of this namespace.
    #[schemars(length(max = 20480))]
    pub(crate) policy: Option<String>,
    /// Makes it a role, with no secret. Pods with these service accounts, of this namespace, may act as it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(regex(pattern = NAME), length(max = 253)))]
    pub(crate) service_accounts: Vec<String>,
    /// Replaces the key's pair.
    pub(crate) rotation: Option<Rotation>,
    /// Shapes the Secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) secret_template: Option<SecretTemplate>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct SecretTemplate {
    /// For the Secret.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) labels: BTreeMap<String, String>,
    /// For the Secret.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) annotations: BTreeMap<String, String>,
    /// Its entries, in place of the usual ones. $(NAME) stands for the usual one with that name, and $$ for $.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) data: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Rotation {
    /// Raise it for a new pair in the Secret.
    #[schemars(range(max = i32::MAX))]
    pub(crate) generation: u32,
    /// How long the old pair then goes on working. Restart its pods in that time.
    #[serde(default = "default_overlap")]
    #[schemars(regex(pattern = PERIOD))]
    pub(crate) overlap: String,
}

fn default_overlap() -> String {
    "24h".into()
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
    /// What its pods ask for, if it is a role.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) role_arn: Option<String>,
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
