//! The records of a node and its volumes, as it writes them each time that it joins.

use std::collections::BTreeMap;

use reweave_catalog::{
    Batch, Catalog, CatalogError, Found,
    records::{self, Disks, Node, Retiring, SeenDisk},
};
use reweave_types::VolumeId;
use reweave_volume::Volume;

use crate::join::NodeConfig;

/// What a node says of its disks.
pub(crate) struct Registration {
    attached: Vec<VolumeId>,
    capacity_bytes: u64,
    /// By their directories.
    seen: BTreeMap<String, SeenDisk>,
}

impl Registration {
    pub(crate) async fn of(volumes: &[Volume], seen: BTreeMap<String, SeenDisk>) -> Self {
        let mut capacity_bytes = 0u64;
        for volume in volumes {
            if let Ok(space) = volume.probe().await {
                capacity_bytes = capacity_bytes.saturating_add(space.capacity_bytes);
            }
        }
        Self {
            attached: volumes.iter().map(Volume::id).collect(),
            capacity_bytes,
            seen,
        }
    }

    pub(crate) async fn commit(&self, catalog: &Catalog, config: &NodeConfig) -> Result<(), CatalogError> {
        loop {
            let batch = batch(catalog, config, self).await?;
            if catalog.commit(batch).await?.is_some() {
                return Ok(());
            }
        }
    }
}

/// The records of the node and its volumes, on condition that the node's has not changed.
async fn batch(catalog: &Catalog, config: &NodeConfig, registration: &Registration) -> Result<Batch, CatalogError> {
    let attached = &registration.attached;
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
    let retiring = catalog.get::<Retiring>(&()).await?;
    let is_retired = |id| retiring.as_ref().is_some_and(|retiring| retiring.record.0.contains(id));
    let awaited = absent.iter().filter(|volume| !is_retired(&volume.key)).count();
    let mut volumes = attached.clone();
    for volume in &absent {
        // Only blank disks in their place show that volumes are gone. Otherwise they may be on their way to another node.
        if blank_disks >= awaited || is_retired(&volume.key) {
            let gone = records::Volume {
                gone: true,
                ..volume.record.clone()
            };
            batch = batch.replace(volume, &gone);
        } else {
            volumes.push(volume.key);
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
    let node = Node {
        location,
        address: config.address.clone(),
        volumes,
        capacity_bytes: registration.capacity_bytes,
        draining: old.is_some_and(|old| old.draining),
    };

    // What a directory held is remembered for as long as its disk may come back.
    let Disks(mut disks) = last_seen(catalog, &config.name).await?;
    let is_given = |dir: &String| config.disks.iter().any(|(label, _)| label == dir);
    disks
        .retain(|dir, seen| is_given(dir) || (node.volumes.contains(&seen.volume) && !attached.contains(&seen.volume)));
    disks.extend(registration.seen.clone());
    Ok(batch.put(&config.name, &node).put(&config.name, &Disks(disks)))
}

pub(crate) async fn last_seen(catalog: &Catalog, node: &String) -> Result<Disks, CatalogError> {
    let found = catalog.get::<Disks>(node).await?;
    Ok(found.map(|found| found.record).unwrap_or_default())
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
