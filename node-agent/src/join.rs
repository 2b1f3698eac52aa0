//! Opens a node's volumes and records them in the catalogue.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use reweave_catalog::{
    Batch, Catalog,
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

/// A disk that cannot be used is left untouched and reported. It is an error only if no disk can be used.
pub async fn join(catalog: &Catalog, peers: Peers, config: &NodeConfig) -> Result<PeerService> {
    let members = Members::load(catalog).await?;
    let level = members.cluster.settings.failure_domain;
    ensure!(
        config.disks.len() <= MAX_VOLUMES,
        "a node may have at most {MAX_VOLUMES} volumes"
    );
    ensure!(
        config.location.names(level) || members.topology.find(&config.name).is_some(),
        "this cluster's failure domain is the {level}; say which one this node is in with --{level}"
    );
    if let Some(namesake) = members
        .topology
        .find(&config.name)
        .map(|node| members.peer(node))
        .filter(|peer| peer.address != config.address)
    {
        let working = peers.status(namesake).await.is_ok();
        ensure!(
            !working,
            "node {} is running at {}; stop it, or give this one another name",
            namesake.name,
            namesake.address
        );
    }
    let (mut volumes, mut refusal) = (Vec::<Volume>::new(), None);
    for (label, disk) in &config.disks {
        match open(&members, &peers, &config.name, disk.clone(), &volumes)
            .await
            .with_context(|| format!("cannot use {label}"))
        {
            Ok(volume) => volumes.push(volume),
            Err(error) => refusal
                .replace(error)
                .into_iter()
                .for_each(|earlier| tracing::error!("{earlier:#}")),
        }
    }
    match refusal {
        Some(error) if volumes.is_empty() => return Err(error),
        Some(error) => tracing::error!("{error:#}"),
        None => {}
    }
    let attached: Vec<VolumeId> = volumes.iter().map(Volume::id).collect();
    let mut capacity_bytes = 0u64;
    for volume in &volumes {
        capacity_bytes = capacity_bytes.saturating_add(volume.probe().await.map_or(0, |space| space.capacity_bytes));
    }
    while catalog
        .commit(registration(catalog, config, &attached, capacity_bytes).await?)
        .await?
        .is_none()
    {}
    let service = PeerService::new(&config.name, peers);
    volumes.into_iter().for_each(|volume| service.attach(volume));
    Ok(service)
}

async fn open(members: &Members, peers: &Peers, name: &str, disk: Arc<dyn Disk>, opened: &[Volume]) -> Result<Volume> {
    let peek = disk.clone();
    if let Some(Identity { volume: id, .. }) = blocking(&*disk, move || Identity::read(&*peek)).await?? {
        // A volume that was last seen on another node has moved, unless that node still has it.
        let other = members
            .holder(id)
            .map(|node| members.peer(node))
            .filter(|peer| peer.name != name);
        let elsewhere = match other {
            Some(peer) => peers
                .status(peer)
                .await
                .is_ok_and(|status| status.volumes.iter().any(|volume| volume.id == id)),
            None => false,
        };
        if elsewhere || opened.iter().any(|volume| volume.id() == id) {
            let holder = other.filter(|_| elsewhere).map_or(name, |peer| &peer.name);
            bail!("it is a clone of volume {id}, which node {holder} is serving; empty it to use it as a new volume");
        }
    }
    let cluster = members.cluster.id;
    Ok(blocking(&*disk.clone(), move || Volume::open(disk, cluster)).await??)
}

async fn registration(
    catalog: &Catalog,
    config: &NodeConfig,
    attached: &[VolumeId],
    capacity_bytes: u64,
) -> Result<Batch> {
    let old = catalog.get::<Node>(&config.name).await?;
    let mut batch = Batch::default().expect::<Node>(&config.name, old.as_ref().map(|old| old.revision));
    let (mut blank, mut absent) = (0, Vec::new());
    for id in attached {
        blank += usize::from(catalog.get::<records::Volume>(id).await?.is_none());
        batch = batch.put(
            id,
            &records::Volume {
                node: config.name.clone(),
                gone: false,
            },
        );
    }
    for id in old
        .iter()
        .flat_map(|old| &old.volumes)
        .filter(|id| !attached.contains(id))
    {
        absent.extend(
            catalog
                .get::<records::Volume>(id)
                .await?
                .filter(|volume| volume.node == config.name),
        );
    }
    // Only blank disks in their place show that volumes are gone. Otherwise they may be on their way to another node.
    if blank >= absent.len() {
        for volume in absent.drain(..) {
            batch = batch.replace(
                &volume,
                &records::Volume {
                    gone: true,
                    ..volume.record.clone()
                },
            );
        }
    }
    let location = old.as_ref().map_or(&config.location, |old| &old.location).clone();
    if location != config.location {
        tracing::warn!(
            "node {} stays where it joined, in {location:?}, and not in {:?}",
            config.name,
            config.location
        );
    }
    let volumes = attached
        .iter()
        .copied()
        .chain(absent.iter().map(|volume| volume.key))
        .collect();
    let draining = old.is_some_and(|old| old.draining);
    Ok(batch.put(
        &config.name,
        &Node {
            location,
            address: config.address.clone(),
            volumes,
            capacity_bytes,
            draining,
        },
    ))
}
