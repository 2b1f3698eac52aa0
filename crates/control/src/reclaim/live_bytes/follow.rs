//! Keeps the counts current: one pass over the objects and the references, and then the feed.

use std::{convert::Infallible, time::Duration};

use futures::TryStreamExt;
use parking_lot::Mutex;
use reweave_catalog::{
    Catalog, CatalogError, Feed, Span,
    records::{Reference, StoredObject},
};
use tokio::time::sleep;

use super::counts::{Counts, Usage};
use crate::state::may_follow;

const RETRY_AFTER: Duration = Duration::from_secs(2);
const PAGE: usize = 2000;

pub(super) struct Follower<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) counts: &'a Mutex<Counts>,
}

impl Follower<'_> {
    pub(super) async fn run(&self) -> Infallible {
        loop {
            if let Err(error) = self.follow().await {
                tracing::debug!("the count of live bytes has lost the feed: {error}");
            }
            sleep(RETRY_AFTER).await;
        }
    }

    async fn follow(&self) -> Result<(), CatalogError> {
        if !may_follow(self.catalog).await? {
            return Ok(());
        }
        let reached = {
            let counts = self.counts.lock();
            counts
                .following
                .filter(|_| !counts.is_in_pass())
                .map(|following| following.reached)
        };
        if reached.is_some()
            && let Some(feed) = self.catalog.follow(reached).await?
        {
            return self.apply(feed).await;
        }

        let Some(feed) = self.catalog.follow(None).await? else {
            return Ok(());
        };
        self.counts.lock().begin_pass(feed.after);
        tokio::try_join!(biased; self.pass(), self.apply(feed)).map(drop)
    }

    async fn pass(&self) -> Result<(), CatalogError> {
        for span in [Span::all::<StoredObject>(), Span::all::<Reference>()] {
            let mut pages = self.catalog.pages(span, PAGE);
            while let Some(page) = pages.try_next().await? {
                let mut counts = self.counts.lock();
                for usage in page.iter().filter_map(|entry| Usage::of(&entry.key, &entry.value)) {
                    counts.add(&usage);
                }
            }
        }
        let revision = self.catalog.revision().await?;
        self.counts.lock().end_pass(revision);
        Ok(())
    }

    async fn apply(&self, mut feed: Feed) -> Result<(), CatalogError> {
        while let Some(commit) = feed.commits.try_next().await? {
            self.counts.lock().apply(&commit);
        }
        Ok(())
    }
}
