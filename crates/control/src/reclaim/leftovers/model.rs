//! Leftovers as the API shows them.

use std::{fmt, ops::AddAssign};

use reweave_types::Size;
use serde::{Deserialize, Serialize};

const MAX_LISTED: usize = 1000;

/// A chunk file of a stripe that the catalogue does not know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Leftover {
    pub node: String,
    pub volume: String,
    pub stripe: u64,
    pub index: u8,
    /// `None` if the file cannot be opened, or its agent is too old to tell.
    pub bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LeftoverTotal {
    pub count: u64,
    pub bytes: u64,
    /// The files whose sizes are not in `bytes`.
    pub unmeasured: u64,
}

impl AddAssign for LeftoverTotal {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.unmeasured += other.unmeasured;
    }
}

/// Such as "2 files, at least 8 KiB".
impl fmt::Display for LeftoverTotal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let files = if self.count == 1 { "file" } else { "files" };
        let bound = if self.unmeasured > 0 { "at least " } else { "" };
        write!(f, "{} {files}, {bound}{}", self.count, Size(self.bytes))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Leftovers {
    #[serde(flatten)]
    pub total: LeftoverTotal,
    /// The first thousand.
    pub files: Vec<Leftover>,
    /// Each volume that could not be searched to its end, and why.
    pub unsearched: Vec<String>,
}

impl Leftovers {
    pub(super) fn push(&mut self, file: Leftover) {
        self.total += LeftoverTotal {
            count: 1,
            bytes: file.bytes.unwrap_or(0),
            unmeasured: file.bytes.is_none().into(),
        };
        if self.files.len() < MAX_LISTED {
            self.files.push(file);
        }
    }

    pub(super) fn append(&mut self, other: Self) {
        self.total += other.total;
        self.files.extend(other.files);
        self.files.truncate(MAX_LISTED);
        self.unsearched.extend(other.unsearched);
    }
}

/// Leftovers that have been declared dead, and what their deletion waits for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Freed {
    #[serde(flatten)]
    pub leftovers: Leftovers,
    pub grace_seconds: u64,
    /// They also stay until the next scheduled backup, which is made at once.
    pub awaits_backup: bool,
}
