//! Works out the status from what the coordinator knows. Nothing here does I/O.

use std::{collections::BTreeMap, sync::Arc};

use itertools::Itertools;
use reweave_datapath::Members;
use reweave_placement::{FailureDomain, NodeId};
use reweave_types::Size;
use reweave_volume::Purpose;

use super::{
    format::FormatRaiser,
    sealing::Sealer,
    status::{ClusterHealth, NodeReport, NodeState, Overview, Slow, Status, StripeCounts},
};
use crate::{
    archive::Archive,
    backup::Backups,
    failures::{Failures, Stalled, Task},
    integrity::Losses,
    job::Queue,
    reclaim::{LeftoverFinder, LiveBytes},
    state::{CachedStripe, Findings, Fullness, Health, Kind, Monitor, Presence, StripeCache, Totals, chunk_bytes},
};

pub(crate) struct Reporter {
    stripes: Arc<StripeCache>,
    monitor: Arc<Monitor>,
    fullness: Arc<Fullness>,
    findings: Arc<Findings>,
    losses: Arc<Losses>,
    live_bytes: Arc<LiveBytes>,
    leftovers: Arc<LeftoverFinder>,
    backups: Arc<Backups>,
    queue: Arc<Queue>,
    format: Arc<FormatRaiser>,
    sealer: Arc<Sealer>,
    archive: Arc<Archive>,
    failures: Arc<Failures>,
}

impl Reporter {
    #[expect(clippy::too_many_arguments, reason = "it reports on every part")]
    pub(crate) fn new(
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
        fullness: &Arc<Fullness>,
        findings: &Arc<Findings>,
        losses: &Arc<Losses>,
        live_bytes: &Arc<LiveBytes>,
        leftovers: &Arc<LeftoverFinder>,
        backups: &Arc<Backups>,
        queue: &Arc<Queue>,
        format: &Arc<FormatRaiser>,
        sealer: &Arc<Sealer>,
        archive: &Arc<Archive>,
        failures: &Arc<Failures>,
    ) -> Self {
        Self {
            stripes: stripes.clone(),
            monitor: monitor.clone(),
            fullness: fullness.clone(),
            findings: findings.clone(),
            losses: losses.clone(),
            live_bytes: live_bytes.clone(),
            leftovers: leftovers.clone(),
            backups: backups.clone(),
            queue: queue.clone(),
            format: format.clone(),
            sealer: sealer.clone(),
            archive: archive.clone(),
            failures: failures.clone(),
        }
    }

    pub(crate) fn overview(&self, status: Status) -> Overview {
        let mut stalled = self.failures.summary();
        let unreadable = self.stripes.unreadable();
        if let Some(which) = unreadable.first() {
            stalled.push(Stalled {
                task: Task::WatchNodes.to_string(),
                items: unreadable.len() as u64,
                cause: format!("{which}: the record cannot be read"),
                seconds: 0,
            });
        }
        let members = self.monitor.health().members.clone();
        Overview {
            status,
            stalled,
            archive: Some(self.archive.status()),
            hold: self.monitor.health().hold.clone(),
            format: self.format.status(),
            keys: self.sealer.status(),
            backup: self.backups.status(),
            leftovers: self.leftovers.total(),
            survives: Some(members.cluster.settings.survival(&members.topology)),
            catalog_move: None,
            slow: self.slow(),
        }
    }

    pub(crate) fn slow(&self) -> Vec<Slow> {
        let health = self.monitor.health();
        let slow = health.slow.iter().map(|(culprit, sign)| Slow {
            node: culprit.node.clone(),
            volume: culprit.volume.map(|volume| volume.to_string()),
            cause: format!("{culprit} {sign}"),
        });
        slow.collect()
    }

    pub(crate) fn status(&self, health: &Health) -> Status {
        let members = &health.members;
        let mut nodes: Vec<_> = members.topology.nodes().map(|node| node_report(health, node)).collect();
        let totals = self.totals();
        count_chunks(health, &totals, &mut nodes);
        let unknown = self.stripes.unreadable().len() as u64;
        let mut stripes = StripeCounts {
            total: totals.stripes + unknown,
            unreadable: unknown,
            misplaced: self.losses.worth_repairing(Kind::Misplaced).len() as u64,
            ..StripeCounts::default()
        };
        let mut pending_bytes = 0;
        for stripe in self.troubled_stripes() {
            let missing = health.missing(&stripe);
            if self.losses.has_lost_objects(health, &stripe) {
                stripes.unreadable += 1;
            } else if !missing.is_empty() || self.findings.is_reported(&stripe) {
                stripes.degraded += 1;
            }
            pending_bytes += chunk_bytes(&stripe) * missing.len() as u64;
            for holder in missing
                .iter()
                .filter_map(|index| members.holder(stripe.chunks[index].volume))
            {
                nodes[holder.0].missing_chunks += 1;
            }
        }

        let unwritable = self.fullness.refusal().or_else(|| unwritable(health));
        let capacity = capacity(members);
        let cluster_health = if stripes.unreadable > 0 || unwritable.is_some() {
            ClusterHealth::Unavailable
        } else if stripes.degraded > 0 || stripes.misplaced > 0 {
            ClusterHealth::Degraded
        } else {
            ClusterHealth::Healthy
        };
        let kernels = health.answers.iter().flatten().map(|answer| &answer.kernel);
        Status {
            health: cluster_health,
            kernel: kernels.sorted().dedup().join(", "),
            code: members.cluster.settings.code.to_string(),
            failure_domain: members.topology.level().to_string(),
            nodes,
            stripes,
            usable_bytes: capacity.usable_bytes,
            capacity_limit: capacity.limit,
            reclaimable_bytes: self.live_bytes.reclaimable_bytes(),
            pending_bytes,
            unwritable,
            jobs: self.queue.unfinished(),
        }
    }

