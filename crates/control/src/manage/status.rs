//! The cluster at a glance.

use reweave_datapath::Members;
use reweave_placement::{Placer, Topology, Usable};
use reweave_types::Size;
use reweave_volume::Purpose;
use serde::{Deserialize, Serialize};

use crate::{
    Control, ControlError, Job, Stalled,
    health::{Health, Presence, chunk_bytes},
    setbacks::Task,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::VariantArray)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum ClusterHealth {
    /// Every stripe is whole, and can lose a failure domain.
    Healthy,
    /// Everything can be read and written, with less protection than planned.
    Degraded,
    /// Some stripes cannot be read, or none can be written.
    Unavailable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::VariantArray)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum NodeState {
    Up,
    /// It answers, but one of its volumes does not.
    Failing,
    Down,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeReport {
    pub name: String,
    /// Its failure domain.
    pub rack: String,
    pub state: NodeState,
    /// It takes no new chunks, and gives away those that it has.
    pub draining: bool,
    pub chunks: u64,
    pub bytes: u64,
    /// Its chunks that cannot be read, those on volumes that it has lost included.
    pub missing_chunks: u64,
    pub capacity_bytes: u64,
    pub free_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeCounts {
    pub total: u64,
    /// Chunks are missing or damaged, but every object can be read.
    pub degraded: u64,
    /// Some object cannot be read.
    pub unreadable: u64,
    /// Placed so that it cannot lose some node or failure domain.
    pub misplaced: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub health: ClusterHealth,
    pub kernel: String,
    pub code: String,
    pub failure_domain: String,
    pub nodes: Vec<NodeReport>,
    pub stripes: StripeCounts,
    /// The bytes of objects that the nodes could hold in all, with the present code and placement.
    pub usable_bytes: u64,
    /// Why that is less than the code's overhead alone would leave, if it is.
    pub capacity_limit: Option<String>,
    /// Bytes of chunks that compaction could free, as far as they have been counted.
    pub reclaimable_bytes: u64,
    /// The bytes of all missing chunks.
    pub pending_bytes: u64,
    /// Why new objects cannot be stored, if they cannot.
    pub unwritable: Option<String>,
    /// Jobs that have not ended.
    pub jobs: Vec<Job>,
}

/// The status, and the background work that keeps failing.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Overview {
    #[serde(flatten)]
    pub status: Status,
    #[serde(default)]
    pub stalled: Vec<Stalled>,
}

/// Why a gateway could not open a stripe now.
fn unwritable(health: &Health) -> Option<String> {
    let (members, settings) = (&health.members, &health.members.cluster.settings);
    let topology: Topology = members.placeable();
    let live = |name: &str| {
        members
            .topology
            .find(name)
            .is_some_and(|node| health.targets(node, Purpose::Upload).next().is_some())
    };
    let placed = Placer::new(topology, settings.shape(), settings.placement).and_then(|mut placer| {
        let home = placer.place(0);
        placer.stand_in(&home, 0, |node| live(placer.topology().name(node)))
    });
    placed.err().map(|error| error.to_string())
}

fn capacity(members: &Members) -> (u64, Option<String>) {
    let settings = &members.cluster.settings;
    let Ok(placer) = Placer::new(members.placeable(), settings.shape(), settings.placement) else {
        return (0, None);
    };
    let (
        Usable {
            bytes,
            stranded_bytes,
            stranded_in,
        },
        topology,
    ) = (placer.usable(), placer.topology());
    let limit = format!(
        "{} of disk cannot be filled, most of it in {level} {}, because each stripe needs as much room on other nodes \
         and in other {level}s",
        Size(stranded_bytes),
        topology.domain(stranded_in).name,
        level = topology.level(),
    );
    (bytes, (stranded_bytes > bytes / 50).then_some(limit))
}

impl Control {
    /// Asks the nodes and checks readers' reports first, so it shows a failure that has only just happened.
    pub async fn status(&self) -> Result<Status, ControlError> {
        let health = self.observe().await?;
        self.check_damage_briefly().await?;
        Ok(self.summarise(&health))
    }

    pub(crate) fn overview(&self, status: Status) -> Overview {
        let mut stalled = self.setbacks.summary();
        let unreadable = self.ledger.unreadable();
        stalled.extend(unreadable.first().map(|which| Stalled {
            task: Task::WatchNodes.to_string(),
            items: unreadable.len() as u64,
            cause: format!("{which}: the record cannot be read"),
            seconds: 0,
        }));
        Overview { status, stalled }
    }

    /// As of the loop's last look, a few seconds ago.
    pub fn last_status(&self) -> Status {
        self.summarise(&self.health())
    }

    pub(crate) fn summarise(&self, health: &Health) -> Status {
        let (members, topology) = (&health.members, &health.members.topology);
        let report = |node| {
            let (mut attached, working) = (members.node(node).volumes.iter(), || health.volumes_of(node));
            let state = match health.answers[node.0] {
                None => NodeState::Down,
                Some(_) if attached.all(|&volume| health.is_up(volume)) => NodeState::Up,
                Some(_) => NodeState::Failing,
            };
            NodeReport {
                name: topology.name(node).into(),
                rack: topology.domain(topology.domain_of(node)).name.clone(),
                state,
                draining: members.node(node).draining,
                chunks: 0,
                bytes: 0,
                missing_chunks: 0,
                capacity_bytes: working().fold(0, |sum, volume| volume.space.capacity_bytes.saturating_add(sum)),
                free_bytes: working().fold(0, |sum, volume| volume.space.free_bytes.saturating_add(sum)),
            }
        };
        let mut nodes: Vec<NodeReport> = topology.nodes().map(report).collect();
        let unknown = self.ledger.unreadable().len() as u64;
        let mut stripes = StripeCounts {
            total: unknown,
            unreadable: unknown,
            ..StripeCounts::default()
        };
        let mut pending_bytes = 0;
        for stripe in self.stripes_in_use().iter().filter(|stripe| stripe.blocks > 0) {
            let (missing, bytes) = (health.missing(stripe), chunk_bytes(stripe));
            let readable = !self.has_lost_objects(health, stripe);
            stripes.total += 1;
            stripes.degraded += u64::from(readable && (!missing.is_empty() || self.findings.is_reported(stripe)));
            stripes.unreadable += u64::from(!readable);
            stripes.misplaced += u64::from(!health.misplaced(stripe).is_empty());
            pending_bytes += bytes * missing.len() as u64;
            for (index, chunk) in stripe.chunks.iter().enumerate() {
                let Some(node) = members.holder(chunk.volume).map(|node| &mut nodes[node.0]) else {
                    continue;
                };
                let held = u64::from(health.volumes.get(&chunk.volume) != Some(&Presence::Gone));
                node.chunks += held;
                node.bytes += held * bytes;
                node.missing_chunks += u64::from(missing.contains(index));
            }
        }
        let (unwritable, (usable_bytes, capacity_limit)) = (unwritable(health), capacity(members));
        let mut kernels: Vec<&str> = health
            .answers
            .iter()
            .flatten()
            .map(|answer| answer.kernel.as_str())
            .collect();
        kernels.sort_unstable();
        kernels.dedup();
        Status {
            health: match stripes {
                _ if stripes.unreadable > 0 || unwritable.is_some() => ClusterHealth::Unavailable,
                StripeCounts {
                    degraded: 0,
                    misplaced: 0,
                    ..
                } => ClusterHealth::Healthy,
                _ => ClusterHealth::Degraded,
            },
            usable_bytes,
            capacity_limit,
            reclaimable_bytes: self.reclaimable_bytes(),
            kernel: kernels.join(", "),
            code: members.cluster.settings.code.to_string(),
            failure_domain: topology.level().to_string(),
            jobs: self
                .jobs()
                .into_iter()
                .filter(|job| !job.report.phase.has_ended())
                .collect(),
            nodes,
            stripes,
            pending_bytes,
            unwritable,
        }
    }
}
