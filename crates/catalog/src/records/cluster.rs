//! The cluster: its settings, its coordinator, its nodes and their volumes.

use reweave_codes::Code;
use reweave_placement::{FailureDomain, Location, Placement, Shape};
use reweave_types::{ClusterId, Size, VolumeId};
use serde::{Deserialize, Serialize};

use super::time::Time;
use crate::record::record;

/// How new stripes are made. Stripes that exist record all that they need themselves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub code: Code,
    pub placement: Placement,
    pub failure_domain: FailureDomain,
    /// How many failure domains may be lost at once.
    pub tolerate: u8,
    pub chunk_bytes: u64,
}

impl Settings {
    pub const MIN_CHUNK_BYTES: u64 = 4 << 10;
    pub const MAX_CHUNK_BYTES: u64 = 4 << 30;

    /// Whether any cluster could have these settings.
    pub fn check(&self) -> Result<(), String> {
        let least = Self::MIN_CHUNK_BYTES;
        let most = Self::MAX_CHUNK_BYTES;
        if !(least..=most).contains(&self.chunk_bytes) {
            return Err(format!("the chunk size must be from {} to {}", Size(least), Size(most)));
        }
        self.shape()
            .check()
            .map_err(|error| format!("cannot place {}: {error}", self.code))
    }

    pub fn shape(&self) -> Shape {
        Shape {
            chunks: self.code.chunks(),
            data: self.code.data_chunks(),
            tolerance: self.code.tolerance(),
            tolerate: self.tolerate.into(),
            local_groups: self.code.local_groups(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cluster {
    pub id: ClusterId,
    pub settings: Settings,
}
record!(Cluster, ());

/// Written by each coordinator as it starts. Its later commits require this record to be unchanged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Leader;
record!(Leader, ());

/// The newest backup that was made on a schedule.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LastBackup {
    pub name: String,
    pub time: Time,
    /// It has every commit up to this one.
    pub revision: u64,
}
record!(LastBackup, ());

/// Keyed by the node's name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    /// As it was when the node joined.
    pub location: Location,
    /// The host and port of its peer service.
    pub address: String,
    /// What it had attached when it last started.
    pub volumes: Vec<VolumeId>,
    /// The size of those volumes then.
    pub capacity_bytes: u64,
    /// It takes no new chunks.
    pub draining: bool,
}
record!(Node, String);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    /// Where it was last attached.
    pub node: String,
    /// A blank disk took its place, or its node was removed, so there is no point in waiting for it.
    pub gone: bool,
}
record!(Volume, VolumeId);
