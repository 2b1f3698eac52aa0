//! Writes the feed's commits to the volumes.
//!
//! Each flush is a small file of its own, so nothing is ever appended to. Now and then those since the last full file
//! are written again as one, which lets them be removed.

use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use reweave_catalog::{
    CatalogError, Commit, Entry, Feed, Found, MAX_BATCH, Revision, Table,
    records::{Bookmark, Timeline},
};
use reweave_volume::BLOCK;
use tokio::time::{Instant, timeout_at};

use super::{
    files::{Files, Speed},
    name::{FileName, Kind, Segment, SnapshotId},
    progress::Progress,
};
use crate::{error::ControlError, refill::is_of};

/// The least time between flushes, unless a whole file's worth is waiting.
const FLUSH_EVERY: Duration = Duration::from_secs(1);
const MAX_SMALL_FILES: usize = 32;

pub(super) struct Journal<'a> {
    files: &'a Files,
    progress: &'a Mutex<Progress>,
    timeline: Timeline,
    feed: Feed,
    /// The frames since the last full file, and where they begin and end.
    tail: Vec<u8>,
    tail_segment: Segment,
    small_files: usize,
}

/// Commits for one flush, and why there are no more.
struct Gathered {
    commits: Vec<Commit>,
    end: End,
}

enum End {
    /// The feed had no more for now.
    Due,
    Full,
    Failed(CatalogError),
    Tampered,
}

/// The next commit is none of ours, such as one that deletes every key. The journal ends before it.
pub(super) struct Tampered;

impl<'a> Journal<'a> {
    pub(super) fn new(files: &'a Files, progress: &'a Mutex<Progress>, timeline: Timeline, feed: Feed) -> Self {
        progress.lock().begin(timeline, feed.after);
        Self {
            files,
            progress,
            timeline,
            tail: Vec::new(),
            tail_segment: Segment {
                after: feed.after,
                through: feed.after,
            },
            small_files: 0,
            feed,
        }
    }

    /// Runs until the feed or a flush fails. While a flush lasts the feed is not read, so memory is bounded.
    pub(super) async fn run(mut self) -> Result<Tampered, ControlError> {
        loop {
            let Gathered { commits, end } = self.gather(Instant::now() + FLUSH_EVERY).await;
            // Even from a feed that has failed: if the server has lost these commits, this is how that is found out.
            self.flush(&commits).await?;
            match end {
                End::Due => {
                    let mut progress = self.progress.lock();
                    progress.behind_since = None;
                    progress.journal_failure = None;
                }
                End::Full => self.progress.lock().journal_failure = None,
                End::Tampered => return Ok(Tampered),
                End::Failed(error) => return Err(error.into()),
            }
        }
    }

    async fn gather(&mut self, deadline: Instant) -> Gathered {
        let file_bytes = self.files.file_bytes();
        let mut commits = Vec::new();
        let mut bytes = 0;
        let end = loop {
            let commit = match timeout_at(deadline, self.feed.commits.next()).await {
                Ok(Some(Ok(commit))) if is_foreign(&commit) => break End::Tampered,
                Ok(Some(Ok(commit))) => commit,
                Ok(Some(Err(error))) => break End::Failed(error),
                Ok(None) => break End::Failed(CatalogError::Unavailable("its feed has ended".into())),
                Err(_) => break End::Due,
            };
            if commits.is_empty() {
                self.progress.lock().fall_behind();
            }
            bytes += size_of_commit(&commit);
            commits.push(commit);
            if bytes >= file_bytes {
                break End::Full;
            }
        };
        Gathered { commits, end }
    }

    async fn flush(&mut self, commits: &[Commit]) -> Result<(), ControlError> {
        let Some(last) = commits.last() else { return Ok(()) };
        let after = self.tail_segment.through;
        let through = last.revision;
        let frame = self.files.codec().encode_run(self.timeline, after, commits);
        self.tail.extend(&frame);
        self.tail_segment.through = through;
        self.small_files += 1;

        let file_bytes = self.files.file_bytes();
        let is_full = self.tail.len() >= file_bytes;
        if is_full || self.small_files >= MAX_SMALL_FILES.min(file_bytes / BLOCK) {
            self.write(self.tail_segment, &self.tail).await?;
            self.small_files = 0;
        } else {
            self.write(Segment { after, through }, &frame).await?;
        }
        if is_full {
            self.start_tail(through);
        }

        let mut progress = self.progress.lock();
        progress.head = through;
        for Bookmark(mark) in commits.iter().flat_map(bookmarks) {
            progress.snapshot_is_covered |= progress.snapshot_under_way == Some(SnapshotId(mark));
        }
        Ok(())
    }

    fn start_tail(&mut self, after: Revision) {
        self.tail.clear();
        self.tail_segment = Segment { after, through: after };
    }

    fn write<'b>(
        &self,
        segment: Segment,
        bytes: &'b [u8],
    ) -> impl Future<Output = Result<(), ControlError>> + use<'a, 'b> {
        let files = self.files;
        let name = FileName {
            timeline: self.timeline,
            kind: Kind::Journal(segment),
        };
        async move { files.write(name, bytes, Speed::Full).await }
    }
}

fn bookmarks(commit: &Commit) -> impl Iterator<Item = Bookmark> {
    let changes = commit.changes.iter().filter(|change| is_of::<Bookmark>(&change.key));
    changes.filter_map(|change| {
        let entry = Entry {
            key: change.key.clone(),
            value: change.value.clone()?,
            revision: commit.revision,
        };
        Some(Found::<Bookmark>::try_from(entry).ok()?.record)
    })
}

fn is_foreign(commit: &Commit) -> bool {
    let mut deletes = commit.changes.iter().filter(|change| change.value.is_none());
    commit.changes.len() > MAX_BATCH || deletes.any(|change| change.key == [Table::Cluster as u8])
}

fn size_of_commit(commit: &Commit) -> usize {
    let changes = commit.changes.iter();
    changes
        .map(|change| change.key.len() + change.value.as_ref().map_or(0, Vec::len))
        .sum()
}
