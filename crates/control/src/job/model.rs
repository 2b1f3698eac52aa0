//! A job as the API shows it and the catalogue keeps it.

use std::collections::BTreeMap;

use reweave_planner::{Method, Traffic};
use reweave_types::Rate;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::VariantArray)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum JobKind {
    /// Rebuilds missing chunks.
    #[default]
    Repair,
    /// Moves misplaced chunks to where their stripes are safe, and evens out the nodes. With `to`, it brings back the
    /// chunks that belong there instead.
    Rebalance,
    /// Reads every chunk, and rebuilds the bad ones. Its limit is for each node.
    Scrub,
    /// Moves every chunk off draining nodes. The nodes that it names start draining.
    Drain,
    /// Copies the live bytes out of wasteful stripes, and removes them.
    Compact,
}

/// Only `limit`, `suspend` and `owner` can change once the job exists.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct JobSpec {
    pub kind: JobKind,
    /// Rebuild what these nodes lost, or with none all that is lost.
    pub nodes: Vec<String>,
    /// The cluster's, if not given.
    pub method: Option<Method>,
    /// The node that takes every rebuilt chunk.
    pub to: Option<String>,
    /// Bytes per second over each uplink, each way. The cluster's, if not given.
    pub limit: Option<Rate>,
    /// For a compaction: also rewrite the stripes that have another code than the cluster's.
    pub recode: bool,
    pub dry_run: bool,
    pub suspend: bool,
    /// The control loop started it. It leaves silent nodes their grace.
    pub automatic: bool,
    /// The resource that stands for the job, if any. Only through that can the job be changed.
    pub owner: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
pub enum Phase {
    #[default]
    Pending,
    Running,
    Suspended,
    Succeeded,
    Failed,
}

impl Phase {
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Succeeded | Self::Failed)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkBytes {
    pub up: u64,
    pub down: u64,
}

/// What a job has done. Bytes are counted as they move; a dry run gives what its plans would move.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Report {
    pub phase: Phase,
    /// Chunks that are committed.
    pub chunks: u64,
    /// Bytes of those chunks, and so far of those under way. Bytes that were moved to new stripes count too.
    pub bytes: u64,
    pub chunks_left: u64,
    pub bytes_left: u64,
    /// These counts include the work of plans that failed.
    pub read_bytes: u64,
    /// Those that left a rack or a failure domain.
    pub cross_rack_bytes: u64,
    /// By failure domain.
    pub racks: BTreeMap<String, LinkBytes>,
    /// The busiest link over the mean of all links.
    pub balance: f64,
    /// Time spent running.
    pub seconds: f64,
    /// Lately, or once the job has ended over all of it.
    pub bytes_per_second: u64,
    pub seconds_left: Option<u64>,
    /// For a scrub: the chunks that it found bad, that it rebuilt, and that it could not reach.
    pub corrupt: u64,
    pub repaired: u64,
    pub unchecked: u64,
    /// For a compaction: the bytes of the chunks that it removed, less those of its copies.
    pub freed_bytes: u64,
    /// Where a scrub resumes.
    pub next_stripe: u64,
    /// Why it failed, or while it runs what it waits for, or once it has succeeded what it did otherwise than told.
    pub message: String,
}

impl Report {
    /// Whether its counts are such as a job can reach. Adding to those of a damaged record could overflow.
    pub(super) fn is_plausible(&self) -> bool {
        let chunks = [
            self.chunks,
            self.chunks_left,
            self.corrupt,
            self.repaired,
            self.unchecked,
        ];
        let bytes = [
            self.bytes,
            self.bytes_left,
            self.read_bytes,
            self.cross_rack_bytes,
            self.freed_bytes,
        ];
        let links = self.racks.values().flat_map(|link| [link.up, link.down]);
        chunks
            .into_iter()
            .chain(bytes)
            .chain(links)
            .all(|count| count < 1 << 60)
    }

    /// Works out the figures that follow from the counts.
    pub(super) fn derive(&mut self) {
        let up = self.racks.values().map(|link| link.up as f64).collect();
        let down = self.racks.values().map(|link| link.down as f64).collect();
        self.balance = Traffic { up, down }.balance();
        if self.phase.has_ended() {
            self.bytes_per_second = if self.seconds > 0.0 {
                (self.bytes as f64 / self.seconds) as u64
            } else {
                0
            };
        }
        self.seconds_left = match self.phase {
            Phase::Running => self.bytes_left.checked_div(self.bytes_per_second),
            _ => None,
        };
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Job {
    pub name: String,
    pub spec: JobSpec,
    #[serde(flatten)]
    pub report: Report,
}
