//! The fields of a StorageCluster that say what it needs from Kubernetes.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use k8s_openapi::api::core::v1::Node;
use kube::ResourceExt;
use reweave_placement::{FailureDomain, LabelKeys};
use reweave_types::Size;
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::{Value, json};

pub(super) type Labels = BTreeMap<String, String>;

pub(super) struct Wanted {
    pub(super) name: String,
    pub(super) spec: Spec,
    /// Once it has been looked for, only if it is installed.
    pub(super) namespace: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Spec {
    pub(super) code: String,
    pub(super) placement: Option<String>,
    #[serde(default)]
    pub(super) failure_domain: Level,
    pub(super) tolerate: Option<u8>,
    #[serde(default)]
    topology: Topology,
    #[serde(flatten)]
    pub(super) main_pool: Pool,
    #[serde(default)]
    pools: Vec<Pool>,
    #[serde(default)]
    pub(super) catalog: Catalog,
    pub(super) deletion_policy: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Level {
    #[default]
    Rack,
    Zone,
    Node,
    Volume,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Topology {
    zone_label: Option<String>,
    rack_label: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Pool {
    pub(super) node_selector: Labels,
    pub(super) storage: Storage,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Storage {
    pub(super) storage_class_name: String,
    #[serde(deserialize_with = "size")]
    pub(super) size: Size,
    #[serde(default = "one")]
    pub(super) volumes_per_node: usize,
    #[serde(default)]
    pub(super) ephemeral: bool,
}

#[derive(Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Catalog {
    pub(super) members: usize,
    #[serde(deserialize_with = "size")]
    pub(super) size: Size,
    pub(super) storage_class_name: Option<String>,
    pub(super) node_selector: Option<Labels>,
    pub(super) postgres_secret: Option<String>,
}

impl Default for Catalog {
    fn default() -> Self {
        Self {
            members: 3,
            size: Size(20 << 30),
            storage_class_name: None,
            node_selector: None,
            postgres_secret: None,
        }
    }
}

fn one() -> usize {
    1
}

fn size<'de, D: Deserializer<'de>>(input: D) -> Result<Size, D::Error> {
    String::deserialize(input)?.parse().map_err(D::Error::custom)
}

impl Wanted {
    pub(super) fn from_resource(mut resource: Value) -> Result<Self> {
        let spec = resource
            .get_mut("spec")
            .context("the StorageCluster has no spec")?
            .take();
        Ok(Self {
            name: resource["metadata"]["name"].as_str().unwrap_or_default().into(),
            spec: serde_json::from_value(spec).context("cannot read the StorageCluster's spec")?,
            namespace: resource["metadata"]["namespace"].as_str().map(String::from),
        })
    }

    /// Any other resources may be beside it.
    pub(super) fn from_manifests(documents: Vec<Value>) -> Result<Self> {
        let unlisted = |document: Value| document["items"].as_array().cloned().unwrap_or_else(|| vec![document]);
        let resources = documents.into_iter().flat_map(unlisted);
        let mut clusters = resources.filter(|resource| resource["kind"] == "StorageCluster");
        match (clusters.next(), clusters.next()) {
            (Some(cluster), None) => Self::from_resource(cluster),
            (None, _) => bail!("it holds no StorageCluster"),
            _ => bail!("it holds several StorageClusters; give one at a time"),
        }
    }

    /// The README's.
    pub(super) fn usual() -> Result<Self> {
        let storage = json!({ "storageClassName": "local", "size": "100Gi" });
        let spec = json!({ "code": "rs-6-3", "nodeSelector": { "reweave.io/storage": "true" }, "storage": storage });
        Self::from_resource(json!({ "metadata": { "name": "main" }, "spec": spec }))
    }
}

pub(super) fn selects(selector: &Labels, node: &Node) -> bool {
    selector
        .iter()
        .all(|(key, value)| node.labels().get(key) == Some(value))
}

impl Spec {
    pub(super) fn pools(&self) -> impl Iterator<Item = &Pool> {
        self.pools.iter().chain([&self.main_pool])
    }

    pub(super) fn pool_of(&self, node: &Node) -> Option<&Pool> {
        self.pools().find(|pool| selects(&pool.node_selector, node))
    }

    pub(super) fn level(&self) -> FailureDomain {
        match self.failure_domain {
            Level::Rack => FailureDomain::Rack,
            Level::Zone => FailureDomain::Zone,
            Level::Node | Level::Volume => FailureDomain::Node,
        }
    }

    pub(super) fn label_keys(&self) -> LabelKeys {
        LabelKeys {
            zone: self.topology.zone_label.clone(),
            rack: self.topology.rack_label.clone(),
        }
    }

    /// `None` with PostgreSQL.
    pub(super) fn catalog_class(&self) -> Option<&String> {
        let own = self.catalog.storage_class_name.as_ref();
        let class = own.unwrap_or(&self.main_pool.storage.storage_class_name);
        self.catalog.postgres_secret.is_none().then_some(class)
    }
}
