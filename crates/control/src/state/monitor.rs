//! Keeps the coordinator's view current, by polling the catalogue and the nodes.

use std::sync::Arc;

use futures::future::join_all;
use parking_lot::RwLock;
use reweave_catalog::Catalog;
use reweave_datapath::{Members, Peers};
use tokio::{sync::Mutex, time::Instant};

use super::{health::Health, hold::read_hold, stripes::StripeCache};
use crate::error::ControlError;

pub(crate) struct Monitor {
    catalog: Catalog,
    peers: Peers,
    stripes: Arc<StripeCache>,
    health: RwLock<Arc<Health>>,
    turn: Mutex<()>,
}

impl Monitor {
    pub(crate) fn new(catalog: &Catalog, peers: &Peers, stripes: &Arc<StripeCache>, health: Health) -> Self {
        Self {
            catalog: catalog.clone(),
            peers: peers.clone(),
            stripes: stripes.clone(),
            health: RwLock::new(Arc::new(health)),
            turn: Mutex::default(),
        }
    }

    /// As of the last look.
    pub(crate) fn health(&self) -> Arc<Health> {
        self.health.read().clone()
    }

    /// Asks every node how it is, and catches up with the catalogue. Callers that wait together share one look.
    pub(crate) async fn observe(&self) -> Result<Arc<Health>, ControlError> {
        let asked = Instant::now();
        let _turn = self.turn.lock().await;
        let before = self.health();
        if before.seen > asked {
            return Ok(before);
        }

        let began = Instant::now();
        // Stripes first: a stripe's volumes joined before it was made, so the members then cover all of them.
        self.stripes.refresh().await?;
        let members = Arc::new(Members::load(&self.catalog).await?);
        let hold = read_hold(&self.catalog).await?;

        let ask = |node| self.peers.status(members.peer(node));
        let answers = join_all(members.topology.nodes().map(ask)).await;
        let answers = answers.into_iter().map(Result::ok).collect();

        let mut health = before.next(members, answers, began);
        health.hold = hold;
        let health = Arc::new(health);
        self.stripes.known().set_health(&health);
        *self.health.write() = health.clone();
        Ok(health)
    }
}
