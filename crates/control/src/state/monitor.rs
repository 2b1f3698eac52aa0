//! Keeps the coordinator's view current, by polling the catalogue and the nodes.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use parking_lot::RwLock;
use reweave_catalog::Catalog;
use reweave_datapath::{Members, Peers};
use tokio::{sync::Mutex, time::Instant};

use super::{
    health::Health,
    hold::read_hold,
    slowness::{Answer, Culprit, Sign, Slowness},
    stripes::StripeCache,
};
use crate::error::ControlError;

pub(crate) struct Monitor {
    catalog: Catalog,
    peers: Peers,
    stripes: Arc<StripeCache>,
    health: RwLock<Arc<Health>>,
    /// It is held during a look.
    slowness: Mutex<Slowness>,
    /// When each node's ends.
    maintenance: RwLock<BTreeMap<String, Instant>>,
}

impl Monitor {
    pub(crate) fn new(catalog: &Catalog, peers: &Peers, stripes: &Arc<StripeCache>, health: Health) -> Self {
        Self {
            catalog: catalog.clone(),
            peers: peers.clone(),
            stripes: stripes.clone(),
            health: RwLock::new(Arc::new(health)),
            slowness: Mutex::default(),
            maintenance: RwLock::default(),
        }
    }

    pub(crate) fn set_maintenance(&self, nodes: BTreeMap<String, Duration>) {
        let now = Instant::now();
        let ends = nodes
            .into_iter()
            .filter_map(|(node, left)| Some((node, now.checked_add(left)?)));
        *self.maintenance.write() = ends.collect();
    }

    fn in_maintenance(&self, now: Instant) -> BTreeSet<String> {
        let ends = self.maintenance.read();
        ends.iter()
            .filter(|&(_, &end)| now < end)
            .map(|(node, _)| node.clone())
            .collect()
    }

    /// As of the last look.
    pub(crate) fn health(&self) -> Arc<Health> {
        self.health.read().clone()
    }

    /// Asks every node how it is, and catches up with the catalogue. Callers that wait together share one look.
    pub(crate) async fn observe(&self) -> Result<Arc<Health>, ControlError> {
        let asked = Instant::now();
        let mut slowness = self.slowness.lock().await;
        let before = self.health();
        if before.seen > asked {
            return Ok(before);
        }

        let began = Instant::now();
        // Stripes first: a stripe's volumes joined before it was made, so the members then cover all of them.
        self.stripes.refresh().await?;
        let members = Arc::new(Members::load(&self.catalog).await?);
        let hold = read_hold(&self.catalog).await?;

        let ask = |node| self.peers.checkup(members.peer(node));
        let checkups = join_all(members.topology.nodes().map(ask)).await;
        let answer = |checkup| Answer::new(checkup, &members);
        let answers = Vec::from_iter(checkups.iter().map(|checkup| checkup.as_ref().ok().map(answer)));
        let slow = slowness.look(&members.topology, &answers, began);
        log_changes(&before.slow, &slow);

        let statuses = checkups.into_iter().map(|checkup| Some(checkup.ok()?.status)).collect();
        let mut health = before.next(members, statuses, began);
        health.hold = hold;
        health.slow = slow;
        health.in_maintenance = self.in_maintenance(began);
        let health = Arc::new(health);
        self.stripes.known().set_health(&health);
        *self.health.write() = health.clone();
        Ok(health)
    }
}

fn log_changes(before: &BTreeMap<Culprit, Sign>, now: &BTreeMap<Culprit, Sign>) {
    for (culprit, sign) in now.iter().filter(|(culprit, _)| !before.contains_key(culprit)) {
        tracing::warn!("{culprit} is slow: it {sign}");
    }
    for culprit in before.keys().filter(|culprit| !now.contains_key(culprit)) {
        tracing::info!("{culprit} no longer counts as slow");
    }
}
