//! The feed, read from the table that `feed.sql` has each commit write.
//!
//! Rows become visible out of order, and a commit that fails leaves its revision unused. So a follower never steps over
//! a missing row. It writes an empty one, which waits for a commit that has written that row and shuts out one that has
//! not.

use std::{collections::VecDeque, time::Duration};

use deadpool_postgres::ClientWrapper;
use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep_until};
use tokio_postgres::{Error, Row, types::Type};

use super::{
    errors::{failed, in_time},
    pool::{Pool, Value},
};
use crate::{CatalogError, Change, Commit, Feed, Revision, feed::fell_behind};

const POLL_EVERY: Duration = Duration::from_millis(200);
const PAGE_ROWS: i64 = 1000;
/// A page ends with the row that takes it past this.
const PAGE_BYTES: i64 = 4 << 20;

const IS_LOGGED: &str = "SELECT to_regclass('reweave_feed') IS NOT NULL";
const HORIZON: &str = "SELECT reweave_horizon(), pg_postmaster_start_time()::text FROM reweave_begin_1()";
const STATE: &str = "SELECT revision, pg_postmaster_start_time()::text FROM reweave_forgotten";
const PAGE: &str = "
    SELECT revision, keys, vals, replaced, so_far >= $3 OR place = $2 FROM (
        SELECT *, sum(bytes) OVER earlier AS so_far, row_number() OVER earlier AS place FROM (
            SELECT *, pg_column_size(keys) + pg_column_size(vals) + pg_column_size(replaced) AS bytes
            FROM reweave_feed WHERE revision > $1 ORDER BY revision LIMIT $2
        ) AS page WINDOW earlier AS (ORDER BY revision)
    ) AS sized WHERE so_far - bytes < $3 ORDER BY revision";
const FILL: &str = "
    INSERT INTO reweave_feed (revision) SELECT generate_series($1, $2) FROM reweave_begin_1()
    WHERE pg_postmaster_start_time()::text = $3 ON CONFLICT DO NOTHING";

struct Follower {
    /// For writes, which may have to wait for a standby.
    pool: Pool,
    client: ClientWrapper,
    /// When its server started. Behind a pooler, one connection can lead to another server later.
    server: String,
    /// The last row that has been read.
    reached: i64,
    ready: VecDeque<Commit>,
    next_poll: Instant,
}

async fn start_logging(client: &ClientWrapper) -> Result<(), Error> {
    let is_logged = async || client.query_typed_one(IS_LOGGED, &[]).await?.try_get::<_, bool>(0);
    if is_logged().await? {
        return Ok(());
    }
    // All or nothing. It fails if another process gets there first.
    let made = client.batch_execute(include_str!("feed.sql")).await;
    if is_logged().await? { Ok(()) } else { made }
}

pub(super) async fn follow(pool: &Pool, after: Option<Revision>) -> Result<Option<Feed>, CatalogError> {
    let client = pool.detach().await?;
    in_time(start_logging(&client)).await?;
    let Some(row) = pool.write(HORIZON, &[]).await?.pop() else {
        return Ok(None);
    };
    let horizon: i64 = row.try_get(0).map_err(failed)?;
    let after = match after {
        None => Revision(horizon as u64),
        Some(after) if after.0 < horizon as u64 => after,
        Some(_) => return Ok(None),
    };

    let follower = Follower {
        pool: pool.clone(),
        client,
        server: row.try_get(1).map_err(failed)?,
        reached: after.0 as i64,
        ready: VecDeque::new(),
        next_poll: Instant::now(),
    };
    if follower.is_behind().await? {
        return Ok(None);
    }
    let commits = stream::try_unfold(follower, |mut follower| async move {
        let commit = follower.next().await?;
        Ok(Some((commit, follower)))
    });
    Ok(Some(Feed {
        after,
        commits: commits.boxed(),
    }))
}

impl Follower {
    async fn next(&mut self) -> Result<Commit, CatalogError> {
        loop {
            if let Some(commit) = self.ready.pop_front() {
                return Ok(commit);
            }
            sleep_until(self.next_poll).await;
            self.poll().await?;
        }
    }

    /// Whether the next row may have been trimmed by now.
    async fn is_behind(&self) -> Result<bool, CatalogError> {
        let row = in_time(self.client.query_typed_one(STATE, &[])).await?;
        let forgotten: i64 = row.try_get(0).map_err(failed)?;
        let server: &str = row.try_get(1).map_err(failed)?;
        if server != self.server {
            return Err(CatalogError::Unavailable("PostgreSQL's server has changed".into()));
        }
        Ok(self.reached < forgotten)
    }

    async fn poll(&mut self) -> Result<(), CatalogError> {
        let start = self.reached;
        let values: [Value<'_>; 3] = [
            (&start, Type::INT8),
            (&PAGE_ROWS, Type::INT8),
            (&PAGE_BYTES, Type::INT8),
        ];
        let rows = in_time(self.client.query_typed(PAGE, &values)).await?;
        // Asked after the read, so that a trim cannot pass for a gap, or for a gap that was filled.
        if self.is_behind().await? {
            return Err(fell_behind());
        }

        for row in &rows {
            if revision_of(row)? != self.reached + 1 {
                break;
            }
            self.reached += 1;
            self.ready.extend(commit_of(row).map_err(failed)?);
        }

        // A gap further on is most likely a commit in flight, which will be there next time.
        let mut has_more = false;
        if let Some(last) = rows.last() {
            has_more = last.try_get(4).map_err(failed)?;
            if self.reached == start {
                let end = revision_of(last)?;
                let gap: [Value<'_>; 3] = [
                    (&(start + 1), Type::INT8),
                    (&end, Type::INT8),
                    (&self.server, Type::TEXT),
                ];
                self.pool.write(FILL, &gap).await?;
                has_more = true;
            }
        }
        if !has_more {
            self.next_poll = Instant::now() + POLL_EVERY;
        }
        Ok(())
    }
}

fn revision_of(row: &Row) -> Result<i64, CatalogError> {
    row.try_get(0).map_err(failed)
}

fn commit_of(row: &Row) -> Result<Option<Commit>, Error> {
    let revision: i64 = row.try_get(0)?;
    let keys: Vec<Vec<u8>> = row.try_get(1)?;
    let values: Vec<Option<Vec<u8>>> = row.try_get(2)?;
    let replaced: Vec<Option<Vec<u8>>> = row.try_get(3)?;

    let writes = keys.into_iter().zip(values).zip(replaced);
    let changes = writes.map(|((key, value), replaced)| Change { key, value, replaced });
    Ok(Commit::of(Revision(revision as u64), changes.collect()))
}
