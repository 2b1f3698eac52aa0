//! What the controllers share.

use std::sync::Arc;

use k8s_openapi::api::core::v1::PersistentVolume;
use kube::{
    Client,
    runtime::{
        events::Recorder,
        reflector::{ObjectRef, Store},
    },
};
use reweave_control::Control;
use tokio::sync::watch;

use crate::{
    api::{AccessKey, Bucket, PodName, RepairJob, StorageCluster},
    defaults::Defaults,
    host::Hosts,
    machines::Machines,
    problem::{Problem, Reason},
    scope::{Cache, Scope},
};

pub(crate) struct Operator {
    pub(crate) client: Client,
    pub(crate) events: Recorder,
    pub(crate) pod: PodName,
    pub(crate) scope: Scope,
    pub(crate) defaults: Defaults,
    pub(crate) hosts: Hosts,
    pub(crate) machines: watch::Receiver<Arc<Machines>>,
    pub(crate) repairs: Cache<RepairJob>,
    pub(crate) keys: Cache<AccessKey>,
    pub(crate) buckets: Cache<Bucket>,
    pub(crate) clusters: Cache<StorageCluster>,
    pub(crate) volumes: Store<PersistentVolume>,
    /// Has the clusters reconciled at once.
    pub(crate) nudges: watch::Sender<()>,
}

/// A cluster whose control loop runs.
#[derive(Clone)]
pub(crate) struct RunningCluster {
    pub(crate) cluster: Arc<StorageCluster>,
    pub(crate) control: Control,
}

impl Operator {
    /// The cluster that a resource in the namespace `user` names.
    pub(crate) fn running_cluster(&self, namespace: &str, name: &str, user: &str) -> Result<RunningCluster, Problem> {
        if !self.scope.contains(namespace) {
            let message =
                format!("the operator does not serve namespace {namespace}; add it to the chart's namespaces");
            return Err(Problem::new(Reason::NamespaceNotAllowed, message));
        }
        let Some(cluster) = self.clusters.get(&ObjectRef::new(name).within(namespace)) else {
            let message =
                format!("there is no StorageCluster {name} in namespace {namespace}; apply one, or correct the name");
            return Err(Problem::new(Reason::ClusterMissing, message));
        };
        if !cluster.allows(user) {
            let message = format!("add {user} to spec.allowedNamespaces of StorageCluster {name}");
            return Err(Problem::new(Reason::NamespaceNotAllowed, message));
        }
        let Some(control) = self.hosts.get(&cluster).and_then(|host| host.control()) else {
            let message = format!("waiting for the catalogue of StorageCluster {name}");
            return Err(Problem::new(Reason::ClusterUnavailable, message));
        };
        Ok(RunningCluster { cluster, control })
    }
}
