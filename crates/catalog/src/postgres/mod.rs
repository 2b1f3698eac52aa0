//! The store in a PostgreSQL database.
//!
//! A commit locks what it checks and what it writes, so that unrelated commits share a flush of the log.

mod address;
mod errors;

use std::{collections::BTreeMap, time::Duration};

use async_trait::async_trait;
use deadpool_postgres::{Hook, HookError, Manager, Object, Pool, PoolError};
use tokio::time::timeout;
use tokio_postgres::{Row, types::ToSql};

use crate::{Batch, CatalogError, Check, Entry, Revision, Span, Store, store::DUMP_PAGE};
use errors::failed;

/// For each process. The server must allow this many for every agent.
const CONNECTIONS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(10);
/// Keys share this many locks, which bounds the server's lock table. Locks 0 to 255 are those of whole tables.
const KEY_LOCKS: u32 = 1024;

const SESSION: &str = "SET default_transaction_isolation = 'read committed'; SET statement_timeout = '8s'; \
    SET idle_in_transaction_session_timeout = '10min'; \
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";
const FORMAT: &str = "SELECT to_regclass('reweave_entries') IS NOT NULL, to_regproc('reweave_commit_1') IS NOT NULL";
const RANGE: &str =
    "SELECT key, value, revision FROM reweave_entries WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3";

pub struct Postgres(Pool);

/// Sets a new connection up, and makes the table if this is the first.
async fn greet(client: &tokio_postgres::Client) -> Result<(), HookError> {
    client.batch_execute(SESSION).await.map_err(HookError::Backend)?;
    let format = async || {
        let row = client.query_one(FORMAT, &[]).await?;
        Ok::<(bool, bool), _>((row.try_get(0)?, row.try_get(1)?))
    };
    let mut made = Ok(());
    if format().await.map_err(HookError::Backend)? == (false, false) {
        // All or nothing. It fails if another process gets there first.
        made = client.batch_execute(include_str!("schema.sql")).await;
    }
    match format().await.map_err(HookError::Backend)? {
        (true, true) => Ok(()),
        _ => made.map_err(HookError::Backend).and(Err(HookError::message(
            "its tables have another format; run a newer Reweave",
        ))),
    }
}

fn entries(rows: Vec<Row>) -> Result<Vec<Entry>, CatalogError> {
    let entry = |row: Row| {
        Ok(Entry {
            key: row.try_get(0)?,
            value: row.try_get(1)?,
            revision: Revision(row.try_get::<_, i64>(2)? as u64),
        })
    };
    rows.into_iter().map(entry).collect::<Result<_, _>>().map_err(failed)
}

/// The locks that a batch needs, in the order in which every batch takes them, and whether each is exclusive.
fn locks(batch: &Batch) -> (Vec<i32>, Vec<bool>) {
    let mut locks = BTreeMap::<i32, bool>::new();
    let mut need = |lock: u32, exclusive: bool| *locks.entry(lock as i32).or_default() |= exclusive;
    let (table, own) = (
        |key: &[u8]| u32::from(*key.first().unwrap_or(&0)),
        |key: &[u8]| 256 + crc_fast::crc32_iscsi(key) % KEY_LOCKS,
    );
    for check in &batch.checks {
        match check {
            Check::Is(key, _) | Check::Exists(key) => need(own(key), false),
            // No key can be added to the span while nobody else writes to its table.
            Check::Empty(span) => (table(&span.start)..=table(&span.end)).for_each(|table| need(table, true)),
        }
    }
    for (key, _) in &batch.writes {
        need(table(key), false);
        need(own(key), true);
    }
    locks.into_iter().unzip()
}

impl Postgres {
    /// `authority` is the PEM certificate of the server's authority, if the URL and the system do not give it. Nothing
    /// is sent until the first call.
    pub fn new(url: &str, authority: Option<&str>) -> Result<Self, CatalogError> {
        let bad =
            |why: &dyn std::fmt::Display| CatalogError::Refused(format!("the PostgreSQL URL cannot be used: {why}"));
        let (config, tls) = address::parse(url, authority).map_err(|why| bad(&why))?;
        let pool = Pool::builder(Manager::new(config, tls)).max_size(CONNECTIONS);
        let pool = pool.post_create(Hook::async_fn(|client, _| Box::pin(greet(client))));
        Ok(Self(pool.build().map_err(|why| bad(&why))?))
    }

