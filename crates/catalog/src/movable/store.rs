//! Each call, guarded by the `Move` record, on whichever store is in charge.

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use tokio::sync::mpsc;

use super::{Home, Movable};
use crate::{
    Batch, CatalogError, Check, Commit, Entry, Feed, Group, GroupCommit, Read, Revision, Ride, Rollup, Room, Span,
    Store, records::Move,
};

/// No key has it, so a check that names a revision of an earlier store fails, and its caller reads again.
const STALE: Revision = Revision(i64::MAX as u64);

impl Home {
    fn store(&self) -> &dyn Store {
        self.catalog.store()
    }

    fn outward(&self, revision: Revision) -> Revision {
        Revision(revision.0.saturating_add(self.offset))
    }

    fn entries_outward(&self, mut entries: Vec<Entry>) -> Vec<Entry> {
        for entry in &mut entries {
            entry.revision = self.outward(entry.revision);
        }
        entries
    }

    fn inward(&self, mut batch: Batch) -> Batch {
        for check in &mut batch.checks {
            if let Check::Is(_, Some(revision)) = check {
                let own = revision.0.checked_sub(self.offset).filter(|&own| own > 0);
                *revision = own.map_or(STALE, Revision);
            }
        }
        batch
    }
}

impl Movable {
    /// For a read that may take several calls. What it found counts if its store was still in charge after it.
    async fn confirmed<'a, F>(&'a self, read: impl Fn(&'a dyn Store) -> F) -> Result<Vec<Entry>, CatalogError>
    where
        F: Future<Output = Result<Vec<Entry>, CatalogError>>,
    {
        loop {
            let home = self.home();
            let entries = read(home.store()).await?;
            if !self.look(home).await?.is_left() {
                return Ok(home.entries_outward(entries));
            }
        }
    }

    async fn home_in_charge(&self) -> Result<&Home, CatalogError> {
        loop {
            let home = self.home();
            if !self.look(home).await?.is_left() {
                return Ok(home);
            }
        }
    }
}

#[async_trait]
#[deny(
    clippy::missing_trait_methods,
    reason = "a default would hide what the real store does"
)]
impl Store for Movable {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        Ok(self.read(&[Read::key(key)]).await?.concat().pop())
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        if span.narrow {
            let mut pages = self.read(&[Read::page(span.clone(), limit)]).await?;
            return Ok(pages.pop().unwrap_or_default());
        }
        self.confirmed(|store| store.range(span, limit)).await
    }

    async fn read(&self, reads: &[Read]) -> Result<Vec<Vec<Entry>>, CatalogError> {
        let guarded = [reads, &[Read::record::<Move>(&()).without_values()]].concat();
        loop {
            let home = self.home();
            let mut pages = home.store().read(&guarded).await?;
            let revision = pages.pop().and_then(|mut page| page.pop()).map(|entry| entry.revision);
            let is_as_before = revision == *home.open_at.lock();
            if is_as_before || !self.look(home).await?.is_left() {
                return Ok(pages.into_iter().map(|page| home.entries_outward(page)).collect());
            }
        }
    }

    async fn skim(&self, span: &Span, rollup: &Rollup, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        self.confirmed(|store| store.skim(span, rollup, limit)).await
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        loop {
            let home = self.home();
            let expected = *home.open_at.lock();
            let guarded = home.inward(batch.clone()).expect::<Move>(&(), expected);
            if let Some(revision) = home.store().commit(guarded).await? {
                return Ok(Some(home.outward(revision)));
            }
            if !self.should_retry(home, expected).await? {
                return Ok(None);
            }
        }
    }

    async fn commit_group(&self, group: Group) -> Result<Option<GroupCommit>, CatalogError> {
        loop {
            let home = self.home();
            let expected = *home.open_at.lock();
            let mut guarded = group.clone();
            guarded.lead = home.inward(guarded.lead).expect::<Move>(&(), expected);
            for rider in &mut guarded.riders {
                rider.batch = home.inward(std::mem::take(&mut rider.batch));
                let own = |newest: Revision| Revision(newest.0.saturating_sub(home.offset));
                rider.newest = rider.newest.map(own);
            }

            if let Some(mut commit) = home.store().commit_group(guarded).await? {
                commit.revision = home.outward(commit.revision);
                for ride in &mut commit.rides {
                    if let Ride::Refused(Some(entry)) = ride {
                        entry.revision = home.outward(entry.revision);
                    }
                }
                return Ok(Some(commit));
            }
            if !self.should_retry(home, expected).await? {
                return Ok(None);
            }
        }
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        let home = self.home();
        Ok(home.outward(home.store().revision().await?))
    }

    async fn dump(&self, pages: mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        let home = self.home_in_charge().await?;
        let (sender, mut dumped) = mpsc::channel(1);
        let pass_on = async move {
            while let Some(page) = dumped.recv().await
                && pages.send(home.entries_outward(page)).await.is_ok()
            {}
        };
        tokio::join!(home.store().dump(sender), pass_on).0
    }

    async fn room(&self) -> Result<Room, CatalogError> {
        self.home().store().room().await
    }

    fn has_feed(&self) -> bool {
        self.home().store().has_feed()
    }

    /// It brings the commits of one store. A follower that must know of a move pins its catalogue.
    async fn follow(&self, after: Option<Revision>) -> Result<Option<Feed>, CatalogError> {
        let home = self.home_in_charge().await?;
        let offset = home.offset;
        if after.is_some_and(|after| after.0 < offset) {
            return Ok(None);
        }
        let after = after.map(|after| Revision(after.0 - offset));
        let Some(feed) = home.store().follow(after).await? else {
            return Ok(None);
        };
        let outward = move |commit: Commit| Commit {
            revision: Revision(commit.revision.0.saturating_add(offset)),
            ..commit
        };
        Ok(Some(Feed {
            after: home.outward(feed.after),
            commits: feed.commits.map_ok(outward).boxed(),
        }))
    }
}
