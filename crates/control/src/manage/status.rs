//! The cluster at a glance.

use reweave_placement::Survival;
use serde::{Deserialize, Serialize};

use super::{format::FormatStatus, sealing::KeyStatus};
use crate::{
    archive::ArchiveStatus, backup::BackupStatus, failures::Stalled, job::Job, reclaim::LeftoverTotal,
    relocation::MoveStatus, state::Held,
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
    /// Placed so that it cannot lose some node, failure domain or zone that it should, or with a chunk away from its group.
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
    /// `None` from a coordinator that is too old to keep one.
    #[serde(default)]
    pub archive: Option<ArchiveStatus>,
    #[serde(default)]
    pub hold: Option<Held>,
    #[serde(default)]
    pub format: FormatStatus,
    #[serde(default)]
    pub keys: KeyStatus,
    /// If backups are scheduled.
    #[serde(default)]
    pub backup: Option<BackupStatus>,
    /// Files of stripes that the catalogue does not know.
    #[serde(default)]
    pub leftovers: LeftoverTotal,
    /// The widest loss that stripes are placed to survive.
    #[serde(default)]
    pub survives: Option<Survival>,
    /// If the catalogue has ever been asked to move.
    #[serde(default, rename = "catalogMove")]
    pub catalog_move: Option<MoveStatus>,
    /// Their nodes' [`NodeState`] stays as it is, since they do answer.
    #[serde(default)]
    pub slow: Vec<Slow>,
}

/// A node, or one volume of it, that is far slower than the others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Slow {
    pub node: String,
    pub volume: Option<String>,
    /// A sentence that names it, and says how that shows.
    pub cause: String,
}

impl Overview {
    /// One word for people: the node's state, or else `slow` or `damaged` if it is up but not well.
    pub fn condition_of(&self, node: &NodeReport) -> String {
        match node.state {
            NodeState::Up if self.slow.iter().any(|slow| slow.node == node.name) => "slow".into(),
            NodeState::Up if node.missing_chunks > 0 => "damaged".into(),
            state => state.to_string(),
        }
    }
}
