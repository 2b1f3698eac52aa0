//! The store for one process, in a redb file.

mod history;

use std::{path::Path, sync::Arc};

use async_trait::async_trait;
use parking_lot::Mutex;
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition};
use tokio::sync::oneshot;

use crate::{
    Batch, CatalogError, Change, Commit, Entry, Feed, Group, GroupCommit, Read, Revision, Rollup, Span, Store, read,
    store::DUMP_PAGE,
};
use history::History;

/// Each key's revision and value.
const ENTRIES: TableDefinition<&[u8], (u64, &[u8])> = TableDefinition::new("entries");
const REVISION: TableDefinition<(), u64> = TableDefinition::new("revision");
const CACHE_BYTES: usize = 64 << 20;

type Entries<'a> = redb::Table<'a, &'static [u8], (u64, &'static [u8])>;
type Outcome = Result<Option<GroupCommit>, CatalogError>;

trait ReadableEntries: ReadableTable<&'static [u8], (u64, &'static [u8])> {}
impl<T: ReadableTable<&'static [u8], (u64, &'static [u8])>> ReadableEntries for T {}

pub struct Embedded(Arc<Shared>);

struct Shared {
    database: Database,
    /// Batches that arrive during one sync share the next.
    waiting: Mutex<Vec<Waiting>>,
    writer: Mutex<()>,
    history: History,
}

struct Waiting {
    group: Group,
    reply: oneshot::Sender<Outcome>,
}

fn unavailable(error: impl ToString) -> CatalogError {
    CatalogError::Unavailable(error.to_string())
}

impl Embedded {
    /// Opens the file, or makes it.
    pub fn open(path: &Path) -> Result<Self, CatalogError> {
        Self::start(Database::builder().set_cache_size(CACHE_BYTES).create(path))
    }

    /// A store that is gone when it is dropped.
    pub fn in_memory() -> Result<Self, CatalogError> {
        Self::start(Database::builder().create_with_backend(redb::backends::InMemoryBackend::new()))
    }

    fn start(database: Result<Database, DatabaseError>) -> Result<Self, CatalogError> {
        let database = database.map_err(|error| CatalogError::Refused(error.to_string()))?;
        let shared = Shared {
            database,
            waiting: Mutex::default(),
            writer: Mutex::default(),
            history: History::new(),
        };
        // This makes the tables, and starts the history.
        shared.apply(Vec::new()).map_err(unavailable)?;
        Ok(Self(Arc::new(shared)))
    }

    async fn view<T: Send + 'static>(
        &self,
        work: impl FnOnce(redb::ReadTransaction) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T, CatalogError> {
        let shared = self.0.clone();
        tokio::task::spawn_blocking(move || work(shared.database.begin_read()?))
            .await
            .map_err(unavailable)?
            .map_err(unavailable)
    }

    async fn submit(&self, group: Group) -> Outcome {
        let (reply, outcome) = oneshot::channel();
        let first = {
            let mut waiting = self.0.waiting.lock();
            waiting.push(Waiting { group, reply });
            waiting.len() == 1
        };
        if first {
            let shared = self.0.clone();
            tokio::task::spawn_blocking(move || shared.apply_waiting());
        }
        outcome.await.map_err(unavailable)?
    }
}

impl Shared {
    /// Commits the groups in order, with one sync.
    fn apply(&self, groups: Vec<Group>) -> Result<Vec<Option<GroupCommit>>, redb::Error> {
        let transaction = self.database.begin_write()?;
        let mut outcomes = Vec::new();
        let mut commits = Vec::new();
        let mut entries = transaction.open_table(ENTRIES)?;
        let mut counter = transaction.open_table(REVISION)?;
        let before = Revision(counter.get(())?.map_or(0, |stored| stored.value()));

        let mut revision = before;
        for group in groups {
            if let Some((batch, rides)) = group.decide(|span| first(&entries, span))? {
                revision.0 += 1;
                commits.extend(write(&mut entries, batch, revision)?);
                outcomes.push(Some(GroupCommit { revision, rides }));
            } else {
                outcomes.push(None);
            }
        }
        counter.insert((), revision.0)?;
        drop((entries, counter));

        // The feed comes second, so that it never tells of a commit that a crash undoes.
        transaction.commit()?;
        self.history.publish(before, commits, revision);
        Ok(outcomes)
    }

