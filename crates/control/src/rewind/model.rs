//! A rewind as the API shows it and the catalogue keeps it.

use serde::{Deserialize, Serialize};

use crate::job::Phase;

/// So many keys are named in a report, of each kind.
const MAX_NAMED: usize = 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[non_exhaustive]
pub struct RewindSpec {
    pub bucket: String,
    /// As in RFC 3339.
    pub to: String,
    #[serde(default)]
    pub prefix: String,
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Rewind {
    pub name: String,
    pub spec: RewindSpec,
    pub phase: Phase,
    /// As in RFC 3339. A rewind to this time undoes this one.
    pub started: String,
    /// The keys that it has looked at, and the last of them.
    pub keys: u64,
    pub last_key: Option<String>,
    /// Those that were given an earlier version again, and those versions' bytes. None of them is copied.
    pub restored: Tally,
    pub bytes: u64,
    /// Those that did not exist then, and were given a delete marker.
    pub deleted: Tally,
    /// Those whose version of that time may have been deleted for good.
    pub uncertain: Tally,
    pub failed: Tally,
    /// Why it has failed, or the first key has.
    pub message: String,
    /// Why it does not go on for now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting: Option<String>,
}

impl Rewind {
    pub(super) fn adds_records(&self) -> bool {
        !self.phase.has_ended() && !self.spec.dry_run
    }
}

/// Some keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tally {
    pub count: u64,
    /// The first 20.
    pub keys: Vec<String>,
}

impl Tally {
    pub(super) fn add(&mut self, key: &str) {
        self.count = self.count.saturating_add(1);
        if self.keys.len() < MAX_NAMED {
            self.keys.push(key.into());
        }
    }
}
