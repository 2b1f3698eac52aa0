//! What a catalogue that is lost, being filled again, or older than its disks says about itself.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::time::Time;
use crate::record::record;

/// An agent whose volumes this catalogue does not know, keyed by its name. It serves them, so that a recovery can read
/// their archive, and removes this record when it joins.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Waiting {
    /// The host and port of its peer service.
    pub address: String,
    /// How many of its disks hold a volume.
    pub volumes: u32,
    /// By their directories.
    pub disks: BTreeMap<String, DiskContent>,
}
record!(Waiting, String, section "waiting");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DiskContent {
    Nothing,
    Volume,
    /// Only the data of an etcd member, which suggests that a cluster has been here.
    Etcd,
    /// Other files, or it cannot be read.
    Other,
}

/// A restore or a recovery has begun, and has not ended. Each of its commits requires this record to be unchanged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Filling;
record!(Filling, (), section "filling");

/// Names one unbroken history of commits. A catalogue that is filled again, or goes back in time, gets a higher number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timeline(pub u64);
record!(Timeline, (), section "timeline");

/// A newer state of the catalogue may exist, which needs files that this one does not. So none is deleted until the
/// user says that this is the one to keep.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    /// Such as "the catalogue was restored from a backup".
    pub cause: String,
    pub since: Time,
}
record!(Hold, (), section "hold");

impl Hold {
    pub fn new(cause: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            since: Time::now(),
        }
    }
}

/// The catalogue was filled by a restore or a recovery.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Origin {
    /// The timeline and revision that a recovery reached, for as long as nothing newer has been seen on any volume.
    pub reached: Option<(Timeline, u64)>,
}
record!(Origin, (), section "origin");

/// Written by the archive when it needs a commit to look out for in the feed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bookmark;
record!(Bookmark, (), section "bookmark");