    fn apply_waiting(&self) {
        let _writer = self.writer.lock();
        let mut groups = Vec::new();
        let mut replies = Vec::new();
        for Waiting { group, reply } in self.waiting.lock().drain(..) {
            groups.push(group);
            replies.push(reply);
        }

        let outcomes = self.apply(groups).map_err(unavailable);
        for (at, reply) in replies.into_iter().enumerate() {
            let outcome = match &outcomes {
                Ok(outcomes) => Ok(outcomes[at].clone()),
                Err(error) => Err(error.clone()),
            };
            let _ = reply.send(outcome);
        }
    }
}

fn page(table: &impl ReadableEntries, span: &Span, limit: usize) -> Result<Vec<Entry>, redb::Error> {
    let mut page = Vec::new();
    if !span.is_empty() {
        for found in table.range(&span.start[..]..&span.end[..])?.take(limit) {
            let (key, value) = found?;
            page.push(entry(key.value(), value.value()));
        }
    }
    Ok(page)
}

fn first(table: &impl ReadableEntries, span: &Span) -> Result<Option<Entry>, redb::Error> {
    Ok(page(table, span, 1)?.pop())
}

fn write(entries: &mut Entries<'_>, batch: Batch, revision: Revision) -> Result<Option<Commit>, redb::Error> {
    let mut changes = Vec::with_capacity(batch.writes.len());
    for (key, value) in batch.writes {
        let old = match &value {
            Some(value) => entries.insert(&key[..], (revision.0, &value[..]))?,
            None => entries.remove(&key[..])?,
        };
        let replaced = old.map(|old| old.value().1.to_vec());
        changes.push(Change { key, value, replaced });
    }
    Ok(Commit::of(revision, changes))
}

fn entry(key: &[u8], (revision, value): (u64, &[u8])) -> Entry {
    Entry {
        key: key.to_vec(),
        value: value.to_vec(),
        revision: Revision(revision),
    }
}

#[async_trait]
impl Store for Embedded {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        let key = key.to_vec();
        self.view(move |view| {
            let table = view.open_table(ENTRIES)?;
            let found = table.get(&key[..])?;
            Ok(found.map(|found| entry(&key, found.value())))
        })
        .await
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        let span = span.clone();
        self.view(move |view| page(&view.open_table(ENTRIES)?, &span, limit))
            .await
    }

    async fn read(&self, reads: &[Read]) -> Result<Vec<Vec<Entry>>, CatalogError> {
        read::validate(reads)?;
        let reads = reads.to_vec();
        self.view(move |view| {
            let table = view.open_table(ENTRIES)?;
            reads.iter().map(|read| page(&table, &read.span, read.limit)).collect()
        })
        .await
    }

    async fn skim(&self, span: &Span, rollup: &Rollup, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        let mut unread = span.clone();
        let rollup = rollup.clone();
        self.view(move |view| {
            let table = view.open_table(ENTRIES)?;
            let mut found = Vec::new();
            while found.len() < limit
                && let Some(entry) = first(&table, &unread)?
            {
                unread.start = rollup.next_after(&entry.key);
                found.push(entry);
            }
            Ok(found)
        })
        .await
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        batch.validate()?;
        let committed = self.submit(Group::alone(batch)).await?;
        Ok(committed.map(|commit| commit.revision))
    }

    async fn commit_group(&self, group: Group) -> Outcome {
        group.validate()?;
        self.submit(group).await
    }

    async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        self.view(move |view| {
            let table = view.open_table(ENTRIES)?;
            let mut all = table
                .iter()?
                .map(|pair| pair.map(|(key, value)| entry(key.value(), value.value())));
            loop {
                let page: Vec<Entry> = all.by_ref().take(DUMP_PAGE).collect::<Result<_, _>>()?;
                if page.is_empty() || pages.blocking_send(page).is_err() {
                    return Ok(());
                }
            }
        })
        .await
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        self.view(|view| {
            let counter = view.open_table(REVISION)?;
            let revision = counter.get(())?.map_or(0, |stored| stored.value());
            Ok(Revision(revision))
        })
        .await
    }

    fn has_feed(&self) -> bool {
        true
    }

    async fn follow(&self, after: Option<Revision>) -> Result<Option<Feed>, CatalogError> {
        let now = self.revision().await?;
        let after = after.unwrap_or(now);
        if after > now {
            return Ok(None);
        }
        Ok(self.0.history.follow(after))
    }
}
