//! The store in a PostgreSQL database.
//!
//! A commit locks what it checks and what it writes, so that unrelated commits share a flush of the log.

mod address;
mod commit;
mod errors;
mod feed;
mod pool;
mod setup;

use async_trait::async_trait;
use tokio_postgres::{Row, types::Type};

use crate::{
    Batch, CatalogError, Entry, Feed, Group, GroupCommit, Read, Revision, Rollup, Span, Store, read, store::DUMP_PAGE,
};
use errors::{failed, in_time};
use pool::{Pool, Value};

const READ: &str = "SELECT * FROM reweave_read_1($1, $2, $3, $4)";
const SKIM: &str = "SELECT * FROM reweave_skim_1($1, $2, $3, $4, $5)";
const REVISION: &str =
    "SELECT CASE WHEN is_called THEN last_value ELSE 0 END FROM reweave_revision, reweave_on_primary_1()";
const BEGIN_DUMP: &str =
    "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL idle_in_transaction_session_timeout = '10min'";
const DUMP: &str = "SELECT key, value, revision FROM reweave_entries WHERE key >= $1 ORDER BY key LIMIT $2";

pub struct Postgres(Pool);

fn entry(row: &Row) -> Result<Entry, CatalogError> {
    let entry = || {
        Ok(Entry {
            key: row.try_get(0)?,
            value: row.try_get(1)?,
            revision: Revision(row.try_get::<_, i64>(2)? as u64),
        })
    };
    entry().map_err(failed)
}

fn as_limit(limit: usize) -> i64 {
    i64::try_from(limit).unwrap_or(i64::MAX)
}

fn bad_url(why: impl std::fmt::Display) -> CatalogError {
    CatalogError::Refused(format!("the PostgreSQL URL cannot be used: {why}"))
}

/// A URL and an authority that mean in any process what `url` means in this one.
pub(crate) fn self_contained(url: &str) -> Result<(String, Option<String>), CatalogError> {
    address::self_contained(url).map_err(bad_url)
}

impl Postgres {
    /// `authority` is the PEM certificate of the server's authority, if the URL and the system do not give it. Nothing
    /// is sent until the first call.
    pub fn new(url: &str, authority: Option<&str>) -> Result<Self, CatalogError> {
        let (config, tls) = address::parse(url, authority).map_err(bad_url)?;
        Ok(Self(Pool::new(config, tls).map_err(bad_url)?))
    }

    async fn transact(&self, group: Group) -> Result<Option<GroupCommit>, CatalogError> {
        let arguments = commit::Arguments::new(group);
        let rows = self.0.write(commit::COMMIT, &arguments.in_order()).await?;
        arguments.outcome(&rows).map_err(failed)
    }
}

#[async_trait]
impl Store for Postgres {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        Ok(self.range(&Span::key(key), 1).await?.pop())
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        let mut pages = self.read(&[Read::page(span.clone(), limit)]).await?;
        Ok(pages.pop().unwrap_or_default())
    }

    async fn read(&self, reads: &[Read]) -> Result<Vec<Vec<Entry>>, CatalogError> {
        read::validate(reads)?;
        let starts: Vec<&[u8]> = reads.iter().map(|read| &read.span.start[..]).collect();
        let ends: Vec<&[u8]> = reads.iter().map(|read| &read.span.end[..]).collect();
        let limits: Vec<i64> = reads.iter().map(|read| as_limit(read.limit)).collect();
        let wants_values: Vec<bool> = reads.iter().map(|read| read.wants_values).collect();
        let values: [Value<'_>; 4] = [
            (&starts, Type::BYTEA_ARRAY),
            (&ends, Type::BYTEA_ARRAY),
            (&limits, Type::INT8_ARRAY),
            (&wants_values, Type::BOOL_ARRAY),
        ];

        let mut pages = vec![Vec::new(); reads.len()];
        for row in self.0.read(READ, &values).await? {
            let number: i32 = row.try_get(3).map_err(failed)?;
            if let Some(page) = pages.get_mut((number as usize).wrapping_sub(1)) {
                page.push(entry(&row)?);
            }
        }
        Ok(pages)
    }

    async fn skim(&self, span: &Span, rollup: &Rollup, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        let values: [Value<'_>; 5] = [
            (&span.start, Type::BYTEA),
            (&span.end, Type::BYTEA),
            (&(rollup.from as i32), Type::INT4),
            (&rollup.delimiter, Type::BYTEA),
            (&as_limit(limit), Type::INT8),
        ];
        self.0.read(SKIM, &values).await?.iter().map(entry).collect()
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        batch.validate()?;
        let committed = self.transact(Group::alone(batch)).await?;
        Ok(committed.map(|commit| commit.revision))
    }

    async fn commit_group(&self, group: Group) -> Result<Option<GroupCommit>, CatalogError> {
        group.validate()?;
        self.transact(group).await
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        let rows = self.0.read(REVISION, &[]).await?;
        let Some(row) = rows.first() else {
            return Ok(Revision(0));
        };
        let revision: i64 = row.try_get(0).map_err(failed)?;
        Ok(Revision(revision as u64))
    }

    async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        // It leaves the pool, so that nobody else finds its transaction open.
        let client = self.0.detach().await?;
        in_time(client.batch_execute(BEGIN_DUMP)).await?;

        let mut start: Vec<u8> = Vec::new();
        loop {
            let values: [Value<'_>; 2] = [(&start, Type::BYTEA), (&as_limit(DUMP_PAGE), Type::INT8)];
            let rows = in_time(client.query_typed(DUMP, &values)).await?;
            let page: Vec<Entry> = rows.iter().map(entry).collect::<Result<_, _>>()?;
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
        feed::follow(&self.0, after).await
    }
}
