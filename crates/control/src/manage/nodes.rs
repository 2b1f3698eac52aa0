//! How nodes leave: for a while, by a drain, or for good.

use std::{collections::BTreeSet, sync::Arc};

use futures::TryStreamExt;
use reweave_catalog::{
    Batch, Span,
    records::{Cluster, Dead, Node, Volume},
};
use reweave_codes::ChunkSet;
use reweave_datapath::Members;
use reweave_placement::Placer;
use reweave_types::Size;

use crate::{Control, ControlError, NodeReport, health::Health};

impl Control {
    /// As of the loop's last look.
    pub fn members(&self) -> Arc<Members> {
        self.health().members.clone()
    }

    /// For each group of nodes, whether every stripe could still be read if it stopped now.
    pub fn can_spare(&self, groups: &[Vec<String>]) -> Vec<bool> {
        let (health, stripes) = (self.health(), self.stripes_in_use());
        let (members, mut group_of) = (&health.members, vec![None; health.members.topology.nodes().len()]);
        for (group, nodes) in groups.iter().enumerate() {
            nodes
                .iter()
                .filter_map(|name| members.topology.find(name))
                .for_each(|node| group_of[node.0] = Some(group));
        }
        let mut spare = vec![true; groups.len()];
        for stripe in stripes.iter().filter(|stripe| stripe.blocks > 0) {
            if self.findings.awaits_upgrade(&health, stripe) {
                continue;
            }
            let held: Vec<_> = stripe
                .chunks
                .iter()
                .map(|chunk| group_of[members.holder(chunk.volume)?.0])
                .collect();
            let missing = health.missing(stripe);
            for &group in held.iter().flatten() {
                let there: ChunkSet = (0..held.len()).filter(|&index| held[index] == Some(group)).collect();
                spare[group] &= stripe.code.survives(missing | there);
            }
        }
        spare
    }

    /// Has these nodes take no more chunks and give away those that they have, or with `false` take chunks again.
    pub async fn set_draining(&self, nodes: &[String], draining: bool) -> Result<(), ControlError> {
        let health = self.observe().await?;
        if let Some(unknown) = nodes.iter().find(|node| health.members.topology.find(node).is_none()) {
            return Err(ControlError::NotFound(format!("there is no node {unknown:?}")));
        }
        if draining {
            self.check_room(&health, nodes).map_err(|why| {
                ControlError::Invalid(format!("the cluster cannot do without {}: {why}", nodes.join(", ")))
            })?;
        }
        for name in nodes {
            while let Some(node) = self
                .catalog()
                .get::<Node>(name)
                .await?
                .filter(|node| node.draining != draining)
            {
                // A gateway opens a stripe only while the cluster's record is as it was when it read the nodes.
                let Some(cluster) = self.catalog().get::<Cluster>(&()).await? else {
                    break;
                };
                let batch = Batch::default().replace(&cluster, &cluster.record);
                self.ledger
                    .commit(batch.replace(
                        &node,
                        &Node {
                            draining,
                            ..node.record.clone()
                        },
                    ))
                    .await?;
            }
        }
        self.seal_for_drains().await
    }

    fn check_room(&self, health: &Health, leaving: &[String]) -> Result<(), String> {
        let (all, settings) = (health.members.placeable(), &health.members.cluster.settings);
        let staying = all.only(|node| !leaving.contains(&all.member(node).name));
        let placer = Placer::new(staying, settings.shape(), settings.placement).map_err(|error| error.to_string())?;
        let leaves = |node: &NodeReport| node.draining || leaving.contains(&node.name);
        let (going, rest): (Vec<_>, Vec<_>) = self.summarise(health).nodes.into_iter().partition(leaves);
        let [moving, kept] = [&going, &rest].map(|nodes| nodes.iter().map(|node| node.bytes).sum::<u64>());
        // Free space counts only where stripes can use it.
        let reach = placer.usable().bytes / settings.code.data_chunks() as u64 * settings.code.chunks() as u64;
        let free = rest.iter().fold(0, |sum, node| node.free_bytes.saturating_add(sum));
        match free.min(reach.saturating_sub(kept)) {
            room if room < moving => Err(format!(
                "{} must move, and {} would fit; add room",
                Size(moving),
                Size(room)
            )),
            _ => Ok(()),
        }
    }

    /// Ends the appends to draining nodes.
    pub(crate) async fn seal_for_drains(&self) -> Result<(), ControlError> {
        let members = self.observe().await?.members.clone();
        for stripe in self.ledger.all().iter().filter(|stripe| stripe.writer.is_some()) {
            if stripe
                .chunks
                .iter()
                .filter_map(|chunk| members.holder(chunk.volume))
                .any(|n| members.node(n).draining)
            {
                self.ledger.update(stripe.key, |_| Some(Batch::default())).await?;
            }
        }
        Ok(())
    }

    /// Says that a silent node's volumes will not come back, so that repair does not wait for them. If one does come
    /// back, it is used again.
    pub async fn give_up_on(&self, name: &str) -> Result<(), ControlError> {
        let volumes = self.catalog().all::<Volume>().await?;
        // Asked after reading the records, so that a node that rejoins meanwhile fails the commit.
        let health = self.observe().await?;
        for volume in volumes
            .iter()
            .filter(|volume| volume.node == name && !volume.gone && !health.is_up(volume.key))
        {
            self.ledger
                .commit(Batch::default().replace(
                    volume,
                    &Volume {
                        node: name.into(),
                        gone: true,
                    },
                ))
                .await?;
        }
        Ok(())
    }

    /// Takes a drained node that has been stopped off the list. Its volumes are not touched.
    pub async fn remove_node(&self, name: &str) -> Result<(), ControlError> {
        let refuse = |why: &str| Err(ControlError::Invalid(format!("node {name} {why}")));
        let node = self.catalog().get::<Node>(&name.into()).await?;
        let node = node.ok_or_else(|| ControlError::NotFound(format!("there is no node {name:?}")))?;
        self.seal_for_drains().await?;
        let health = self.observe().await?;
        self.ledger.check_complete()?;
        let volumes = health.members.volumes.iter().filter(|(_, volume)| volume.node == name);
        let volumes: BTreeSet<_> = volumes.map(|(&id, _)| id).collect();
        let stripes = self.ledger.all();
        let mut chunks = stripes
            .iter()
            .filter(|stripe| stripe.blocks > 0)
            .flat_map(|stripe| &stripe.chunks);
        if !node.draining || chunks.any(|chunk| volumes.contains(&chunk.volume)) {
            return refuse("has not been drained; drain it first");
        }
        if health
            .members
            .topology
            .find(name)
            .is_some_and(|node| health.answers[node.0].is_some())
        {
            return refuse("is running; stop it first");
        }
        for volume in &volumes {
            let mut dead = self.catalog().scan::<Dead>(Span::under::<Dead>(volume).narrow());
            while let Some(record) = dead.try_next().await? {
                self.ledger.commit(Batch::default().remove(&record)).await?;
            }
            self.ledger
                .commit(Batch::default().unchanged(&node).delete::<Volume>(volume))
                .await?;
        }
        match self.ledger.commit(Batch::default().remove(&node)).await? {
            Some(_) => self.observe().await.map(drop),
            None => refuse("has just started; stop it first"),
        }
    }
}
