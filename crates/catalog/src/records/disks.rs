//! Which disk is which, and which are on their way out.

use std::collections::{BTreeMap, BTreeSet};

use reweave_types::VolumeId;
use serde::{Deserialize, Serialize};

use crate::record::record;

/// What a node last found in each of its directories, keyed by the node's name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Disks(pub BTreeMap<String, SeenDisk>);
record!(Disks, String, section "disks");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeenDisk {
    pub volume: VolumeId,
    /// A file system was mounted there. If none is later, the directory is a mere mount point on another disk.
    pub is_file_system: bool,
}

/// The volumes that take no new chunks and give away those that they have, while their nodes stay.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retiring(pub BTreeSet<VolumeId>);
record!(Retiring, (), section "retiring");
