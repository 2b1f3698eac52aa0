//! How far the archive has come, as its tasks tell each other.

use std::collections::BTreeSet;

use reweave_catalog::{Revision, records::Timeline};
use tokio::time::Instant;

use super::name::SnapshotId;

pub(super) struct Progress {
    /// Why there is to be no archive for now.
    pub(super) off: Option<&'static str>,
    /// The timeline that this coordinator has followed.
    pub(super) timeline: Option<Timeline>,
    /// The journal has been written up to here.
    pub(super) head: Revision,
    /// Since then, there may be commits that the journal lacks.
    pub(super) behind_since: Option<Instant>,
    pub(super) journal_failure: Option<String>,
    pub(super) snapshot_failure: Option<String>,
    /// When this coordinator last finished one, or else began.
    pub(super) last_snapshot: Instant,
    pub(super) snapshot_under_way: Option<SnapshotId>,
    /// The journal has the bookmark with which that one ended.
    pub(super) snapshot_is_covered: bool,
    /// This coordinator began them, and gave up.
    pub(super) abandoned: BTreeSet<SnapshotId>,
}

impl Progress {
    pub(super) fn new(off: Option<&'static str>) -> Self {
        Self {
            off,
            timeline: None,
            head: Revision(0),
            behind_since: Some(Instant::now()),
            journal_failure: None,
            snapshot_failure: None,
            last_snapshot: Instant::now(),
            snapshot_under_way: None,
            snapshot_is_covered: false,
            abandoned: BTreeSet::new(),
        }
    }

    pub(super) fn begin(&mut self, timeline: Timeline, head: Revision) {
        self.timeline = Some(timeline);
        self.head = head;
    }

    pub(super) fn fall_behind(&mut self) {
        self.behind_since.get_or_insert_with(Instant::now);
    }

    /// The journal is not being written. A failure that lasts is logged once.
    pub(super) fn note_stopped(&mut self, failure: Option<String>) {
        self.fall_behind();
        if let Some(cause) = &failure
            && self.journal_failure.is_none()
        {
            tracing::warn!("the archive has stopped, and will try again: {cause}");
        }
        self.journal_failure = failure;
    }
}
