//! Removes the records of blobs that nothing names any more.
//!
//! A record goes only after those that it leads to, and the `Garbage` record last. So after a crash the next pass
//! finds all that is left.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, TryFutureExt, TryStreamExt};
use reweave_catalog::{
    Batch, Found, Span,
    records::{BlobPage, Garbage, Manifest, Part, Unclaimed},
};
use reweave_types::BlobId;

use super::{due::DueRecords, grace::Grace, live_bytes::LiveBytes};
use crate::{
    error::ControlError,
    failures::{Failures, Task},
    state::RevisionClock,
    term::Term,
};

/// An upload that records no page for this long has died with its gateway.
const ABANDONED_AFTER: Duration = Duration::from_secs(6 * 3600);
const CALLS: usize = 16;
/// The garbage whose keys are kept in memory.
const MOST_LISTED: usize = 200_000;
const PAGES_PER_READ: usize = 64;

pub(crate) struct GarbageCollector {
    term: Term,
    grace: Arc<Grace>,
    live_bytes: Arc<LiveBytes>,
    failures: Arc<Failures>,
    due: DueRecords<Garbage>,
}

impl GarbageCollector {
    pub(crate) fn new(term: &Term, grace: &Arc<Grace>, live_bytes: &Arc<LiveBytes>, failures: &Arc<Failures>) -> Self {
        Self {
            term: term.clone(),
            grace: grace.clone(),
            live_bytes: live_bytes.clone(),
            failures: failures.clone(),
            due: DueRecords::new(term.catalog(), Span::all::<Garbage>(), MOST_LISTED),
        }
    }

    /// Collects the garbage that has had its grace.
    pub(crate) async fn collect(&self) -> Result<(), ControlError> {
        let Some(expired) = self.grace.garbage_expired().await? else {
            return Ok(());
        };
        let pass = &self.failures.pass(Task::CollectGarbage);
        let collect = |record| async move {
            let Some(garbage) = pass.readable::<Found<Garbage>>(record)? else {
                return Ok(());
            };
            let item = format!("garbage {:032x}", garbage.id());
            pass.attempt(item, self.collect_one(garbage)).await
        };
        let records = self.due.by(expired).await?;
        records.map(Ok).try_for_each_concurrent(CALLS, collect).await?;
        if self.due.gave_all_by(expired) {
            pass.end();
        }
        Ok(())
    }

    async fn collect_one(&self, garbage: Found<Garbage>) -> Result<(), ControlError> {
        let catalog = self.term.catalog();
        match &garbage.record {
            Garbage::Blob(blob) => self.unlink(*blob).await?,
            Garbage::Manifest(upload) => {
                let mut pages = catalog.scan::<Manifest>(Span::under::<Manifest>(upload).narrow());
                while let Some(page) = pages.try_next().await? {
                    for blob in page.blobs() {
                        self.unlink(blob).await?;
                    }
                    self.term.commit(Batch::default().delete::<Manifest>(&page.key)).await?;
                }
            }
            Garbage::Parts { upload, kept } => {
                let mut parts = catalog.scan::<Part>(Span::under::<Part>(upload).narrow());
                while let Some(part) = parts.try_next().await? {
                    if !kept.contains(&part.number) {
                        self.unlink(part.blob).await?;
                    }
                    self.term.commit(Batch::default().delete::<Part>(&part.key)).await?;
                }
            }
        }
        self.term.commit(Batch::default().remove(&garbage)).await?;
        Ok(())
    }

    /// Deletes the blob's pages and their references. A page that a compaction changes meanwhile is read again.
    async fn unlink(&self, blob: BlobId) -> Result<(), ControlError> {
        let span = Span::under::<BlobPage>(&blob).narrow();
        loop {
            let pages = self.term.catalog().page::<BlobPage>(&span, PAGES_PER_READ).await?;
            let mut is_done = pages.len() < PAGES_PER_READ;
            for page in pages {
                let committed = self.term.commit(page.unlink(blob, page.end()).unchanged(&page)).await;
                self.live_bytes.page_maybe_deleted(&page);
                is_done &= committed?.is_some();
            }
            if is_done {
                return Ok(());
            }
        }
    }

    /// Makes garbage of the blobs of uploads that have died. If such an upload is alive after all, its next commit
    /// fails, so it is never acknowledged.
    pub(crate) async fn discard_abandoned(&self, clock: &RevisionClock) -> Result<(), ControlError> {
        let Some(abandoned) = clock.older_than(ABANDONED_AFTER).await? else {
            return Ok(());
        };
        let pass = self.failures.pass(Task::CollectUploads);
        let mut records = self.term.catalog().scan::<Unclaimed>(Span::all::<Unclaimed>().narrow());
        while let Some(record) = records.next().await {
            if let Some(blob) = pass.readable(record)?
                && blob.revision <= abandoned
            {
                let item = format!("blob {}", blob.key);
                let batch = Batch::default().remove(&blob).discard(Garbage::Blob(blob.key));
                pass.attempt(item, self.term.commit(batch).map_ok(drop)).await?;
            }
        }
        pass.end();
        Ok(())
    }
}
