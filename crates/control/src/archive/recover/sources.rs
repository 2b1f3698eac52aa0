//! The volumes that a recovery reads, on this machine or behind waiting agents. It changes none of them.

use std::{collections::BTreeMap, sync::Arc};

use futures::future::join_all;
use reweave_catalog::{Catalog, records::Waiting};
use reweave_datapath::{Fault, Peer, Peers};
use reweave_types::{ClusterId, VolumeId};
use reweave_volume::{ArchiveDir, ArchiveFile, Disk, Identity, blocking};

use super::super::name::FileName;
use crate::error::ControlError;

pub(super) struct Source {
    pub(super) identity: Identity,
    /// What to call it in a message.
    pub(super) label: String,
    pub(super) names: Vec<FileName>,
    access: Access,
}

enum Access {
    Local(ArchiveDir),
    Remote(Peers, Peer),
}

impl Source {
    fn new(identity: Identity, label: String, files: Vec<ArchiveFile>, access: Access) -> Self {
        Self {
            identity,
            label,
            names: files.iter().filter_map(|file| file.name.parse().ok()).collect(),
            access,
        }
    }

    pub(super) async fn read(&self, name: FileName) -> Result<Vec<u8>, Unread> {
        let name = name.to_string();
        match &self.access {
            Access::Local(dir) => dir.read(&name).await.map_err(|_| Unread::Damaged),
            Access::Remote(peers, peer) => {
                match peers.read_archive(peer, self.identity.volume, name, |_| async {}).await {
                    Ok(bytes) => Ok(bytes),
                    Err(Fault::Storage { .. }) => Err(Unread::Damaged),
                    Err(_) => Err(Unread::Silent),
                }
            }
        }
    }
}

pub(super) enum Unread {
    Damaged,
    Silent,
}

#[derive(Default)]
pub(super) struct Sources {
    pub(super) volumes: Vec<Source>,
    pub(super) skipped: Vec<String>,
}

impl Sources {
    pub(super) async fn of_disks(disks: Vec<(String, Arc<dyn Disk>)>) -> Self {
        let mut sources = Self::default();
        for (label, disk) in disks {
            match open_disk(&label, disk).await {
                Ok(source) => sources.volumes.extend(source),
                Err(why) => sources.skipped.push(format!("{label}: {why}")),
            }
        }
        sources
    }

    pub(super) async fn of_agents(catalog: &Catalog, peers: &Peers) -> Result<Self, ControlError> {
        let waiting = catalog.all::<Waiting>().await?;
        let agents = waiting.into_iter().map(|agent| Peer {
            name: agent.key,
            address: agent.record.address,
        });
        let mut sources = Self::default();
        for found in join_all(agents.map(|peer| ask_agent(peers, peer))).await {
            sources.volumes.extend(found.volumes);
            sources.skipped.extend(found.skipped);
        }
        Ok(sources)
    }

    /// Of the clusters that have an archive here, keeps the one with the most volumes.
    pub(super) fn choose_cluster(&mut self) -> Result<ClusterId, ControlError> {
        let mut counts = BTreeMap::<ClusterId, usize>::new();
        for source in self.volumes.iter().filter(|source| !source.names.is_empty()) {
            let cluster = source.identity.cluster;
            let of_cluster = self.volumes.iter().filter(|other| other.identity.cluster == cluster);
            counts.entry(cluster).or_insert_with(|| of_cluster.count());
        }
        let most = counts.values().max().copied();
        counts.retain(|_, &mut count| Some(count) == most);

        let cluster = match counts.into_keys().collect::<Vec<_>>()[..] {
            [] => return Err(self.no_archive()),
            [cluster] => cluster,
            [one, other, ..] => {
                let why = format!("as many volumes belong to cluster {one} as to cluster {other}; take one's away");
                return Err(ControlError::Invalid(why));
            }
        };
        for source in self.volumes.extract_if(.., |source| source.identity.cluster != cluster) {
            let other = source.identity.cluster;
            self.skipped
                .push(format!("{}: it belongs to cluster {other}", source.label));
        }
        Ok(cluster)
    }

    fn no_archive(&self) -> ControlError {
        let mut why = match self.volumes.len() {
            0 => "no volume was found".to_owned(),
            count => format!("none of the {count} volumes that were found has an archive"),
        };
        if let Some(first) = self.skipped.first() {
            why += &format!(" (skipped {first})");
        }
        ControlError::NotFound(format!(
            "{why}; attach the cluster's other volumes, or restore a backup"
        ))
    }
}

/// `None` for a blank disk.
async fn open_disk(label: &str, disk: Arc<dyn Disk>) -> Result<Option<Source>, Box<dyn std::error::Error>> {
    let owned = disk.clone();
    let Some(dir) = blocking(&*disk, move || ArchiveDir::open(owned)).await?? else {
        return Ok(None);
    };
    let files = dir.list(String::new(), usize::MAX).await?;
    Ok(Some(Source::new(
        dir.identity(),
        label.into(),
        files,
        Access::Local(dir),
    )))
}

async fn ask_agent(peers: &Peers, peer: Peer) -> Sources {
    let mut sources = Sources::default();
    let volumes: Vec<VolumeId> = match peers.status(&peer).await {
        Ok(status) => status.volumes.iter().map(|volume| volume.id).collect(),
        Err(fault) => {
            sources.skipped.push(fault.to_string());
            return sources;
        }
    };
    for volume in volumes {
        let label = format!("volume {volume} of node {}", peer.name);
        match peers.list_archive(&peer, volume).await {
            Ok(listing) => {
                let cluster = listing.cluster;
                let access = Access::Remote(peers.clone(), peer.clone());
                let source = Source::new(Identity { cluster, volume }, label, listing.files, access);
                sources.volumes.push(source);
            }
            Err(fault) => sources.skipped.push(format!("{label}: {fault}")),
        }
    }
    sources
}
