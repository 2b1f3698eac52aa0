//! How nodes leave: for a while, by a drain, or for good.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::TryStreamExt;
use itertools::Itertools;
use reweave_catalog::{
    Batch, Found, Span,
    records::{Dead, Disks, Node, VersionedCluster, Volume},
};
use reweave_codes::ChunkSet;
use reweave_types::{Size, VolumeId};
use tokio::time::{Instant, sleep};

use super::reporter::Reporter;
use crate::{
    error::ControlError,
    integrity::Losses,
    job::seal_for_drains,
    reclaim::Departures,
    state::{Findings, Health, Kind, Monitor, StripeCache, is_exposed},
    term::Term,
};

/// How long a removal waits for a backup or for the archive, before it is refused.
const PATIENCE: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Nodes {
    term: Term,
    stripes: Arc<StripeCache>,
    monitor: Arc<Monitor>,
    findings: Arc<Findings>,
    losses: Arc<Losses>,
    departures: Arc<Departures>,
    reporter: Arc<Reporter>,
}

impl Nodes {
    pub(crate) fn new(
        term: &Term,
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
        findings: &Arc<Findings>,
        losses: &Arc<Losses>,
        departures: &Arc<Departures>,
        reporter: &Arc<Reporter>,
    ) -> Self {
        Self {
            term: term.clone(),
            stripes: stripes.clone(),
            monitor: monitor.clone(),
            findings: findings.clone(),
            losses: losses.clone(),
            departures: departures.clone(),
            reporter: reporter.clone(),
        }
    }

    pub(crate) fn urgently_missed(&self) -> BTreeSet<String> {
        let health = self.monitor.health();
        let mut nodes = BTreeSet::new();
        for stripe in self.losses.worth_repairing(Kind::Lacking) {
            let missing = health.missing(&stripe);
            if is_exposed(&stripe, missing) {
                let volumes = missing.iter().map(|index| stripe.chunks[index].volume);
                nodes.extend(volumes.filter_map(|volume| health.members.holder(volume)));
            }
        }
        let topology = &health.members.topology;
        nodes.into_iter().map(|node| topology.name(node).into()).collect()
    }

    pub(crate) fn can_spare(&self, groups: &[Vec<String>]) -> Vec<bool> {
        let health = self.monitor.health();
        let members = &health.members;

        let mut group_of_node = vec![None; members.topology.nodes().len()];
        for (group, names) in groups.iter().enumerate() {
            for node in names.iter().filter_map(|name| members.topology.find(name)) {
                group_of_node[node.0] = Some(group);
            }
        }
        let group_of = |volume| group_of_node[members.holder(volume)?.0];

        // A stripe that is whole and well placed can spare any failure domain.
        let is_in_one_domain = |names: &Vec<String>| {
            let nodes = names.iter().filter_map(|name| members.topology.find(name));
            nodes.map(|node| members.topology.domain_of(node)).all_equal()
        };
        let stripes = if groups.iter().all(is_in_one_domain) {
            [Kind::Lacking, Kind::Misplaced]
                .map(|kind| self.losses.worth_repairing(kind))
                .concat()
        } else {
            self.losses.stripes_worth_repairing()
        };

        let mut can_spare = vec![true; groups.len()];
        for stripe in stripes.iter().filter(|stripe| stripe.blocks > 0) {
            if self.findings.awaits_upgrade(&health, stripe) {
                continue;
            }
            let holders: Vec<_> = stripe.chunks.iter().map(|chunk| group_of(chunk.volume)).collect();
            let missing = health.missing(stripe);
            for &group in holders.iter().flatten() {
                let held: ChunkSet = (0..holders.len()).filter(|&at| holders[at] == Some(group)).collect();
                can_spare[group] &= stripe.code.survives(missing | held);
            }
        }
        can_spare
    }

    pub(crate) async fn set_draining(&self, nodes: &[String], draining: bool) -> Result<(), ControlError> {
        let health = self.monitor.observe().await?;
        if let Some(unknown) = nodes.iter().find(|node| health.members.topology.find(node).is_none()) {
            return Err(ControlError::NotFound(format!("there is no node {unknown:?}")));
        }
        if draining && let Err(why) = self.check_room(&health, nodes) {
            let nodes = nodes.join(", ");
            return Err(ControlError::Invalid(format!(
                "the cluster cannot do without {nodes}: {why}"
            )));
        }
        for name in nodes {
            self.record_draining(name, draining).await?;
        }
        seal_for_drains(&self.monitor, &self.stripes).await
    }

