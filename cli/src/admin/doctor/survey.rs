//! What Kubernetes has.

use std::{fmt::Debug, time::Duration};

use anyhow::{Context, Result};
use k8s_openapi::api::{
    coordination::v1::Lease,
    core::v1::{Node, PersistentVolume, PersistentVolumeClaim},
    storage::v1::StorageClass,
};
use kube::{Api, Client, Resource, api::ListParams};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::spec::Wanted;
use crate::admin::kubernetes::without_details;

const TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Survey {
    /// Such as v1.33.4.
    pub(super) version: String,
    pub(super) nodes: Vec<Node>,
    pub(super) classes: Vec<StorageClass>,
    pub(super) volumes: Vec<PersistentVolume>,
    /// Those of the installed cluster.
    pub(super) claims: Vec<PersistentVolumeClaim>,
    /// The nodes' heartbeats, or why they cannot be read.
    pub(super) leases: Result<Vec<Lease>>,
}

/// Selects the objects that a cluster is made of.
pub(super) fn of_cluster(name: &str) -> ListParams {
    ListParams::default().labels(&format!("reweave.io/cluster={name}"))
}

pub(super) async fn list<K>(api: Api<K>, which: &ListParams) -> Result<Vec<K>>
where
    K: Resource + Clone + Debug + DeserializeOwned,
{
    let listed = timeout(TIMEOUT, api.list(which))
        .await
        .context("Kubernetes does not answer")?;
    Ok(listed.map_err(without_details)?.items)
}

impl Survey {
    pub(super) async fn read(client: &Client, wanted: &Wanted) -> Result<Self> {
        let all = ListParams::default();
        let version = client.apiserver_version().await.map_err(without_details)?;
        let claims = match &wanted.namespace {
            Some(namespace) => list(Api::namespaced(client.clone(), namespace), &of_cluster(&wanted.name)).await?,
            None => Vec::new(),
        };
        Ok(Self {
            version: version.git_version,
            nodes: list(Api::all(client.clone()), &all).await?,
            classes: list(Api::all(client.clone()), &all).await?,
            volumes: list(Api::all(client.clone()), &all).await?,
            claims,
            leases: list(Api::namespaced(client.clone(), "kube-node-lease"), &all).await,
        })
    }
}
