//! Asks each node which program it runs. A record of that would outlive a downgrade.

use std::{collections::BTreeSet, sync::Arc};

use futures::future::join_all;
use reweave_catalog::{Catalog, Found, records::Node};
use reweave_datapath::{Peer, Peers, Program};
use reweave_types::VolumeId;

use crate::{
    error::ControlError,
    policy::SharedPolicy,
    state::{Health, Monitor, Presence, StripeCache},
};

pub(crate) struct Programs {
    catalog: Catalog,
    peers: Peers,
    policy: SharedPolicy,
    stripes: Arc<StripeCache>,
    monitor: Arc<Monitor>,
}

pub(super) struct Survey {
    /// As they were before they were asked.
    pub(super) nodes: Vec<Found<Node>>,
    /// A sentence for each node that stands in the way.
    pub(super) obstacles: Vec<String>,
}

impl Programs {
    pub(crate) fn new(
        catalog: &Catalog,
        peers: &Peers,
        policy: &SharedPolicy,
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            peers: peers.clone(),
            policy: policy.clone(),
            stripes: stripes.clone(),
            monitor: monitor.clone(),
        }
    }

    /// `flaw` says what is wrong with a program, if anything. A silent node is waited for until it has left for good.
    pub(super) async fn survey(&self, flaw: impl Fn(&Program) -> Option<&'static str>) -> Result<Survey, ControlError> {
        let nodes = self.catalog.all::<Node>().await?;
        let answers = join_all(nodes.iter().map(|node| self.ask(node))).await;

        let health = self.monitor.health();
        let in_use = self.volumes_in_use();
        let mut obstacles = Vec::new();
        for (node, answer) in nodes.iter().zip(answers) {
            let obstacle = match answer {
                Some(program) => flaw(&program),
                None if self.has_left(node, &health, &in_use) => None,
                None => Some("does not answer"),
            };
            obstacles.extend(obstacle.map(|why| format!("node {} {why}", node.key)));
        }
        Ok(Survey { nodes, obstacles })
    }

    async fn ask(&self, node: &Found<Node>) -> Option<Program> {
        let peer = Peer {
            name: node.key.clone(),
            address: node.address.clone(),
        };
        self.peers.program(&peer).await.ok()
    }

    fn volumes_in_use(&self) -> BTreeSet<VolumeId> {
        self.stripes.known().totals().volumes.keys().copied().collect()
    }

    /// Whether each of its volumes is gone, is on another node, or holds no chunk and has had its time to come back.
    fn has_left(&self, node: &Found<Node>, health: &Health, in_use: &BTreeSet<VolumeId>) -> bool {
        let patience = self.policy.get().repair_after;
        node.volumes.iter().all(|id| {
            let record = health.members.volumes.get(id);
            let has_moved = record.is_some_and(|volume| volume.node != node.key);
            match health.volumes.get(id) {
                _ if has_moved => true,
                Some(Presence::Gone) => true,
                Some(&Presence::Silent(since)) => !in_use.contains(id) && health.seen >= since + patience,
                Some(Presence::Up(_)) | None => false,
            }
        })
    }
}
