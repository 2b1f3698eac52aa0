//! The latest commits, in memory, for the feed.

use std::{collections::VecDeque, sync::Arc};

use futures::{StreamExt, stream};
use tokio::sync::watch;

use crate::{CatalogError, Change, Commit, Feed, Revision, feed::fell_behind};

const HISTORY_BYTES: usize = 16 << 20;
/// What a change takes beside its bytes: itself, and the allocator's share of its three vectors.
const CHANGE_OVERHEAD: usize = size_of::<Change>() + 48;

pub(super) struct History(watch::Sender<Ring>);

#[derive(Default)]
struct Ring {
    /// It has every commit after this one,
    forgotten: Revision,
    /// and up to this one.
    latest: Revision,
    commits: VecDeque<Arc<Commit>>,
    bytes: usize,
}

fn bytes_of(commit: &Commit) -> usize {
    let length = |value: &Option<Vec<u8>>| value.as_ref().map_or(0, Vec::capacity);
    let of_change = |change: &Change| change.key.capacity() + length(&change.value) + length(&change.replaced);
    let contents: usize = commit.changes.iter().map(of_change).sum();
    contents + (commit.changes.capacity() + 1) * CHANGE_OVERHEAD
}

impl Ring {
    fn push(&mut self, commit: Commit) {
        self.bytes += bytes_of(&commit);
        while self.bytes > HISTORY_BYTES
            && let Some(oldest) = self.commits.pop_front()
        {
            self.bytes -= bytes_of(&oldest);
            self.forgotten = oldest.revision;
        }
        self.commits.push_back(Arc::new(commit));
    }

    fn first_after(&self, after: Revision) -> Result<Option<Arc<Commit>>, CatalogError> {
        if after < self.forgotten {
            return Err(fell_behind());
        }
        let at = self.commits.partition_point(|commit| commit.revision <= after);
        Ok(self.commits.get(at).cloned())
    }
}

impl History {
    pub(super) fn new() -> Self {
        Self(watch::Sender::default())
    }

    /// Adds the durable commits that took the store from the revision `before` to `latest`.
    pub(super) fn publish(&self, before: Revision, commits: Vec<Commit>, latest: Revision) {
        self.0.send_modify(|ring| {
            // The file has just been opened, or a write that reported an error has happened all the same.
            if ring.latest != before {
                *ring = Ring::default();
                ring.forgotten = before;
            }
            for commit in commits {
                ring.push(commit);
            }
            ring.latest = latest;
        });
    }

    pub(super) fn follow(&self, after: Revision) -> Option<Feed> {
        let ring = self.0.subscribe();
        if after < ring.borrow().forgotten {
            return None;
        }
        let commits = stream::try_unfold((ring, after), |(mut ring, after)| async move {
            let commit = next(&mut ring, after).await?;
            let revision = commit.revision;
            Ok(Some((commit, (ring, revision))))
        });
        Some(Feed {
            after,
            commits: commits.boxed(),
        })
    }
}

async fn next(ring: &mut watch::Receiver<Ring>, after: Revision) -> Result<Commit, CatalogError> {
    loop {
        let found = ring.borrow_and_update().first_after(after)?;
        if let Some(commit) = found {
            return Ok(Arc::unwrap_or_clone(commit));
        }
        if ring.changed().await.is_err() {
            return Err(CatalogError::Unavailable("its file has been closed".into()));
        }
    }
}
