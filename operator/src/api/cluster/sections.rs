//! The smaller sections of a StorageCluster's spec: topology, maintenance, repair and S3.

use std::collections::BTreeMap;

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::common::{KEY_NAME, NAME, PERIOD, RATE, SIZE, methods};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Level {
    #[default]
    Rack,
    Zone,
    Node,
    Volume,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct TopologyLabels {
    /// topology.kubernetes.io/zone, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) zone_label: Option<String>,
    /// topology.reweave.io/rack or else topology.rook.io/rack, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rack_label: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Maintenance {
    /// By their names in Kubernetes.
    #[schemars(length(min = 1))]
    pub(crate) nodes: Vec<String>,
    /// When it ends, such as 2027-03-01T18:00:00Z.
    #[schemars(extend("format" = "date-time"))]
    pub(crate) until: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Repair {
    /// Whether the cluster repairs, rebalances and compacts without being asked.
    pub(crate) auto: bool,
    /// How long a node may be silent before its chunks are rebuilt.
    #[schemars(regex(pattern = PERIOD))]
    pub(crate) after: String,
    /// The same for a whole failure domain.
    #[schemars(regex(pattern = PERIOD))]
    pub(crate) domain_after: String,
    /// How repairs are planned.
    #[schemars(extend("enum" = methods()))]
    pub(crate) method: String,
    /// The most that background work sends over each uplink, each way, such as 1Gbit or 50MB/s.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = RATE))]
    pub(crate) uplink_limit: Option<String>,
    /// How often every chunk is read and checked. 0 means never.
    #[schemars(regex(pattern = PERIOD))]
    pub(crate) scrub_every: String,
    /// How long dead chunks are kept.
    #[schemars(regex(pattern = PERIOD))]
    pub(crate) delete_grace: String,
}

impl Default for Repair {
    fn default() -> Self {
        Self {
            auto: true,
            after: "10m".into(),
            domain_after: "1h".into(),
            method: "auto".into(),
            uplink_limit: None,
            scrub_every: "14d".into(),
            delete_grace: "10m".into(),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct S3 {
    /// The type of the Service.
    pub(crate) service_type: ServiceType,
    /// For the Service.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) annotations: BTreeMap<String, String>,
    /// A Secret with tls.crt and tls.key. With one, S3 is served over HTTPS.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = NAME))]
    pub(crate) tls_secret: Option<String>,
    /// BUCKET.DOMAIN names a bucket, for each of these.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(inner(regex(pattern = NAME)))]
    pub(crate) domains: Vec<String>,
    /// The URL that keys' Secrets give to clients. The Service's, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = r"^https?://\S+$"))]
    pub(crate) endpoint: Option<String>,
    /// With Forbid, no request is served unsigned, and no bucket can be opened to everyone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) public_access: Option<PublicAccess>,
    /// The proxies whose X-Forwarded-For and X-Forwarded-Proto are believed, as addresses or networks.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) trusted_proxies: Vec<String>,
    /// The quota of each Bucket that names none, and the most that one may name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = SIZE))]
    pub(crate) bucket_quota: Option<String>,
    /// Serves each bucket's name and usage as metrics, which need no credentials.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) bucket_metrics: bool,
    /// Has agents and the operator write a line of JSON for each request and admin action, to their standard output.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) audit_log: bool,
    /// Where the master keys are. An encrypted object is lost with its key, so back them up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) encryption: Option<Encryption>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) enum PublicAccess {
    Allow,
    Forbid,
}

#[derive(Clone, Debug, Serialize, Deserialize, KubeSchema)]
#[x_kube(validation = Rule::new("has(self.masterKeySecret) || has(self.vault)").message("give masterKeySecret or vault"))]
#[serde(rename_all = "camelCase")]
pub(crate) struct Encryption {
    /// A Secret with an entry for each master key. Each line is 32 bytes in base64, and the first is the current one.
    #[schemars(regex(pattern = NAME))]
    pub(crate) master_key_secret: Option<String>,
    /// Vault's transit engine. With both, Vault's keys are the current ones.
    pub(crate) vault: Option<Vault>,
    /// The master key for uploads that ask for no encryption, in every bucket that has no default of its own.
    #[schemars(regex(pattern = KEY_NAME))]
    pub(crate) default_key: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Vault {
    /// As https://HOST:PORT, or with the engine's path if that is not /v1/transit.
    #[schemars(regex(pattern = r"^https://[^\s$]+$"))]
    pub(crate) url: String,
    /// A Secret with a token, and the ca.crt that Vault's certificate is from. Both may be replaced at any time.
    #[schemars(regex(pattern = NAME))]
    pub(crate) secret: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, strum::Display)]
pub(crate) enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}
