//! The cluster: its settings, its coordinator, its nodes and their volumes.

use reweave_codes::Code;
use reweave_placement::{FailureDomain, Location, Placement, Placer, Shape, Survival, Topology, Unplaceable};
use reweave_types::{ClusterId, Size, StripeId, VolumeId};
use serde::{Deserialize, Serialize};

use super::time::Time;
use crate::{
    Record, Table,
    record::{decode_body, record},
};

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
        Shape::check_code(&self.code, self.tolerate.into(), self.failure_domain)
            .map_err(|error| format!("cannot place {}: {error}", self.code))
    }

    pub fn shape(&self) -> Shape {
        Shape::of(&self.code, self.tolerate.into())
    }

    /// What deals new stripes over these nodes.
    pub fn placer(&self, topology: Topology) -> Result<Placer, Unplaceable> {
        Placer::for_code(topology, &self.code, self.tolerate.into(), self.placement)
    }

    /// The widest loss that new stripes survive on these nodes.
    pub fn survival(&self, topology: &Topology) -> Survival {
        Survival::of(topology, &self.code, self.tolerate.into())
    }

    /// The first format whose programs know the code.
    pub fn least_format(&self) -> Format {
        if self.code.domain_groups().is_empty() {
            Format::V1
        } else {
            Format::V2
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cluster {
    pub id: ClusterId,
    pub settings: Settings,
}

/// Writing this record sets the format to the first. To change a cluster, write a [`VersionedCluster`].
impl Record for Cluster {
    const TABLE: Table = Table::Cluster;
    type Key = ();

    fn from_version(version: u8, body: &[u8]) -> Option<Result<Self, String>> {
        let read = VersionedCluster::from_version(version, body)?;
        Some(read.map(|versioned| versioned.cluster))
    }
}

/// What a cluster's members may store. All of them must be able to read it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Format {
    #[default]
    V1 = 1,
    V2 = 2,
}

impl Format {
    pub const NEWEST: Self = Self::V2;
}

/// The cluster's record, whose version is the format in use. So a program that is too old cannot read it, and stops.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionedCluster {
    pub cluster: Cluster,
    #[serde(skip)]
    pub format: Format,
}

impl Record for VersionedCluster {
    const TABLE: Table = Table::Cluster;
    type Key = ();

    fn version(&self) -> u8 {
        self.format as u8
    }

    fn from_version(version: u8, body: &[u8]) -> Option<Result<Self, String>> {
        let format = match version {
            1 => Format::V1,
            2 => Format::V2,
            _ => return None,
        };
        Some(decode_body(body).map(|cluster| Self { cluster, format }))
    }
}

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

/// The newest backup that was made on request. No file is kept for it, but no node leaves with files that it needs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ManualBackup {
    /// As its maker gave it.
    pub url: String,
    /// It has every commit up to this one.
    pub revision: u64,
    /// It knows no later stripe.
    pub last_stripe: Option<StripeId>,
}
record!(ManualBackup, (), section "manual-backup");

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
