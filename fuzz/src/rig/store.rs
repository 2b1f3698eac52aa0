//! A catalogue in memory. Unlike redb's, it needs no thread, so it runs on the simulated clock.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures::{StreamExt, stream};
use reweave_catalog::{Batch, Catalog, CatalogError, Change, Check, Commit, Entry, Feed, Revision, Span, Store, Table};
use tokio::sync::{mpsc, watch};

/// Values by their keys.
pub(crate) type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

/// Whether a restore has no reason to add, change or drop such an entry.
pub(crate) fn is_copied_as_it_is(key: &[u8]) -> bool {
    let tables = [
        Table::BlobPage,
        Table::Bucket,
        Table::Manifest,
        Table::Object,
        Table::Part,
        Table::Reference,
    ];
    tables.iter().any(|&table| key.first() == Some(&(table as u8)))
}

/// Clones share the entries.
#[derive(Clone)]
pub(crate) struct MemoryStore(Arc<watch::Sender<State>>);

struct State {
    entries: BTreeMap<Vec<u8>, Entry>,
    revision: Revision,
    history: Vec<Commit>,
}

impl MemoryStore {
    pub(crate) fn with(entries: Entries) -> Self {
        let revision = Revision(1);
        let entry = |(key, value): (Vec<u8>, _)| (key.clone(), Entry { key, value, revision });
        Self(Arc::new(watch::Sender::new(State {
            entries: entries.into_iter().map(entry).collect(),
            revision,
            history: Vec::new(),
        })))
    }

    pub(crate) fn catalog(&self) -> Catalog {
        Catalog::new(self.clone())
    }

    pub(crate) fn entries(&self) -> Entries {
        let state = self.0.borrow();
        let pair = |entry: &Entry| (entry.key.clone(), entry.value.clone());
        state.entries.values().map(pair).collect()
    }

    /// The last value that a commit gave each key, even if it has been deleted since.
    pub(crate) fn written(&self) -> Entries {
        let state = self.0.borrow();
        let changes = state.history.iter().flat_map(|commit| commit.changes.clone());
        changes.filter_map(|change| Some((change.key, change.value?))).collect()
    }
}

impl State {
    fn within(&self, span: &Span) -> impl Iterator<Item = &Entry> {
        let from_start = self.entries.range(span.start.clone()..).map(|(_, entry)| entry);
        from_start.take_while(|entry| entry.key < span.end)
    }

    fn holds(&self, check: &Check) -> bool {
        match check {
            Check::Is(key, revision) => self.entries.get(key).map(|entry| entry.revision) == *revision,
            Check::Exists(key) => self.entries.contains_key(key),
            Check::Empty(span) => self.within(span).next().is_none(),
        }
    }

    fn apply(&mut self, mut batch: Batch) -> Option<Revision> {
        if !batch.checks.iter().all(|check| self.holds(check)) {
            return None;
        }
        self.revision.0 += 1;
        let revision = self.revision;

        batch.writes.sort();
        let mut changes = Vec::new();
        for (key, value) in batch.writes {
            let replaced = self.entries.remove(&key).map(|entry| entry.value);
            if let Some(value) = value.clone() {
                let key = key.clone();
                self.entries.insert(key.clone(), Entry { key, value, revision });
            }
            if value.is_some() || replaced.is_some() {
                changes.push(Change { key, value, replaced });
            }
        }
        if !changes.is_empty() {
            self.history.push(Commit { revision, changes });
        }
        Some(revision)
    }

    fn commit_after(&self, revision: Revision) -> Option<&Commit> {
        self.history.iter().find(|commit| commit.revision > revision)
    }
}

#[async_trait]
impl Store for MemoryStore {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        Ok(self.0.borrow().entries.get(key).cloned())
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        Ok(self.0.borrow().within(span).take(limit).cloned().collect())
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        // Other tasks get a turn between a read and the commit that rests on it.
        tokio::time::sleep(Duration::from_millis(1)).await;
        let mut outcome = None;
        self.0.send_modify(|state| outcome = state.apply(batch));
        Ok(outcome)
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        Ok(self.0.borrow().revision)
    }

    async fn dump(&self, pages: mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        let entries = self.0.borrow().entries.values().cloned().collect();
        let _ = pages.send(entries).await;
        Ok(())
    }

    fn has_feed(&self) -> bool {
        true
    }

    async fn follow(&self, after: Option<Revision>) -> Result<Option<Feed>, CatalogError> {
        let after = after.unwrap_or(self.0.borrow().revision);
        let commits = stream::unfold((self.0.subscribe(), after), async |(mut states, after)| {
            let has_more = |state: &State| state.commit_after(after).is_some();
            let commit = states.wait_for(has_more).await.ok()?.commit_after(after)?.clone();
            let revision = commit.revision;
            Some((Ok(commit), (states, revision)))
        });
        let commits = commits.boxed();
        Ok(Some(Feed { after, commits }))
    }
}
