//! What a catalogue that is lost, being filled again, or older than its disks says about itself.

use std::collections::BTreeMap;

use reweave_types::random;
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
    /// Other files.
    Other,
    /// It may be a volume: it fails, or its identity is damaged, missing or of a newer format.
    Unreadable,
}

/// A restore or a recovery has begun, and has not ended. Each of its commits requires this record to be unchanged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Filling;
record!(Filling, (), section "filling");

/// Names one unbroken run of the archive's journal. Its high half counts the catalogue's histories, and rises when that
/// is filled again or goes back in time. Its low half rises at each gap in the journal.
///
/// Both steps have a random part, in case a volume that has seen the next number is away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timeline(pub u64);
record!(Timeline, (), section "timeline");

impl Timeline {
    /// The number by which users know its history.
    pub fn count(self) -> u64 {
        self.0 >> 32
    }

    /// The first of the next history. `None` if the numbers have run out.
    pub fn after(newest: Option<Self>) -> Option<Self> {
        let count = newest.map_or(0, Self::count) + 1;
        Some(Self(count.checked_mul(1 << 32)? + u64::from(random::<u32>() / 2)))
    }

    /// The next of the same history.
    pub fn resumed(self) -> Option<Self> {
        self.0.checked_add(1 + random::<u64>() % 4096).map(Self)
    }
}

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

/// Written by a coordinator that needs a commit to look out for, as in the feed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark(pub u64);
record!(Bookmark, (), section "bookmark");
