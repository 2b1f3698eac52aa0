//! Groups of nodes with the same disks.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{ResourceRequirements, Toleration};
use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::StorageClusterSpec;
use crate::api::common::{LABEL, SIZE};

#[derive(Clone, Debug, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Storage {
    /// A class of local volumes that waits for the first consumer. It cannot change.
    #[schemars(length(min = 1, max = 253))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("the storage class cannot change"))]
    pub(crate) storage_class_name: String,
    /// What each claim asks for, and the most that is stored in one that is not a file system of its own.
    #[schemars(regex(pattern = SIZE))]
    pub(crate) size: String,
    /// Lowering it retires each node's last disks.
    #[serde(default = "default_volumes_per_node")]
    #[schemars(range(min = 1, max = 48))]
    pub(crate) volumes_per_node: u8,
    /// The disks die with their node, so a cordoned node is emptied before its agent may go.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) ephemeral: bool,
}

fn default_volumes_per_node() -> u8 {
    1
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct PoolSpec {
    /// Tells it from the others.
    #[schemars(regex(pattern = LABEL), length(max = 63))]
    pub(crate) name: String,
    /// Nodes with all these labels are in it, unless they are in an earlier one.
    #[schemars(extend("minProperties" = 1))]
    pub(crate) node_selector: BTreeMap<String, String>,
    /// Each of its nodes' volumes.
    pub(crate) storage: Storage,
    /// For each of its agents. spec.resources, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) resources: Option<ResourceRequirements>,
    /// For its agents, besides spec.tolerations.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) tolerations: Vec<Toleration>,
}

/// One of `spec.pools`, or the one that the spec's own fields make, which has no name.
#[derive(Clone, Copy)]
pub(crate) struct Pool<'a> {
    pub(crate) name: &'a str,
    pub(crate) node_selector: &'a BTreeMap<String, String>,
    pub(crate) storage: &'a Storage,
    pub(crate) resources: Option<&'a ResourceRequirements>,
    pub(crate) tolerations: &'a [Toleration],
}

impl StorageClusterSpec {
    pub(crate) fn main_pool(&self) -> Pool<'_> {
        Pool {
            name: "",
            node_selector: &self.node_selector,
            storage: &self.storage,
            resources: self.resources.as_ref(),
            tolerations: &[],
        }
    }

    /// A node is in the first that selects it.
    pub(crate) fn all_pools(&self) -> impl Iterator<Item = Pool<'_>> {
        let named = self.pools.iter().map(|pool| Pool {
            name: &pool.name,
            node_selector: &pool.node_selector,
            storage: &pool.storage,
            resources: pool.resources.as_ref().or(self.resources.as_ref()),
            tolerations: &pool.tolerations,
        });
        named.chain([self.main_pool()])
    }
}
