//! Opens a node's volumes and records them in the catalogue.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use reweave_catalog::{
    Catalog, CatalogError,
    records::{Disks, SeenDisk},
};
use reweave_datapath::{Members, PeerService, Peers};
use reweave_placement::Location;
use reweave_types::VolumeId;
use reweave_volume::{Disk, Identity, Volume, blocking};

use crate::registration::{Registration, last_seen};

/// So that a node and all its volumes, old and new, fit one batch.
const MAX_VOLUMES: usize = 48;

pub struct NodeConfig {
    pub name: String,
    pub location: Location,
    /// Where other nodes reach its peer service.
    pub address: String,
    /// Each disk, and what to call it in a message.
    pub disks: Vec<(String, Arc<dyn Disk>)>,
}

pub(crate) struct Joined {
    pub(crate) service: PeerService,
    pub(crate) unrecorded: Option<Unrecorded>,
}

/// A new address or new volumes that the catalogue is too full to take. The node can serve clients all the same, and
/// must, since only their deletes make room.
pub(crate) struct Unrecorded {
    registration: Registration,
    service: PeerService,
    /// No stripe may name a volume that the catalogue does not know to be here, so these are not served yet.
    volumes: Vec<Volume>,
}

impl Unrecorded {
    pub(crate) async fn record(&mut self, catalog: &Catalog, config: &NodeConfig) -> Result<(), CatalogError> {
        self.registration.commit(catalog, config).await?;
        for volume in self.volumes.drain(..) {
            self.service.attach(volume);
        }
        Ok(())
    }
}

/// A disk that cannot be used is left untouched and reported. It is an error only if no disk can be used.
pub async fn join(catalog: &Catalog, peers: Peers, config: &NodeConfig) -> Result<PeerService> {
    let joined = join_even_if_full(catalog, peers, config).await?;
    match joined.unrecorded {
        Some(_) => Err(CatalogError::full("it cannot record the node's new address or volumes").into()),
        None => Ok(joined.service),
    }
}

pub(crate) async fn join_even_if_full(catalog: &Catalog, peers: Peers, config: &NodeConfig) -> Result<Joined> {
    let members = Members::load(catalog).await?;
    check_config(&members, &peers, config).await?;
    let before = last_seen(catalog, &config.name).await?;
    let Opened { mut volumes, seen } = open_volumes(&members, &peers, config, &before).await?;
    let registration = Registration::of(&volumes, seen).await;
    let service = PeerService::new(&config.name, peers).with_catalog(catalog.clone());

    let mut unrecorded = None;
    if let Err(error) = registration.commit(catalog, config).await {
        let Some(node) = members.topology.find(&config.name).filter(|_| error.is_full()) else {
            return Err(error.into());
        };
        let is_recorded = |id: VolumeId| members.holder(id) == Some(node) && !members.volumes[&id].gone;
        let new: Vec<Volume> = volumes.extract_if(.., |volume| !is_recorded(volume.id())).collect();
        if members.node(node).address != config.address || !new.is_empty() {
            unrecorded = Some(Unrecorded {
                registration,
                service: service.clone(),
                volumes: new,
            });
        }
    }

    for volume in volumes {
        service.attach(volume);
    }
    Ok(Joined { service, unrecorded })
}

async fn check_config(members: &Members, peers: &Peers, config: &NodeConfig) -> Result<()> {
    let known = members.topology.find(&config.name);
    let level = members.cluster.settings.failure_domain;
    ensure!(
        config.disks.len() <= MAX_VOLUMES,
        "a node may have at most {MAX_VOLUMES} volumes"
    );
    ensure!(
        config.location.names(level) || known.is_some(),
        "this cluster's failure domain is the {level}; say which one this node is in with --{level}"
    );

    let namesake = known.map(|node| members.peer(node));
    if let Some(namesake) = namesake
        && namesake.address != config.address
    {
        let is_running = peers.status(namesake).await.is_ok();
        ensure!(
            !is_running,
            "node {} is running at {}; stop it, or give this one another name",
            namesake.name,
            namesake.address
        );
    }
    Ok(())
}

struct Opened {
    volumes: Vec<Volume>,
    /// By their directories.
    seen: BTreeMap<String, SeenDisk>,
}

/// If no disk can be used, the last one's error is returned. Every other error is logged.
async fn open_volumes(members: &Members, peers: &Peers, config: &NodeConfig, before: &Disks) -> Result<Opened> {
    let mut volumes = Vec::new();
    let mut seen = BTreeMap::new();
    let mut last_error = None;
    for (label, disk) in &config.disks {
        let is_file_system = disk.is_file_system();
        let lacks_disk = !is_file_system && before.0.get(label).is_some_and(|seen| seen.is_file_system);
        let opened = open_volume(members, peers, &config.name, disk.clone(), lacks_disk, &volumes).await;
        match opened.with_context(|| format!("cannot use {label}")) {
            Ok(opened) => {
                let volume = opened.id();
                seen.insert(label.clone(), SeenDisk { volume, is_file_system });
                volumes.push(opened);
            }
            Err(error) => {
                if let Some(earlier) = last_error.replace(error) {
                    tracing::error!("{earlier:#}");
                }
            }
        }
    }

    if let Some(error) = last_error {
        if volumes.is_empty() {
            return Err(error);
        }
        tracing::error!("{error:#}");
    }
    Ok(Opened { volumes, seen })
}

/// `lacks_disk` says that a file system was mounted there, and is not now.
async fn open_volume(
    members: &Members,
    peers: &Peers,
    name: &str,
    disk: Arc<dyn Disk>,
    lacks_disk: bool,
    opened: &[Volume],
) -> Result<Volume> {
    let reader = disk.clone();
    let identity = blocking(&*disk, move || Identity::read(&*reader)).await??;
    ensure!(
        identity.is_some() || !lacks_disk,
        "a disk was mounted there, and now it is an empty directory of another file system; mount that disk or a new one"
    );
    if let Some(Identity { volume: id, .. }) = identity {
        let elsewhere = other_node_serving(members, peers, name, id).await;
        if elsewhere.is_some() || opened.iter().any(|volume| volume.id() == id) {
            let holder = elsewhere.unwrap_or(name);
            bail!("it is a clone of volume {id}, which node {holder} is serving; empty it to use it as a new volume");
        }
    }

    let cluster = members.cluster.id;
    let owned = disk.clone();
    Ok(blocking(&*disk, move || Volume::open(owned, cluster)).await??)
}

/// A volume that was last seen on another node has moved, unless that node still has it.
async fn other_node_serving<'a>(members: &'a Members, peers: &Peers, name: &str, id: VolumeId) -> Option<&'a str> {
    let holder = members.peer(members.holder(id)?);
    if holder.name == name {
        return None;
    }
    let status = peers.status(holder).await.ok()?;
    let still_has_it = status.volumes.iter().any(|volume| volume.id == id);
    still_has_it.then_some(&holder.name)
}
