//! Opens a node's volumes and records them in the catalogue.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use reweave_catalog::{
    Batch, Catalog, CatalogError, Found,
    records::{self, Node},
};
use reweave_datapath::{Members, PeerService, Peers};
use reweave_placement::Location;
use reweave_types::VolumeId;
use reweave_volume::{Disk, Identity, Volume, blocking};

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

/// What a node says of its disks.
struct Registration {
    attached: Vec<VolumeId>,
    capacity_bytes: u64,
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
    let mut volumes = open_volumes(&members, &peers, config).await?;
    let registration = Registration::of(&volumes).await;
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

/// If no disk can be used, the last one's error is returned. Every other error is logged.
async fn open_volumes(members: &Members, peers: &Peers, config: &NodeConfig) -> Result<Vec<Volume>> {
    let mut volumes = Vec::new();
    let mut last_error = None;
    for (label, disk) in &config.disks {
        let opened = open_volume(members, peers, &config.name, disk.clone(), &volumes).await;
        match opened.with_context(|| format!("cannot use {label}")) {
            Ok(volume) => volumes.push(volume),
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
    Ok(volumes)
}

async fn open_volume(
    members: &Members,
    peers: &Peers,
    name: &str,
    disk: Arc<dyn Disk>,
    opened: &[Volume],
) -> Result<Volume> {
    let reader = disk.clone();
    let identity = blocking(&*disk, move || Identity::read(&*reader)).await??;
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

impl Registration {
    async fn of(volumes: &[Volume]) -> Self {
        let mut capacity_bytes = 0u64;
        for volume in volumes {
            if let Ok(space) = volume.probe().await {
                capacity_bytes = capacity_bytes.saturating_add(space.capacity_bytes);
            }
        }
        Self {
            attached: volumes.iter().map(Volume::id).collect(),
            capacity_bytes,
        }
    }

    async fn commit(&self, catalog: &Catalog, config: &NodeConfig) -> Result<(), CatalogError> {
        loop {
            let batch = registration(catalog, config, &self.attached, self.capacity_bytes).await?;
            if catalog.commit(batch).await?.is_some() {
                return Ok(());
            }
        }
    }
}

/// The records of the node and its volumes, on condition that the node's has not changed.
async fn registration(
    catalog: &Catalog,
    config: &NodeConfig,
    attached: &[VolumeId],
    capacity_bytes: u64,
) -> Result<Batch, CatalogError> {
    let old = catalog.get::<Node>(&config.name).await?;
    let mut batch = Batch::default().expect::<Node>(&config.name, old.as_ref().map(|old| old.revision));

    let mut blank_disks = 0;
    for id in attached {
        if catalog.get::<records::Volume>(id).await?.is_none() {
            blank_disks += 1;
        }
        let record = records::Volume {
            node: config.name.clone(),
            gone: false,
        };
        batch = batch.put(id, &record);
    }

    let absent = match &old {
        Some(old) => absent_volumes(catalog, old, attached).await?,
        None => Vec::new(),
    };
    let mut volumes = attached.to_vec();
    // Only blank disks in their place show that volumes are gone. Otherwise they may be on their way to another node.
    if blank_disks >= absent.len() {
        for volume in &absent {
            let gone = records::Volume {
                gone: true,
                ..volume.record.clone()
            };
            batch = batch.replace(volume, &gone);
        }
    } else {
        volumes.extend(absent.iter().map(|volume| volume.key));
    }

    let location = old.as_ref().map_or(&config.location, |old| &old.location).clone();
    if location != config.location {
        tracing::warn!(
            "node {} stays where it joined, in {location:?}, and not in {:?}",
            config.name,
            config.location
        );
    }
    let node = Node {
        location,
        address: config.address.clone(),
        volumes,
        capacity_bytes,
        draining: old.is_some_and(|old| old.draining),
    };
    Ok(batch.put(&config.name, &node))
}

/// The volumes that the node had, that it does not have now, and that no other node has taken.
async fn absent_volumes(
    catalog: &Catalog,
    node: &Found<Node>,
    attached: &[VolumeId],
) -> Result<Vec<Found<records::Volume>>, CatalogError> {
    let mut absent = Vec::new();
    for id in node.volumes.iter().filter(|id| !attached.contains(id)) {
        if let Some(volume) = catalog.get::<records::Volume>(id).await?
            && volume.node == node.key
        {
            absent.push(volume);
        }
    }
    Ok(absent)
}
