//! Single disks, and how one leaves while its node stays.

use std::{collections::BTreeSet, sync::Arc};

use reweave_catalog::{
    Batch,
    records::{Disks, Retiring, VersionedCluster},
};
use reweave_datapath::VolumeStatus;
use reweave_types::{Size, VolumeId};
use serde::{Deserialize, Serialize};

use crate::{
    error::ControlError,
    job::seal_for_drains,
    reclaim::Departures,
    state::{Monitor, StripeCache},
    term::Term,
};

/// A retirement must leave one part in so many of each other disk free.
const KEPT_FREE: u64 = 20;

/// A directory of a node, with the volume that it last held.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct DiskReport {
    pub node: String,
    pub directory: String,
    pub volume: VolumeId,
    /// Its node answers, and does not serve it.
    pub has_failed: bool,
    pub is_retiring: bool,
    /// Why one that is retiring cannot go yet.
    pub need: Option<String>,
}

pub(crate) struct DiskKeeper {
    term: Term,
    stripes: Arc<StripeCache>,
    monitor: Arc<Monitor>,
    departures: Arc<Departures>,
}

impl DiskKeeper {
    pub(crate) fn new(
        term: &Term,
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
        departures: &Arc<Departures>,
    ) -> Self {
        Self {
            term: term.clone(),
            stripes: stripes.clone(),
            monitor: monitor.clone(),
            departures: departures.clone(),
        }
    }

    pub(crate) async fn reports(&self) -> Result<Vec<DiskReport>, ControlError> {
        let health = self.monitor.health();
        let members = &health.members;
        let mut reports = Vec::new();
        for found in self.term.catalog().all::<Disks>().await? {
            let Some(node) = members.topology.find(&found.key) else {
                continue;
            };
            for (directory, seen) in found.record.0 {
                let volume = seen.volume;
                // It has moved to another node, or has joined since the last look.
                if members.holder(volume) != Some(node) {
                    continue;
                }
                let is_retiring = members.is_retiring(volume);
                reports.push(DiskReport {
                    node: found.key.clone(),
                    directory,
                    volume,
                    has_failed: health.has_answered(node) && !health.is_up(volume),
                    is_retiring,
                    need: if is_retiring { self.need(volume).await? } else { None },
                });
            }
        }
        Ok(reports)
    }

    async fn need(&self, volume: VolumeId) -> Result<Option<String>, ControlError> {
        if let Err(error) = self.stripes.check_complete() {
            return Ok(Some(error.to_string()));
        }
        if self.stripes.known().totals().volumes.contains_key(&volume) {
            return Ok(Some("its chunks are moving to other disks".into()));
        }
        let need = self.departures.need("it", &[volume]).await?;
        Ok(need.map(|need| need.to_string()))
    }

    /// Refuses to retire more disks if what they hold would leave uploads no room on the others.
    async fn check_room(&self, retiring: &BTreeSet<VolumeId>) -> Result<(), ControlError> {
        let health = self.monitor.observe().await?;
        if retiring.iter().all(|&volume| health.members.is_retiring(volume)) {
            return Ok(());
        }
        let held = |volume| {
            self.stripes
                .known()
                .totals()
                .volumes
                .get(volume)
                .map(|holding| holding.bytes)
        };
        let moving_bytes: u64 = retiring.iter().filter_map(held).sum();
        let stays = |volume: &&VolumeStatus| !retiring.contains(&volume.id) && !health.is_draining(volume.id);
        let spare_bytes = |volume: &VolumeStatus| {
            volume
                .space
                .free_bytes
                .saturating_sub(volume.space.capacity_bytes / KEPT_FREE)
        };
        let room = health
            .working_volumes()
            .filter(stays)
            .map(spare_bytes)
            .fold(0, u64::saturating_add);
        if room < moving_bytes {
            return Err(ControlError::Invalid(format!(
                "those disks cannot retire: {} must move, and {} would fit; add room",
                Size(moving_bytes),
                Size(room)
            )));
        }
        Ok(())
    }

    pub(crate) async fn set_retiring(&self, volumes: BTreeSet<VolumeId>) -> Result<(), ControlError> {
        self.check_room(&volumes).await?;
        let retiring = Retiring(volumes);
        // A gateway opens a stripe only while the cluster's record is as it was when it read this one.
        while let Some(cluster) = self.term.catalog().get::<VersionedCluster>(&()).await? {
            let batch = Batch::default().replace(&cluster, &cluster.record).put(&(), &retiring);
            if self.term.commit(batch).await?.is_some() {
                break;
            }
        }
        seal_for_drains(&self.monitor, &self.stripes).await
    }
}