    /// Without the stripes that are written off.
    fn totals(&self) -> Totals {
        let written_off = self.losses.written_off();
        let known = self.stripes.known();
        let mut totals = known.totals().clone();
        for stripe in written_off.into_iter().filter_map(|id| known.get(id)) {
            totals.remove(&stripe);
        }
        totals
    }

    /// Those that lack a chunk, or have one that a reader has reported.
    fn troubled_stripes(&self) -> impl Iterator<Item = CachedStripe> + use<> {
        let written_off = self.losses.written_off();
        let reported = self.findings.reported().into_iter();
        let reported = reported.filter_map(|chunk| self.stripes.naming(chunk));
        let mut reported: BTreeMap<_, _> = reported.map(|stripe| (stripe.key, stripe)).collect();
        reported.retain(|id, stripe| stripe.blocks > 0 && !written_off.contains(id));

        let mut lacking = self.losses.worth_repairing(Kind::Lacking);
        lacking.retain(|stripe| !reported.contains_key(&stripe.key));
        lacking.into_iter().chain(reported.into_values())
    }
}

/// With none of its chunks counted yet.
fn node_report(health: &Health, node: NodeId) -> NodeReport {
    let topology = &health.members.topology;
    let record = health.members.node(node);
    let state = if !health.has_answered(node) {
        NodeState::Down
    } else if record.volumes.iter().all(|&volume| health.is_up(volume)) {
        NodeState::Up
    } else {
        NodeState::Failing
    };
    let spaces = || health.volumes_of(node).map(|volume| volume.space);
    NodeReport {
        name: topology.name(node).into(),
        rack: topology.domain(topology.domain_of(node)).name.clone(),
        state,
        draining: record.draining,
        chunks: 0,
        bytes: 0,
        missing_chunks: 0,
        capacity_bytes: spaces().map(|space| space.capacity_bytes).fold(0, u64::saturating_add),
        free_bytes: spaces().map(|space| space.free_bytes).fold(0, u64::saturating_add),
    }
}

/// Adds each volume's chunks to its node's report.
fn count_chunks(health: &Health, totals: &Totals, nodes: &mut [NodeReport]) {
    for (&volume, holding) in &totals.volumes {
        if let Some(holder) = health.members.holder(volume)
            && health.volumes.get(&volume) != Some(&Presence::Gone)
        {
            nodes[holder.0].chunks += holding.chunks;
            nodes[holder.0].bytes += holding.bytes;
        }
    }
}

/// Why a gateway could not open a stripe now.
fn unwritable(health: &Health) -> Option<String> {
    let members = &health.members;
    let settings = &members.cluster.settings;
    let has_room = |name: &str| {
        let node = members.topology.find(name);
        node.is_some_and(|node| health.targets(node, Purpose::Upload).next().is_some())
    };
    let placed = settings.placer(members.placeable()).and_then(|mut placer| {
        let home = placer.place(0);
        Ok(placer.stand_in(&home, 0, |node| has_room(placer.topology().name(node)))?)
    });
    placed.err().map(|error| error.to_string())
}

#[derive(Default)]
struct Capacity {
    usable_bytes: u64,
    /// Why much of the disks cannot be filled, if that is so.
    limit: Option<String>,
}

fn capacity(members: &Members) -> Capacity {
    let settings = &members.cluster.settings;
    let Ok(placer) = settings.placer(members.placeable()) else {
        return Capacity::default();
    };
    let usable = placer.usable();
    let topology = placer.topology();
    let level = settings.survival(topology).level;
    let place = match topology.member(topology.domain(usable.stranded_in).nodes[0]) {
        _ if level == topology.level() => &topology.domain(usable.stranded_in).name,
        member if level == FailureDomain::Zone => &member.location.zone,
        member => &member.location.rack,
    };
    let limit = format!(
        "{} of disk cannot be filled, most of it in {level} {place}, because each stripe needs as much room on other \
         nodes and in other {level}s",
        Size(usable.stranded_bytes),
    );
    Capacity {
        usable_bytes: usable.bytes,
        limit: (usable.stranded_bytes > usable.bytes / 50).then_some(limit),
    }
}
