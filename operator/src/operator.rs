//! What the controllers share.

use std::sync::Arc;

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
    host::Hosts,
    images::Images,
    machines::Machines,
    problem::{Problem, Reason},
};

pub(crate) struct Operator {
    pub(crate) client: Client,
    pub(crate) events: Recorder,
    pub(crate) pod: PodName,
    pub(crate) images: Images,
    pub(crate) hosts: Hosts,
    pub(crate) machines: watch::Receiver<Arc<Machines>>,
    pub(crate) repairs: Store<RepairJob>,
    pub(crate) keys: Store<AccessKey>,
    pub(crate) buckets: Store<Bucket>,
    pub(crate) clusters: Store<StorageCluster>,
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
