//! Whether a node must wait before it joins, and what it does meanwhile.

use std::{collections::BTreeMap, sync::Arc};

use futures::future::join_all;
use reweave_catalog::{
    Batch, Catalog, CatalogError, Found, Span,
    records::{Cluster, DiskContent, Node, Waiting},
};
use reweave_datapath::{Peer, Peers};
use reweave_types::ClusterId;
use reweave_volume::{Disk, Identity, OpenError, Volume, blocking, is_etcd_folder, is_volume_folder};

use crate::join::NodeConfig;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    ForCluster,
    /// Of the cluster that this node's volumes belong to.
    ForRecovery(ClusterId),
    /// For the recovery that this other node waits for. Joining would put the catalogue to use, and so prevent it.
    With(String),
}

impl std::fmt::Display for Wait {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::ForCluster => write!(out, "the catalogue holds no cluster yet; start the coordinator"),
            Self::ForRecovery(cluster) => write!(
                out,
                "this node's volumes belong to cluster {cluster}, which the catalogue does not hold. If that is the \
                 right catalogue, start the other agents and run `reweave catalog recover --catalog URL --tls-dir \
                 DIR`; on Kubernetes, set spec.catalog.recover to true"
            ),
            Self::With(node) => write!(
                out,
                "node {node} has volumes of a cluster that the catalogue does not hold; recover that cluster, or stop \
                 that node to start a new one"
            ),
        }
    }
}

/// What a node's disks hold.
#[derive(Default)]
pub(crate) struct Survey {
    /// That of each volume.
    pub(crate) clusters: Vec<ClusterId>,
    pub(crate) contents: BTreeMap<String, DiskContent>,
}

impl Survey {
    pub(crate) async fn of(disks: &[(String, Arc<dyn Disk>)]) -> Self {
        let mut survey = Self::default();
        for (label, disk) in disks {
            let owned = disk.clone();
            let look = move || (Identity::read(&*owned), owned.list(""));
            let content = match blocking(&**disk, look).await {
                Ok((Ok(Some(identity)), _)) => {
                    survey.clusters.push(identity.cluster);
                    DiskContent::Volume
                }
                Ok((Ok(None), Ok(names))) if names.iter().any(|name| is_etcd_folder(name)) => DiskContent::Etcd,
                Ok((Ok(None), Ok(_))) => DiskContent::Nothing,
                Ok((Err(OpenError::NotAVolume), Ok(names))) if !names.iter().any(|name| is_volume_folder(name)) => {
                    DiskContent::Other
                }
                _ => DiskContent::Unreadable,
            };
            survey.contents.insert(label.clone(), content);
        }
        survey
    }
}

/// Opens the disks that hold a volume, whatever its cluster. Joining reports those that cannot be used.
pub(crate) async fn open_existing(config: &NodeConfig) -> Vec<Volume> {
    let mut volumes = Vec::new();
    for (_, disk) in &config.disks {
        let owned = disk.clone();
        let open = move || {
            let identity = Identity::read(&*owned).ok()??;
            Volume::open(owned, identity.cluster).ok()
        };
        volumes.extend(blocking(&**disk, open).await.ok().flatten());
    }
    volumes
}

/// `None` if the node may try to join. `clusters` are those of its volumes. A node that `was_member` waits for its
/// cluster even beside another that is in use, where one that has just started is refused.
pub(crate) async fn reason(
    catalog: &Catalog,
    peers: &Peers,
    name: &str,
    clusters: &[ClusterId],
    was_member: bool,
) -> Result<Option<Wait>, CatalogError> {
    let for_recovery = clusters.first().copied().map(Wait::ForRecovery);
    let Some(cluster) = catalog.get::<Cluster>(&()).await? else {
        return Ok(for_recovery.or(Some(Wait::ForCluster)));
    };
    if clusters.contains(&cluster.id) {
        return Ok(None);
    }
    let is_in_use = !catalog.page::<Node>(&Span::all::<Node>().narrow(), 1).await?.is_empty();
    if is_in_use && !was_member {
        return Ok(None);
    }
    if for_recovery.is_some() {
        return Ok(for_recovery);
    }
    Ok(other_with_volumes(catalog, peers, name).await?.map(Wait::With))
}

/// A record alone may have been left by a node that is gone.
async fn other_with_volumes(catalog: &Catalog, peers: &Peers, name: &str) -> Result<Option<String>, CatalogError> {
    let mut others = catalog.all::<Waiting>().await?;
    others.retain(|other| other.key != name && other.volumes > 0);
    let ask = |other: Found<Waiting>| async move {
        let peer = Peer {
            name: other.key,
            address: other.record.address,
        };
        let status = peers.status(&peer).await.ok()?;
        (!status.volumes.is_empty()).then_some(peer.name)
    };
    Ok(join_all(others.into_iter().map(ask)).await.into_iter().flatten().next())
}

/// A blank node says so too, which is how the operator tells a new cluster from a lost one.
pub(crate) async fn announce(catalog: &Catalog, name: &String, record: &Waiting) -> Result<(), CatalogError> {
    let stored = catalog.get::<Waiting>(name).await?;
    if stored.is_none_or(|stored| stored.record != *record) {
        catalog.commit(Batch::default().put(name, record)).await?;
    }
    Ok(())
}

pub(crate) async fn withdraw(catalog: &Catalog, name: &String) -> Result<(), CatalogError> {
    if catalog.get::<Waiting>(name).await?.is_some() {
        catalog.commit(Batch::default().delete::<Waiting>(name)).await?;
    }
    Ok(())
}
