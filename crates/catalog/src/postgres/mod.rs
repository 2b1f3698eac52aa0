//! The store in a PostgreSQL database.
//!
//! A commit locks what it checks and what it writes, so that unrelated commits share a flush of the log.

mod address;
mod commit;
mod errors;
mod feed;

use async_trait::async_trait;
use deadpool_postgres::{Hook, HookError, Manager, Object, Pool, PoolError};
use tokio::time::timeout;
use tokio_postgres::{Row, types::ToSql};

use crate::{Batch, CatalogError, Entry, Feed, Revision, Span, Store, store::DUMP_PAGE};
use errors::{TIMEOUT, failed, in_time, timed_out};

/// For each process. The server must allow this many for every agent.
const CONNECTIONS: usize = 4;

const SESSION: &str = "SET default_transaction_isolation = 'read committed'; SET statement_timeout = '8s'; \
    SET idle_in_transaction_session_timeout = '10min'; \
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";
const FORMAT: &str = "SELECT to_regclass('reweave_entries') IS NOT NULL, to_regproc('reweave_commit_1') IS NOT NULL";
const RANGE: &str =
    "SELECT key, value, revision FROM reweave_entries WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3";
const GET: &str = "SELECT key, value, revision FROM reweave_entries WHERE key = $1";
const COMMIT: &str = "SELECT reweave_commit_1($1, $2, $3, $4, $5, $6, $7)";
const REVISION: &str = "SELECT CASE WHEN is_called THEN last_value ELSE 0 END FROM reweave_revision";
const BEGIN_DUMP: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";

pub struct Postgres(Pool);

/// Which format the database's tables have.
#[derive(PartialEq)]
enum Format {
    Absent,
    Ours,
    Other,
}

async fn read_format(client: &tokio_postgres::Client) -> Result<Format, tokio_postgres::Error> {
    let row = client.query_one(FORMAT, &[]).await?;
    let has_table = row.try_get(0)?;
    let has_function = row.try_get(1)?;
    Ok(match (has_table, has_function) {
        (false, false) => Format::Absent,
        (true, true) => Format::Ours,
        _ => Format::Other,
    })
}

/// Sets a new connection up, and makes the table if this is the first.
async fn set_up(client: &tokio_postgres::Client) -> Result<(), HookError> {
    client.batch_execute(SESSION).await.map_err(HookError::Backend)?;

    let mut made = Ok(());
    if read_format(client).await.map_err(HookError::Backend)? == Format::Absent {
        // All or nothing. It fails if another process gets there first.
        made = client.batch_execute(include_str!("schema.sql")).await;
    }
    if read_format(client).await.map_err(HookError::Backend)? == Format::Ours {
        return Ok(());
    }
    made.map_err(HookError::Backend)?;
    Err(HookError::message(
        "its tables have another format; run a newer Reweave",
    ))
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

impl Postgres {
    /// `authority` is the PEM certificate of the server's authority, if the URL and the system do not give it. Nothing
    /// is sent until the first call.
    pub fn new(url: &str, authority: Option<&str>) -> Result<Self, CatalogError> {
        let bad =
            |why: &dyn std::fmt::Display| CatalogError::Refused(format!("the PostgreSQL URL cannot be used: {why}"));
        let (config, tls) = address::parse(url, authority).map_err(|why| bad(&why))?;
        let pool = Pool::builder(Manager::new(config, tls)).max_size(CONNECTIONS);
        let pool = pool.post_create(Hook::async_fn(|client, _| Box::pin(set_up(client))));
        Ok(Self(pool.build().map_err(|why| bad(&why))?))
    }

    async fn client(&self) -> Result<Object, CatalogError> {
        match timeout(TIMEOUT, self.0.get()).await.map_err(timed_out)? {
            Ok(client) => Ok(client),
            Err(PoolError::Backend(error) | PoolError::PostCreateHook(HookError::Backend(error))) => Err(failed(error)),
            Err(error) => Err(CatalogError::Refused(format!("PostgreSQL: {error}"))),
        }
    }

    async fn query(&self, sql: &str, values: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>, CatalogError> {
        let client = self.client().await?;
        let query = async {
            let statement = client.prepare_cached(sql).await?;
            match client.query(&statement, values).await {
                Err(error) if feed::lost_its_sequence(&error) => client.query(&statement, values).await,
                answer => answer,
            }
        };
        let answer = timeout(TIMEOUT, query).await;
        if !matches!(answer, Ok(Ok(_))) {
            // Its server may be gone without a word, or no longer be the primary.
            drop(Object::take(client));
        }
        answer.map_err(timed_out)?.map_err(failed)
    }
}

#[async_trait]
impl Store for Postgres {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        let rows = self.query(GET, &[&key]).await?;
        Ok(entries(rows)?.pop())
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        let rows = self.query(RANGE, &[&span.start, &span.end, &limit]).await?;
        entries(rows)
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        batch.validate()?;
        let arguments = commit::Arguments::new(batch);
        let rows = self.query(COMMIT, &arguments.in_order()).await?;
        let Some(row) = rows.first() else { return Ok(None) };
        let revision: Option<i64> = row.try_get(0).map_err(failed)?;
        Ok(revision.map(|revision| Revision(revision as u64)))
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        let rows = self.query(REVISION, &[]).await?;
        let Some(row) = rows.first() else {
            return Ok(Revision(0));
        };
        let revision: i64 = row.try_get(0).map_err(failed)?;
        Ok(Revision(revision as u64))
    }

    async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        // It leaves the pool, so that nobody else finds its transaction open.
        let client = Object::take(self.client().await?);
        in_time(client.batch_execute(BEGIN_DUMP)).await?;

        let mut start: Vec<u8> = Vec::new();
        let end: &[u8] = &[0xff];
        let limit = DUMP_PAGE as i64;
        loop {
            let values: [&(dyn ToSql + Sync); 3] = [&start, &end, &limit];
            let rows = in_time(client.query(RANGE, &values)).await?;
            let page = entries(rows)?;
            let Some(last) = page.last() else { return Ok(()) };
            start = last.next_key();
            if pages.send(page).await.is_err() {
                return Ok(());
            }
        }
    }

    fn has_feed(&self) -> bool {
        true
    }

    async fn follow(&self, after: Option<Revision>) -> Result<Option<Feed>, CatalogError> {
        feed::follow(Object::take(self.client().await?), after).await
    }
}
