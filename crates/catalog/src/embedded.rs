//! The store for one process, in a redb file.

use std::{path::Path, sync::Arc};

use async_trait::async_trait;
use parking_lot::Mutex;
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition};
use tokio::sync::oneshot;

use crate::{Batch, CatalogError, Check, Entry, Revision, Span, Store, store::DUMP_PAGE};

/// Each key's revision and value.
const ENTRIES: TableDefinition<&[u8], (u64, &[u8])> = TableDefinition::new("entries");
const REVISION: TableDefinition<(), u64> = TableDefinition::new("revision");
const CACHE_BYTES: usize = 64 << 20;

type Outcome = Result<Option<Revision>, CatalogError>;

pub struct Embedded(Arc<Shared>);

struct Shared {
    database: Database,
    /// Batches that arrive during one sync share the next.
    waiting: Mutex<Vec<(Batch, oneshot::Sender<Outcome>)>>,
    writer: Mutex<()>,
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
        };
        shared.apply(&[]).map_err(unavailable)?;
        Ok(Self(Arc::new(shared)))
    }

    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(redb::ReadTransaction) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T, CatalogError> {
        let shared = self.0.clone();
        tokio::task::spawn_blocking(move || work(shared.database.begin_read()?))
            .await
            .map_err(unavailable)?
            .map_err(unavailable)
    }
}

impl Shared {
    fn apply(&self, batches: &[Batch]) -> Result<Vec<Option<Revision>>, redb::Error> {
        let transaction = self.database.begin_write()?;
        let mut outcomes = Vec::new();
        {
            let (mut entries, mut counter) = (transaction.open_table(ENTRIES)?, transaction.open_table(REVISION)?);
            let mut revision = counter.get(())?.map_or(0, |stored| stored.value());
            for batch in batches {
                let mut holds = true;
                for check in &batch.checks {
                    holds &= match check {
                        Check::Is(key, expected) => {
                            entries.get(&key[..])?.map(|found| Revision(found.value().0)) == *expected
                        }
                        Check::Exists(key) => entries.get(&key[..])?.is_some(),
                        Check::Empty(span) => {
                            span.is_empty() || entries.range(&span.start[..]..&span.end[..])?.next().is_none()
                        }
                    };
                }
                revision += u64::from(holds);
                for (key, value) in batch.writes.iter().filter(|_| holds) {
                    match value {
                        Some(value) => entries.insert(&key[..], (revision, &value[..]))?,
                        None => entries.remove(&key[..])?,
                    };
                }
                outcomes.push(holds.then_some(Revision(revision)));
            }
            counter.insert((), revision)?;
        }
        transaction.commit()?;
        Ok(outcomes)
    }

    fn apply_waiting(&self) {
        let _writer = self.writer.lock();
        let (batches, replies): (Vec<_>, Vec<_>) = self.waiting.lock().drain(..).unzip();
        let outcomes = self.apply(&batches).map_err(unavailable);
        for (at, reply) in replies.into_iter().enumerate() {
            let _ = reply.send(outcomes.as_ref().map(|outcomes| outcomes[at]).map_err(Clone::clone));
        }
    }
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
        self.read(move |view| {
            Ok(view
                .open_table(ENTRIES)?
                .get(&key[..])?
                .map(|found| entry(&key, found.value())))
        })
        .await
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        if span.is_empty() {
            return Ok(Vec::new());
        }
        let span = span.clone();
        self.read(move |view| {
            let table = view.open_table(ENTRIES)?;
            let found = table.range(&span.start[..]..&span.end[..])?.take(limit);
            Ok(found
                .map(|pair| pair.map(|(key, value)| entry(key.value(), value.value())))
                .collect::<Result<_, _>>()?)
        })
        .await
    }

    async fn commit(&self, batch: Batch) -> Outcome {
        batch.validate()?;
        let (reply, outcome) = oneshot::channel();
        let first = {
            let mut waiting = self.0.waiting.lock();
            waiting.push((batch, reply));
            waiting.len() == 1
        };
        if first {
            let shared = self.0.clone();
            tokio::task::spawn_blocking(move || shared.apply_waiting());
        }
        outcome.await.map_err(unavailable)?
    }

    async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        self.read(move |view| {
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
        self.read(|view| {
            Ok(Revision(
                view.open_table(REVISION)?.get(())?.map_or(0, |stored| stored.value()),
            ))
        })
        .await
    }
}