    async fn client(&self) -> Result<Object, CatalogError> {
        match timeout(PATIENCE, self.0.get()).await.map_err(silent)? {
            Ok(client) => Ok(client),
            Err(PoolError::Backend(error) | PoolError::PostCreateHook(HookError::Backend(error))) => Err(failed(error)),
            Err(error) => Err(CatalogError::Refused(format!("PostgreSQL: {error}"))),
        }
    }

    async fn query(&self, sql: &str, values: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>, CatalogError> {
        let client = self.client().await?;
        let answer = timeout(PATIENCE, async {
            client.query(&client.prepare_cached(sql).await?, values).await
        })
        .await;
        if !matches!(answer, Ok(Ok(_))) {
            // Its server may be gone without a word, or no longer be the primary.
            drop(Object::take(client));
        }
        answer.map_err(silent)?.map_err(failed)
    }
}

fn silent(_: tokio::time::error::Elapsed) -> CatalogError {
    CatalogError::Unavailable(format!("PostgreSQL gave no answer in {PATIENCE:?}"))
}

#[async_trait]
impl Store for Postgres {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        let rows = self
            .query(
                "SELECT key, value, revision FROM reweave_entries WHERE key = $1",
                &[&key],
            )
            .await?;
        Ok(entries(rows)?.pop())
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        entries(
            self.query(
                RANGE,
                &[&span.start, &span.end, &i64::try_from(limit).unwrap_or(i64::MAX)],
            )
            .await?,
        )
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        batch.validate()?;
        let (locks, exclusive) = locks(&batch);
        let check = |check| match check {
            Check::Is(key, revision) => (key, None, revision.unwrap_or_default().0 as i64),
            Check::Exists(key) => (key, None, -1),
            Check::Empty(span) => (span.start, Some(span.end), 0),
        };
        let (checked, ends, revisions): (Vec<_>, Vec<_>, Vec<_>) = batch.checks.into_iter().map(check).collect();
        let (keys, values): (Vec<_>, Vec<_>) = batch.writes.into_iter().unzip();
        let call = "SELECT reweave_commit_1($1, $2, $3, $4, $5, $6, $7)";
        let rows = self
            .query(call, &[&locks, &exclusive, &checked, &ends, &revisions, &keys, &values])
            .await?;
        let revision: Option<i64> = rows
            .first()
            .map(|row| row.try_get(0))
            .transpose()
            .map_err(failed)?
            .flatten();
        Ok(revision.map(|revision| Revision(revision as u64)))
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        let rows = self
            .query(
                "SELECT CASE WHEN is_called THEN last_value ELSE 0 END FROM reweave_revision",
                &[],
            )
            .await?;
        Ok(Revision(
            rows.first()
                .map_or(Ok(0), |row| row.try_get::<_, i64>(0))
                .map_err(failed)? as u64,
        ))
    }

    async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        // It leaves the pool, so that nobody else finds its transaction open.
        let (client, mut start) = (Object::take(self.client().await?), Vec::new());
        timeout(
            PATIENCE,
            client.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"),
        )
        .await
        .map_err(silent)?
        .map_err(failed)?;
        loop {
            let values: [&(dyn ToSql + Sync); 3] = [&start, &&[0xffu8][..], &(DUMP_PAGE as i64)];
            let page = entries(
                timeout(PATIENCE, client.query(RANGE, &values))
                    .await
                    .map_err(silent)?
                    .map_err(failed)?,
            )?;
            let Some(last) = page.last() else { return Ok(()) };
            start = [&last.key[..], &[0]].concat();
            if pages.send(page).await.is_err() {
                return Ok(());
            }
        }
    }
}
