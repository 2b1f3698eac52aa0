//! Writes snapshots, when the archive has none or its journal has outgrown the last.
//!
//! A snapshot is a plain pass over the catalogue, so it holds no transaction open and may take any time.

use std::time::Duration;

use futures::TryStreamExt;
use parking_lot::Mutex;
use reweave_catalog::{
    Entry, Span,
    records::{Bookmark, Timeline},
};
use reweave_volume::Purpose;
use tokio::time::{Instant, sleep};

use super::{
    files::{Files, Speed},
    name::{FileName, Kind, Snapshot, SnapshotId},
    progress::Progress,
    sets::WholeSet,
};
use crate::{error::ControlError, state::Presence, term::Term};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// The pause doubles with each failure in a row, up to this.
const MAX_BACKOFF: Duration = Duration::from_secs(120);
/// A small catalogue would otherwise get one after another under load.
const LEAST_APART: Duration = Duration::from_secs(30);
/// So that the names of deleted objects leave the disks of a quiet cluster too.
const MOST_APART: Duration = Duration::from_secs(24 * 3600);
/// With a journal of so many snapshots, a new one frees more than it takes.
const OVERDUE_AT: u64 = 4;
const PAGE: usize = 2000;

pub(super) struct Snapshots<'a> {
    pub(super) term: &'a Term,
    pub(super) files: &'a Files,
    pub(super) progress: &'a Mutex<Progress>,
    pub(super) timeline: Timeline,
}

/// Keeps upkeep away from a snapshot's parts, until its task ends in whatever way.
struct UnderWay<'a> {
    progress: &'a Mutex<Progress>,
    /// If not, nothing can ever count on its parts.
    may_be_finished: bool,
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        let mut progress = self.progress.lock();
        let id = progress.snapshot_under_way.take();
        progress.abandoned.extend(id.filter(|_| !self.may_be_finished));
    }
}

impl Snapshots<'_> {
    /// Runs until the coordinator is deposed. It must be dropped when the journal's feed fails, since a snapshot may
    /// have seen commits that the server then lost.
    pub(super) async fn run(self) -> ControlError {
        let mut pause = LOOK_EVERY;
        loop {
            let mut failure = None;
            if self.is_due() {
                match self.take().await {
                    Ok(()) => self.progress.lock().last_snapshot = Instant::now(),
                    Err(ControlError::Deposed) => return ControlError::Deposed,
                    Err(error) => failure = Some(format!("its snapshot failed: {error}")),
                }
            }
            pause = if failure.is_some() {
                MAX_BACKOFF.min(2 * pause)
            } else {
                LOOK_EVERY
            };
            self.progress.lock().snapshot_failure = failure;
            sleep(pause).await;
        }
    }

    /// The newest snapshot that can be read, if its journal can too and leaves nothing out.
    fn newest_set(&self) -> Option<WholeSet> {
        let head = self.progress.lock().head;
        let health = self.files.monitor.health();
        let readable = self.files.copies().names(self.timeline, |file| {
            file.good.iter().any(|&volume| health.is_up(volume))
        });
        readable.newest_set().filter(|set| set.reach >= head)
    }

    fn is_due(&self) -> bool {
        let since_last = self.progress.lock().last_snapshot.elapsed();
        let head = self.progress.lock().head;
        let health = self.files.monitor.health();
        let file_bytes = self.files.file_bytes() as u64;
        let holders = self.files.holders();

        let Some(set) = self.newest_set() else {
            return true;
        };
        if since_last < LEAST_APART {
            return false;
        }

        let copies = self.files.copies();
        let mut snapshot_bytes = 0;
        let mut journal_bytes = 0;
        for (name, file) in copies.iter().filter(|(name, _)| name.timeline == self.timeline) {
            match name.kind {
                Kind::Part { snapshot, .. } if snapshot == set.snapshot.id => snapshot_bytes += file.bytes,
                Kind::Journal(segment) if segment.after >= set.snapshot.from => journal_bytes += file.bytes,
                _ => {}
            }
        }
        let is_outgrown = journal_bytes >= snapshot_bytes.max(file_bytes);
        let is_stale = since_last >= MOST_APART && head > set.snapshot.until;

        // For a while it can wait, and leaves alone the room that compaction needs.
        let chunk_bytes = health.members.cluster.settings.chunk_bytes;
        let has_room = |volume| match health.volumes.get(volume) {
            Some(Presence::Up(status)) => {
                let mut space = status.space;
                space.free_bytes = space.free_bytes.saturating_sub(snapshot_bytes);
                space.admits(Purpose::Rebuild, chunk_bytes)
            }
            _ => true,
        };
        let is_overdue = journal_bytes / OVERDUE_AT >= snapshot_bytes.max(file_bytes);
        is_overdue || ((is_outgrown || is_stale) && holders.volumes.iter().all(has_room))
    }

    /// A crash before the last write leaves parts that no snapshot names, which are removed later.
    async fn take(&self) -> Result<(), ControlError> {
        // A catalogue that would refuse the last commit should do so before the work.
        self.term.bookmark(Bookmark::default()).await?;

        let id = SnapshotId(reweave_types::random());
        let mut under_way = UnderWay {
            progress: self.progress,
            may_be_finished: false,
        };
        let from = {
            let mut progress = self.progress.lock();
            progress.snapshot_under_way = Some(id);
            progress.snapshot_is_covered = false;
            progress.head
        };
        let parts = self.write_parts(id).await?;

        // The pass saw no commit that is later than this one. If the feed brings it, both saw the same history.
        let until = self.term.bookmark(Bookmark(id.0)).await?;
        while !self.progress.lock().snapshot_is_covered {
            sleep(Duration::from_millis(50)).await;
        }
        let snapshot = Snapshot { from, until, id, parts };
        under_way.may_be_finished = true;
        self.write(Kind::Snapshot(snapshot), &[]).await
    }

    /// Returns how many there are.
    async fn write_parts(&self, snapshot: SnapshotId) -> Result<u64, ControlError> {
        let file_bytes = self.files.file_bytes();
        let mut number = 0;
        let mut part = Vec::new();
        let mut part_bytes = 0;
        let mut pages = self.term.catalog().pages(Span::everything(), PAGE);
        while let Some(page) = pages.try_next().await? {
            for entry in page {
                if part_bytes >= file_bytes {
                    self.write(Kind::Part { snapshot, number }, &part).await?;
                    number += 1;
                    part.clear();
                    part_bytes = 0;
                }
                part_bytes += entry.key.len() + entry.value.len();
                part.push(entry);
            }
        }
        self.write(Kind::Part { snapshot, number }, &part).await?;
        Ok(number + 1)
    }

    async fn write(&self, kind: Kind, entries: &[Entry]) -> Result<(), ControlError> {
        let name = FileName {
            timeline: self.timeline,
            kind,
        };
        let bytes = self.files.codec().encode_entries(name, entries);
        // Until a snapshot can be read, the disks are not enough.
        let speed = if self.newest_set().is_some() {
            Speed::Limited
        } else {
            Speed::Full
        };
        self.files.write(name, &bytes, speed).await
    }
}
