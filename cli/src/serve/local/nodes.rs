//! The nodes of a local cluster: a task and a folder for each.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::{Result, bail};
use reweave_agent::{NodeConfig, join};
use reweave_catalog::Catalog;
use reweave_datapath::{Members, Peers};
use reweave_placement::{Member, Topology};
use reweave_volume::{Disk, Identity, LocalDisk, OpenError};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

#[derive(Clone)]
pub(crate) struct Nodes {
    dir: PathBuf,
    catalog: Catalog,
    peers: Peers,
    /// Each node's task. Dropping one is a power cut.
    running: Arc<Mutex<BTreeMap<String, AbortOnDropHandle<()>>>>,
}

/// All that it takes to start one node, and to start it again.
struct Node {
    member: Member,
    dir: PathBuf,
    catalog: Catalog,
    peers: Peers,
}

impl Nodes {
    pub(super) fn new(dir: PathBuf, catalog: Catalog, peers: Peers) -> Self {
        Self {
            dir,
            catalog,
            peers,
            running: Arc::default(),
        }
    }

    /// A node that cannot start is reported, and stays down.
    pub(super) async fn start_all(&self, topology: &Topology, known: Option<&Members>, replace_disks: bool) {
        let mut members: Vec<&Member> = topology.nodes().map(|node| topology.member(node)).collect();
        if let Some(known) = known {
            // Nodes that still have their own volume go first, so that it is the copy of one that gets refused.
            members.sort_by_cached_key(|member| !self.has_own_volume(known, &member.name));
        }
        for member in members {
            if let Err(error) = self.start(member, replace_disks).await {
                tracing::error!("node {} stays down: {error:#}", member.name);
            }
        }
    }

    fn has_own_volume(&self, known: &Members, name: &str) -> bool {
        let Some(identity) = read_identity(&self.dir.join(name)) else {
            return false;
        };
        known
            .volumes
            .get(&identity.volume)
            .is_some_and(|volume| volume.node == name)
    }

    async fn start(&self, member: &Member, replace_disk: bool) -> Result<()> {
        let node = Node {
            member: member.clone(),
            dir: self.dir.join(&member.name),
            catalog: self.catalog.clone(),
            peers: self.peers.clone(),
        };
        let mut serving = node.boot().await?;
        let task = tokio::spawn(async move {
            loop {
                tokio::select! {
                    () = serving => {}
                    () = vanished(&node.dir), if replace_disk => {}
                }
                serving = match node.boot().await {
                    Ok(serving) => serving,
                    Err(error) => {
                        tracing::error!("cannot replace {}: {error:#}", node.dir.display());
                        return;
                    }
                };
            }
        });

        if let Ok(mut running) = self.running.lock() {
            running.insert(member.name.clone(), AbortOnDropHandle::new(task));
        }
        Ok(())
    }

    /// Stops the node and deletes its disk.
    pub(crate) fn destroy(&self, name: &str) -> Result<()> {
        if let Ok(mut running) = self.running.lock() {
            running.remove(name);
        }
        Ok(fs::remove_dir_all(self.dir.join(name))?)
    }
}

impl Node {
    /// Joins the cluster, and returns the future that serves other nodes.
    async fn boot(&self) -> Result<impl Future<Output = ()> + use<>> {
        fs::create_dir_all(&self.dir)?;
        File::open(self.dir.join(".."))?.sync_all()?;

        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let disk: Arc<dyn Disk> = Arc::new(LocalDisk::lock(&self.dir)?);
        let config = NodeConfig {
            name: self.member.name.clone(),
            location: self.member.location.clone(),
            address: listener.local_addr()?.to_string(),
            disks: vec![(self.dir.display().to_string(), disk)],
        };
        let service = join(&self.catalog, self.peers.clone(), &config).await?;
        Ok(service.serve(listener))
    }
}

/// Any volume in the folder of a new cluster's nodes belongs to another cluster.
pub(super) fn ensure_no_volumes(dir: &Path) -> Result<()> {
    let Ok(entries) = fs::read_dir(dir) else {
        return Ok(());
    };
    for entry in entries.flatten() {
        let folder = entry.path();
        if let Some(identity) = read_identity(&folder) {
            bail!(
                "cannot use {}: {}",
                folder.display(),
                OpenError::Foreign(identity.cluster)
            );
        }
    }
    Ok(())
}

fn read_identity(dir: &Path) -> Option<Identity> {
    let disk = LocalDisk::lock(dir).ok()?;
    Identity::read(&disk).ok()?
}

/// Two looks in a row, so that a folder that is only being renamed is not replaced.
async fn vanished(dir: &Path) {
    let mut misses = 0;
    while misses < 2 {
        tokio::time::sleep(Duration::from_millis(500)).await;
        misses = if dir.exists() { 0 } else { misses + 1 };
    }
}
