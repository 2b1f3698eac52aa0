//! What each bucket holds. One `pass` makes the `tally`, and the feed keeps it current.
//!
//! The counts live in memory. Those of buckets with a quota are also written to the catalogue, for gateways.

mod gauges;
mod pass;
mod tally;

use std::{convert::Infallible, time::Duration};

use futures::TryStreamExt;
use parking_lot::Mutex;
use reweave_catalog::{
    Batch, CatalogError, Feed, Found, MAX_BATCH, Revision,
    records::{Bookmark, KeyVersion, StoredBucket, UsedBytes},
};
use reweave_types::BucketId;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

pub(crate) use self::gauges::UsageGauges;
use self::pass::Counted;
use crate::{
    error::ControlError,
    state::{all_readable, may_follow},
    term::Term,
};

const RETRY_AFTER: Duration = Duration::from_secs(2);
/// How long an answer waits for the first count, and for the feed to bring the latest commits.
const COUNT_WITHIN: Duration = Duration::from_secs(4);
const CATCH_UP_WITHIN: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BucketUsage {
    pub name: String,
    /// The Kubernetes namespace that it belongs to, or empty.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub namespace: String,
    /// Those that a listing shows. This and `bytes` are `None` until the coordinator has counted.
    pub objects: Option<u64>,
    /// As clients sent them, with old versions and unfinished uploads.
    pub bytes: Option<u64>,
    pub quota: Option<u64>,
}

pub(crate) struct Usage {
    term: Term,
    counted: Mutex<Option<Counted>>,
}

impl Usage {
    pub(crate) fn new(term: &Term) -> Self {
        Self {
            term: term.clone(),
            counted: Mutex::default(),
        }
    }

    pub(crate) async fn follow(&self) -> Infallible {
        loop {
            if let Err(error) = self.follow_once().await {
                tracing::debug!("the count of usage has lost the feed: {error}");
            }
            sleep(RETRY_AFTER).await;
        }
    }

    async fn follow_once(&self) -> Result<(), ControlError> {
        let catalog = self.term.catalog();
        if !may_follow(catalog).await? {
            return Ok(());
        }
        let reached = self.counted.lock().as_ref().map(|counted| counted.reached);
        if reached.is_some()
            && let Some(feed) = catalog.follow(reached).await?
        {
            return Ok(self.apply(feed).await?);
        }

        *self.counted.lock() = None;
        let Some(mut feed) = catalog.follow(None).await? else {
            return Ok(());
        };
        let mut counted = pass::count(&self.term, &mut feed).await?;
        // Their buckets may have gone meanwhile.
        let published = all_readable::<UsedBytes>(catalog).await?;
        counted.tally.touched.extend(published.iter().map(|used| used.key));
        *self.counted.lock() = Some(counted);
        Ok(self.apply(feed).await?)
    }

    async fn apply(&self, mut feed: Feed) -> Result<(), CatalogError> {
        while let Some(commit) = feed.commits.try_next().await? {
            if let Some(counted) = &mut *self.counted.lock() {
                counted.reached = commit.revision;
                commit.changes.into_iter().for_each(|change| counted.apply(change));
            }
        }
        Ok(())
    }

    /// Tells gateways what the buckets that have a quota hold now.
    pub(crate) async fn publish(&self) -> Result<(), ControlError> {
        let take_touched = |counted: &mut Counted| Vec::from_iter(std::mem::take(&mut counted.tally.touched));
        let touched = self.counted.lock().as_mut().map(take_touched).unwrap_or_default();
        for buckets in touched.chunks(MAX_BATCH / 2) {
            let Some(batch) = self
                .counted
                .lock()
                .as_ref()
                .map(|counted| publication(counted, buckets))
            else {
                break;
            };
            if let Err(error) = self.term.commit(batch).await {
                if let Some(counted) = &mut *self.counted.lock() {
                    counted.tally.touched.extend(&touched);
                }
                // A full catalogue refuses uploads anyway.
                return if error.is_full() { Ok(()) } else { Err(error) };
            }
        }
        Ok(())
    }

    /// To go with the commit that gives a bucket its quota, which then holds at once.
    pub(crate) fn first_publication(&self, bucket: BucketId) -> Batch {
        let used = |counted: &Counted| UsedBytes {
            bytes: counted.tally.held(bucket).bytes,
            revisions_after_bucket: 0,
        };
        let used = self.counted.lock().as_ref().map(used);
        used.map_or_else(Batch::default, |used| Batch::default().put(&bucket, &used))
    }

    /// Waits a little for the counts to have every commit so far.
    pub(crate) async fn catch_up(&self) -> Result<(), ControlError> {
        let catalog = self.term.catalog();
        if may_follow(catalog).await? {
            self.reaches(catalog.revision().await?, CATCH_UP_WITHIN).await;
        }
        Ok(())
    }

    /// How many versions and uploads each version of each master key wraps. Keys are deleted on its word, so it has
    /// every commit so far, or fails.
    pub(crate) async fn wrapped(&self) -> Result<Vec<((String, KeyVersion), u64)>, ControlError> {
        let now = self.term.bookmark(Bookmark::default()).await?;
        self.reaches(now, COUNT_WITHIN).await;
        match self.counted.lock().as_ref().filter(|counted| counted.reached >= now) {
            Some(counted) => Ok(counted.tally.wrapped.clone().into_iter().collect()),
            None => Err(CatalogError::Unavailable("the coordinator is still counting its objects".into()).into()),
        }
    }

    /// It gives up after `patience`, or later if nothing has been counted yet.
    async fn reaches(&self, wanted: Revision, patience: Duration) {
        let began = Instant::now();
        loop {
            let patience = match &*self.counted.lock() {
                Some(counted) if counted.reached >= wanted => return,
                Some(_) => patience,
                None => COUNT_WITHIN,
            };
            if began.elapsed() >= patience {
                return;
            }
            sleep(Duration::from_millis(20)).await;
        }
    }

    pub(crate) fn of(&self, bucket: &Found<StoredBucket>) -> BucketUsage {
        let held = self
            .counted
            .lock()
            .as_ref()
            .map(|counted| counted.tally.held(bucket.id));
        BucketUsage {
            name: bucket.key.clone(),
            namespace: bucket.namespace.clone(),
            objects: held.map(|held| held.objects),
            bytes: held.map(|held| held.bytes),
            quota: bucket.quota,
        }
    }

    /// As far as the feed has come, in no order. `None` until they have been counted.
    pub(crate) fn last(&self) -> Option<Vec<BucketUsage>> {
        let counted = self.counted.lock();
        let tally = &counted.as_ref()?.tally;
        let buckets = tally.buckets.iter().map(|(&id, known)| BucketUsage {
            name: known.name.clone(),
            namespace: known.namespace.clone(),
            objects: Some(tally.held(id).objects),
            bytes: Some(tally.held(id).bytes),
            quota: known.quota,
        });
        Some(buckets.collect())
    }
}

fn publication(Counted { tally, reached }: &Counted, buckets: &[BucketId]) -> Batch {
    let mut batch = Batch::default();
    for &id in buckets {
        batch = match tally.buckets.get(&id).filter(|known| known.quota.is_some()) {
            Some(known) => {
                let used = UsedBytes {
                    bytes: tally.held(id).bytes,
                    revisions_after_bucket: reached.0.saturating_sub(known.revision.0),
                };
                batch.put(&id, &used)
            }
            None => batch.delete::<UsedBytes>(&id),
        };
    }
    batch
}
