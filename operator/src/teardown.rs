//! Lets the operator's own namespace go. Once that has taken the operator, nobody would remove its finalizers.
//!
//! Kubernetes deletes a namespace's pods before the rest, so a pod that is stopping still has its rights.

use std::time::Duration;

use anyhow::Result;
use k8s_openapi::api::core::v1::Namespace;
use kube::{Api, Client, api::ListParams};
use tokio::time::timeout;

use crate::{
    api::{Bucket, StorageCluster},
    bucket,
    change::{Change, is_conflict},
    cluster,
    scope::Watched,
};

/// Within a pod's grace period.
const TIME_LIMIT: Duration = Duration::from_secs(20);

/// Call it once the controllers have stopped, or they would put the finalizers back.
pub(crate) async fn release_if_doomed(client: &Client, namespace: &str) -> Result<()> {
    let work = async {
        let own = Api::<Namespace>::all(client.clone()).get(namespace).await?;
        if own.metadata.deletion_timestamp.is_some() {
            release::<StorageCluster>(client, namespace, cluster::FINALIZER).await?;
            release::<Bucket>(client, namespace, bucket::FINALIZER).await?;
        }
        Ok(())
    };
    timeout(TIME_LIMIT, work).await?
}

async fn release<K: Watched>(client: &Client, namespace: &str, finalizer: &str) -> Result<()> {
    let api = Api::<K>::namespaced(client.clone(), namespace);
    loop {
        let resources = api.list(&ListParams::default()).await?;
        let removal = |resource| Change::finalizer(resource, finalizer, false);
        let changes = Vec::from_iter(resources.iter().filter_map(removal));
        if changes.is_empty() {
            return Ok(());
        }
        for change in changes {
            match change.make(client, namespace).await {
                Err(error) if error.downcast_ref().is_some_and(is_conflict) => {}
                made => made?,
            }
        }
    }
}
