use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{LocalObjectReference, ResourceRequirements, Toleration};
use kube::{CustomResource, KubeSchema, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DeletionPolicy, NAME, PERIOD, RATE, Reported, SIZE, Status, methods};

const S3_URL: &str = r"^s3://[^/]+/.+$";
const CODE: &str = r"^(?i)(rs-\d+-\d+|lrc-\d+-\d+-\d+|cauchy-\d+-\d+-\d+|blaum-roth-\d+-\d+|liber8tion-\d+|rdp-\d+)$";

#[derive(CustomResource, Clone, Debug, Serialize, Deserialize, KubeSchema)]
#[kube(
    group = "reweave.io",
    version = "v1alpha1",
    kind = "StorageCluster",
    namespaced,
    category = "reweave"
)]
#[kube(status = "ClusterStatus", doc = "An S3 store on the nodes that it selects.")]
#[kube(validation = Rule::new("self.metadata.name.matches('^[a-z]([-a-z0-9]{0,28}[a-z0-9])?$')")
    .message("the name must be at most 30 lower-case letters, digits and dashes, and start with a letter"))]
#[kube(printcolumn(name = "Health", type_ = "string", json_path = ".status.health"))]
#[kube(printcolumn(name = "Nodes", type_ = "string", json_path = ".status.nodes"))]
#[kube(printcolumn(name = "Code", type_ = "string", json_path = ".spec.code"))]
#[kube(printcolumn(name = "Usable", type_ = "string", json_path = ".status.usable"))]
#[kube(printcolumn(name = "Endpoint", type_ = "string", json_path = ".status.endpoint"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[x_kube(validation = Rule::new("self.failureDomain != 'volume' || self.storage.volumesPerNode >= oldSelf.storage.volumesPerNode")
    .message("volumes cannot be taken from a node"))]
#[serde(rename_all = "camelCase")]
pub(crate) struct StorageClusterSpec {
    /// The erasure code of new stripes, such as rs-6-3, lrc-12-2-2 or liber8tion-4.
    #[schemars(regex(pattern = CODE))]
    pub(crate) code: String,
    /// How new stripes are dealt over the nodes.
    #[serde(default = "d3")]
    #[schemars(extend("enum" = reweave_placement::Placement::ALL))]
    pub(crate) placement: String,
    /// What a stripe must survive the loss of. `volume` runs an agent for each volume, for trials. It cannot change.
    #[serde(default)]
    #[x_kube(validation = Rule::new("self == oldSelf").message("the failure domain cannot change"))]
    pub(crate) failure_domain: Level,
    /// How many failure domains may be lost at once.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = 64))]
    pub(crate) tolerate: u8,
    /// The most that one chunk of a new stripe holds.
    #[serde(default = "chunk_size")]
    pub(crate) chunk_size: String,
    /// The node labels that give a node's place.
    #[serde(default)]
    pub(crate) topology: TopologyLabels,
    /// Nodes with all these labels store chunks. One that stops matching is drained, and then its agent is removed.
    #[schemars(extend("minProperties" = 1))]
    pub(crate) node_selector: BTreeMap<String, String>,
    /// For the pods of agents and of the catalogue.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) tolerations: Vec<Toleration>,
    /// Each node's volumes.
    pub(crate) storage: Storage,
    /// For each agent.
    pub(crate) resources: Option<ResourceRequirements>,
    /// The agents' image. The operator's own, if not given.
    #[schemars(length(min = 1))]
    pub(crate) image: Option<String>,
    /// For the pods of agents and of the catalogue.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) image_pull_secrets: Vec<LocalObjectReference>,
    /// When and how the cluster mends itself.
    #[serde(default)]
    pub(crate) repair: Repair,
    /// The S3 Service.
    #[serde(default)]
    pub(crate) s3: S3,
    /// The record of what is where: an etcd that the operator runs, or your PostgreSQL.
    #[serde(default)]
    #[x_kube(validation = Rule::new("self.members == oldSelf.members").message("the number of members cannot change"))]
    #[x_kube(validation = Rule::new("has(self.postgresSecret) == has(oldSelf.postgresSecret)")
        .message("the catalogue can move only by a backup and a restore"))]
    #[x_kube(validation = Rule::new("!has(self.restoreFrom) || has(self.backup)")
        .message("restoreFrom needs backup.secret to reach the bucket"))]
    pub(crate) catalog: Catalog,
    /// Other namespaces whose Buckets and AccessKeys may use this cluster. `*` allows all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) allowed_namespaces: Vec<String>,
    /// Whether disruption budgets hold back node drains that would be unsafe.
    #[serde(default = "yes")]
    pub(crate) manage_disruptions: bool,
    /// With Destroy, deleting this resource also deletes its volume claims and root credentials, and so all data.
    #[serde(default)]
    pub(crate) deletion_policy: DeletionPolicy,
}

