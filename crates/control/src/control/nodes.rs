//! What the coordinator does about nodes and their disks.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use reweave_datapath::Members;
use reweave_types::VolumeId;

use super::Control;
use crate::{
    error::ControlError,
    manage::{DiskReport, Reach, reach},
};

impl Control {
    /// As of the loop's last look.
    pub fn members(&self) -> Arc<Members> {
        self.parts.monitor.health().members.clone()
    }

    /// For each group of nodes, whether every stripe could still be read if it stopped now.
    pub fn can_spare(&self, groups: &[Vec<String>]) -> Vec<bool> {
        self.parts.nodes.can_spare(groups)
    }

    /// The nodes whose chunks are missing from a stripe that has no redundancy left.
    pub fn urgently_missed(&self) -> BTreeSet<String> {
        self.parts.nodes.urgently_missed()
    }

    /// Has these nodes take no more chunks and give away those that they have, or with `false` take chunks again.
    pub async fn set_draining(&self, nodes: &[String], draining: bool) -> Result<(), ControlError> {
        self.parts.nodes.set_draining(nodes, draining).await
    }

    /// Says that a silent node's volumes will not come back, so that repair does not wait for them. If one does come
    /// back, it is used again.
    pub async fn give_up_on(&self, name: &str) -> Result<(), ControlError> {
        self.parts.nodes.give_up_on(name).await
    }

    /// Why a node that holds no chunk must stay for now, such as for the newest backup. If a scheduled backup would
    /// free it, one is made at once.
    pub async fn why_needed(&self, name: &str) -> Result<Option<String>, ControlError> {
        let need = self.parts.departures.need_of(name).await?;
        Ok(need.map(|need| need.to_string()))
    }

    /// Takes a drained node that has been stopped off the list. Its volumes are not touched.
    pub async fn remove_node(&self, name: &str) -> Result<(), ControlError> {
        self.parts.nodes.remove(name).await
    }

    /// From the next look on, automatic repair waits for each of these nodes for so long, and for no others. A stripe
    /// with no redundancy left does not wait. The next coordinator must be told again.
    pub fn set_maintenance(&self, nodes: BTreeMap<String, Duration>) {
        self.parts.monitor.set_maintenance(nodes);
    }

    /// As of the loop's last look. A node of the first release does not tell of its disks.
    pub async fn disks(&self) -> Result<Vec<DiskReport>, ControlError> {
        self.parts.disks.reports().await
    }

    /// Has these volumes, and no others, take no more chunks and give away those that they have. A node that starts
    /// without one of them is not waited for to bring it back.
    pub async fn set_retiring(&self, volumes: BTreeSet<VolumeId>) -> Result<(), ControlError> {
        self.parts.disks.set_retiring(volumes).await
    }

    pub(crate) async fn reach(&self) -> Reach {
        reach::survey(&self.parts.jobs.peers, &self.members()).await
    }
}
