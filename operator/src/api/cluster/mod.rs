//! The StorageCluster resource.

mod catalog;
mod pods;
mod pools;
mod sections;
mod status;

use std::collections::BTreeMap;

use catalog::Catalog;
use k8s_openapi::api::core::v1::{LocalObjectReference, ResourceRequirements, Toleration};
use kube::{CustomResource, KubeSchema, ResourceExt};
pub(crate) use pods::PodOptions;
use pools::PoolSpec;
pub(crate) use pools::{Pool, Storage};
pub(crate) use sections::{Level, PublicAccess, ServiceType};
use sections::{Maintenance, Repair, S3, TopologyLabels};
use serde::{Deserialize, Serialize};
pub(crate) use status::{ClusterStatus, PodName};

use super::common::{DeletionPolicy, NAME};

const CODE: &str = r"^(?i)(rs-\d+-\d+|tamo-barg-\d+-\d+|lrc-\d+-\d+-\d+|cauchy-\d+-\d+-\d+|blaum-roth-\d+-\d+|liber8tion-\d+|rdp-\d+)$";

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
    /// The erasure code of new stripes, such as rs-6-3, tamo-barg-3-4, lrc-12-2-2 or liber8tion-4.
    #[schemars(regex(pattern = CODE))]
    pub(crate) code: String,
    /// How new stripes are dealt over the nodes.
    #[serde(default = "default_placement")]
    #[schemars(extend("enum" = reweave_placement::Placement::ALL))]
    pub(crate) placement: String,
    /// What a stripe must survive the loss of. `volume` runs an agent for each volume, for trials. It cannot change.
    #[serde(default)]
    #[x_kube(validation = Rule::new("self == oldSelf").message("the failure domain cannot change"))]
    pub(crate) failure_domain: Level,
    /// How many failure domains may be lost at once.
    #[serde(default = "default_tolerate")]
    #[schemars(range(min = 1, max = 64))]
    pub(crate) tolerate: u8,
    /// The most that one chunk of a new stripe holds.
    #[serde(default = "default_chunk_size")]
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
    /// Groups of nodes with other disks than those. A node is in the first that selects it, before spec.nodeSelector.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub(crate) pools: Vec<PoolSpec>,
    /// For each agent. Requests of 100m and 512Mi, if not given.
    pub(crate) resources: Option<ResourceRequirements>,
    /// For the agents' pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) pods: Option<PodOptions>,
    /// The agents' image. The operator's own, if not given.
    #[schemars(length(min = 1))]
    pub(crate) image: Option<String>,
    /// Leaves an upgraded cluster in its old format, so that the older images can be put back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) hold_format: Option<bool>,
    /// For the pods of agents and of the catalogue.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) image_pull_secrets: Vec<LocalObjectReference>,
    /// When and how the cluster mends itself.
    #[serde(default)]
    pub(crate) repair: Repair,
    /// Nodes that will be away. Their chunks are rebuilt only for stripes with no redundancy left, and their etcd stays.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) maintenance: Vec<Maintenance>,
    /// A Secret of yours with REWEAVE_ACCESS_KEY and REWEAVE_SECRET_KEY. The operator makes NAME-root, if not given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = NAME), length(max = 253))]
    pub(crate) root_secret: Option<String>,
    /// The S3 Service.
    #[serde(default)]
    pub(crate) s3: S3,
    /// The record of what is where: an etcd that the operator runs, or your PostgreSQL.
    #[serde(default)]
    #[x_kube(validation = Rule::new("self.members == oldSelf.members").message("the number of members cannot change"))]
    #[x_kube(validation = Rule::new("has(self.postgresSecret) || !has(oldSelf.postgresSecret)")
        .message("the catalogue can go back to etcd only by a backup and a restore"))]
    #[x_kube(validation = Rule::new("has(self.postgresSecret) || !has(self.postgresCaSecret)")
        .message("postgresCaSecret needs postgresSecret"))]
    #[x_kube(validation = Rule::new("!has(self.restoreFrom) || has(self.backup)")
        .message("restoreFrom needs backup.secret to reach the bucket"))]
    #[x_kube(validation = Rule::new("!has(self.restoreFrom) || !has(self.recover) || !self.recover")
        .message("set either restoreFrom or recover"))]
    pub(crate) catalog: Catalog,
    /// Other namespaces whose Buckets and AccessKeys may use this cluster. `*` allows all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) allowed_namespaces: Vec<String>,
    /// Raise it to replace the authority and the certificate of the agents and the catalogue, after a leak.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = i32::MAX))]
    pub(crate) authority_generation: Option<u32>,
    /// Whether disruption budgets hold back node drains that would be unsafe.
    #[serde(default = "default_manage_disruptions")]
    pub(crate) manage_disruptions: bool,
    /// With Destroy, deleting this resource also deletes its volume claims and root credentials, and so all data.
    #[serde(default)]
    pub(crate) deletion_policy: DeletionPolicy,
}

fn default_placement() -> String {
    "d3".into()
}

fn default_chunk_size() -> String {
    "64Mi".into()
}

fn default_tolerate() -> u8 {
    1
}

fn default_manage_disruptions() -> bool {
    true
}

impl StorageCluster {
    pub(crate) fn own_namespace(&self) -> &str {
        self.metadata.namespace.as_deref().unwrap_or_default()
    }

    /// The name of one of the objects that it is made of.
    pub(crate) fn child_name(&self, suffix: &str) -> String {
        format!("{}-{suffix}", self.name_any())
    }

    /// Until then a key with no resource may be one whose resource has yet to be restored.
    pub(crate) fn has_adopted_keys(&self) -> bool {
        self.status
            .as_ref()
            .is_some_and(|status| status.keys_adopted_by == self.uid())
    }

    pub(crate) fn root_secret_name(&self) -> String {
        self.spec.root_secret.clone().unwrap_or_else(|| self.child_name("root"))
    }

    /// `NAMESPACE/NAME`.
    pub(crate) fn full_name(&self) -> String {
        format!("{}/{}", self.own_namespace(), self.name_any())
    }

    pub(crate) fn allows(&self, namespace: &str) -> bool {
        let mut allowed = self.spec.allowed_namespaces.iter();
        namespace == self.own_namespace() || allowed.any(|name| name == namespace || name == "*")
    }

    /// Whether a resource in the namespace `user` with these fields names it, and may use it.
    pub(crate) fn is_named_by(&self, name: &str, namespace: &Option<String>, user: &str) -> bool {
        name == self.name_any() && namespace.as_deref().unwrap_or(user) == self.own_namespace() && self.allows(user)
    }

    pub(crate) fn endpoint(&self) -> String {
        let of_service = || self.s3_url(&self.service_host("s3"));
        self.spec.s3.endpoint.clone().unwrap_or_else(of_service)
    }

    /// The DNS name of one of its Services.
    pub(crate) fn service_host(&self, suffix: &str) -> String {
        format!("{}.{}.svc", self.child_name(suffix), self.own_namespace())
    }

    pub(crate) fn s3_url(&self, host: &str) -> String {
        let scheme = if self.spec.s3.tls_secret.is_some() {
            "https"
        } else {
            "http"
        };
        format!("{scheme}://{host}")
    }
}