fn d3() -> String {
    "d3".into()
}

fn chunk_size() -> String {
    "64Mi".into()
}

fn one() -> u8 {
    1
}

fn yes() -> bool {
    true
}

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

#[derive(Clone, Debug, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Storage {
    /// A class of local volumes that waits for the first consumer. It cannot change.
    #[schemars(length(min = 1, max = 253))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("the storage class cannot change"))]
    pub(crate) storage_class_name: String,
    /// What each new claim asks for.
    #[schemars(regex(pattern = SIZE))]
    pub(crate) size: String,
    /// It cannot be lowered once the further claims are bound.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = 48))]
    pub(crate) volumes_per_node: u8,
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
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema, strum::Display)]
pub(crate) enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Catalog {
    /// 3, or 1 for a trial. It cannot change.
    #[schemars(extend("enum" = [1, 3]))]
    pub(crate) members: u8,
    /// What each member's new claim asks for. The catalogue may fill 40% of it, up to 8Gi.
    #[schemars(regex(pattern = SIZE))]
    pub(crate) size: String,
    /// For new claims. That of the chunks, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) storage_class_name: Option<String>,
    /// Where members may run. The storage nodes, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) node_selector: Option<BTreeMap<String, String>>,
    /// An image of etcd 3.6 or later. The chart's, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub(crate) image: Option<String>,
    /// For each member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) resources: Option<ResourceRequirements>,
    /// A Secret with a PostgreSQL database's `uri`, and its authority's `ca.crt`. With one, no etcd is run.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = NAME), length(max = 253))]
    pub(crate) postgres_secret: Option<String>,
    /// Backups at intervals. Dead chunks are then kept until the next one is done.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) backup: Option<Backup>,
    /// A backup, as s3://BUCKET/KEY, that fills the catalogue if no node has joined it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = S3_URL))]
    pub(crate) restore_from: Option<String>,
}

impl Default for Catalog {
    fn default() -> Self {
        let (storage_class_name, node_selector, image, resources, postgres_secret, backup, restore_from) =
            Default::default();
        let size = "20Gi".into();
        Self {
            members: 3,
            size,
            storage_class_name,
            node_selector,
            image,
            resources,
            postgres_secret,
            backup,
            restore_from,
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
    #[serde(default = "hourly")]
    #[schemars(regex(pattern = PERIOD))]
    pub(crate) every: String,
    /// How many stay in the folder.
    #[serde(default = "a_day")]
    #[schemars(range(min = 1, max = 10_000))]
    pub(crate) keep: u16,
}

fn hourly() -> String {
    "1h".into()
}

fn a_day() -> u16 {
    24
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ClusterStatus {
    /// healthy, degraded or unavailable.
    pub(crate) health: Option<String>,
    /// Agents that are serving, of all, for people.
    pub(crate) nodes: Option<String>,
    /// The URL of S3.
    pub(crate) endpoint: Option<String>,
    /// The bytes of objects that the nodes could hold in all.
    pub(crate) usable_bytes: Option<u64>,
    /// The same, for people.
    pub(crate) usable: Option<String>,
    /// Each unfinished job, with what it has left, for people.
    pub(crate) jobs: Option<Vec<String>>,
    /// The newest scheduled backup.
    pub(crate) last_backup: Option<String>,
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

impl StorageCluster {
    pub(crate) fn own_namespace(&self) -> &str {
        self.metadata.namespace.as_deref().unwrap_or_default()
    }

    /// The name of one of the objects that it is made of.
    pub(crate) fn child_name(&self, suffix: &str) -> String {
        format!("{}-{suffix}", self.name_any())
    }

    pub(crate) fn allows(&self, namespace: &str) -> bool {
        namespace == self.own_namespace()
            || self
                .spec
                .allowed_namespaces
                .iter()
                .any(|name| name == namespace || name == "*")
    }

    pub(crate) fn endpoint(&self) -> String {
        let scheme = if self.spec.s3.tls_secret.is_some() {
            "https"
        } else {
            "http"
        };
        self.spec
            .s3
            .endpoint
            .clone()
            .unwrap_or_else(|| format!("{scheme}://{}.{}.svc", self.child_name("s3"), self.own_namespace()))
    }
}