    async fn record_draining(&self, name: &String, draining: bool) -> Result<(), ControlError> {
        let catalog = self.term.catalog();
        while let Some(node) = catalog.get::<Node>(name).await?
            && node.draining != draining
        {
            // A gateway opens a stripe only while the cluster's record is as it was when it read the nodes.
            let Some(cluster) = catalog.get::<VersionedCluster>(&()).await? else {
                break;
            };
            let changed = Node {
                draining,
                ..node.record.clone()
            };
            let batch = Batch::default().replace(&cluster, &cluster.record);
            self.term.commit(batch.replace(&node, &changed)).await?;
        }
        Ok(())
    }

    /// Whether the other nodes can take the chunks of those `leaving`, and of those that drain already.
    fn check_room(&self, health: &Health, leaving: &[String]) -> Result<(), String> {
        let settings = &health.members.cluster.settings;
        let all = health.members.placeable();
        let staying = all.only(|node| !leaving.contains(&all.member(node).name));
        let placer = settings.placer(staying).map_err(|error| error.to_string())?;

        let mut moving_bytes = 0;
        let mut kept_bytes = 0;
        let mut free_bytes = 0;
        for node in self.reporter.status(health).nodes {
            if node.draining || leaving.contains(&node.name) {
                moving_bytes += node.bytes;
            } else {
                kept_bytes += node.bytes;
                free_bytes = node.free_bytes.saturating_add(free_bytes);
            }
        }

        // Free space counts only where stripes can use it.
        let usable_bytes =
            placer.most_usable_bytes() / settings.code.data_chunks() as u64 * settings.code.chunks() as u64;
        let room = free_bytes.min(usable_bytes.saturating_sub(kept_bytes));
        if room < moving_bytes {
            return Err(format!(
                "{} must move, and {} would fit; add room",
                Size(moving_bytes),
                Size(room)
            ));
        }
        Ok(())
    }

    pub(crate) async fn give_up_on(&self, name: &str) -> Result<(), ControlError> {
        let volumes = self.term.catalog().all::<Volume>().await?;
        // Asked after reading the records, so that a node that rejoins meanwhile fails the commit.
        let health = self.monitor.observe().await?;
        for volume in &volumes {
            if volume.node == name && !volume.gone && !health.is_up(volume.key) {
                let gone = Volume {
                    node: name.into(),
                    gone: true,
                };
                self.term.commit(Batch::default().replace(volume, &gone)).await?;
            }
        }
        Ok(())
    }

    pub(crate) async fn remove(&self, name: &str) -> Result<(), ControlError> {
        let refuse = |why: &str| Err(ControlError::Invalid(format!("node {name} {why}")));
        let catalog = self.term.catalog();
        let Some(node) = catalog.get::<Node>(&name.into()).await? else {
            return Err(ControlError::NotFound(format!("there is no node {name:?}")));
        };
        self.drained_volumes(&node).await?;
        self.check_unneeded(name).await?;
        // That may have taken a while.
        let volumes = self.drained_volumes(&node).await?;
        let health = self.monitor.health();
        let member = health.members.topology.find(name);
        if member.is_some_and(|node| health.has_answered(node)) {
            return refuse("is running; stop it first");
        }

        for volume in &volumes {
            let mut dead = catalog.scan::<Dead>(Span::under::<Dead>(volume).narrow());
            while let Some(record) = dead.try_next().await? {
                self.term.commit(Batch::default().remove(&record)).await?;
            }
            let removal = Batch::default().unchanged(&node).delete::<Volume>(volume);
            self.term.commit(removal).await?;
        }
        let removal = Batch::default().remove(&node).delete::<Disks>(&node.key);
        match self.term.commit(removal).await? {
            Some(_) => self.monitor.observe().await.map(drop),
            None => refuse("has just started; stop it first"),
        }
    }

    /// Looks at the nodes afresh, and refuses a node that is not drained.
    async fn drained_volumes(&self, node: &Found<Node>) -> Result<BTreeSet<VolumeId>, ControlError> {
        seal_for_drains(&self.monitor, &self.stripes).await?;
        let health = self.monitor.observe().await?;
        self.stripes.check_complete()?;

        let name = &node.key;
        let volumes = health.members.volumes.iter().filter(|(_, volume)| volume.node == *name);
        let volumes = volumes.map(|(&id, _)| id).collect();
        if !node.draining || self.has_chunks_on(&volumes) {
            return Err(ControlError::Invalid(format!(
                "node {name} has not been drained; drain it first"
            )));
        }
        Ok(volumes)
    }

    async fn check_unneeded(&self, name: &str) -> Result<(), ControlError> {
        let deadline = Instant::now() + PATIENCE;
        while let Some(need) = self.departures.need_of(name).await? {
            if !need.is_passing || Instant::now() >= deadline {
                return Err(ControlError::Invalid(need.to_string()));
            }
            sleep(PAUSE).await;
        }
        Ok(())
    }

    fn has_chunks_on(&self, volumes: &BTreeSet<VolumeId>) -> bool {
        let known = self.stripes.known();
        known.totals().volumes.keys().any(|volume| volumes.contains(volume))
    }
}
