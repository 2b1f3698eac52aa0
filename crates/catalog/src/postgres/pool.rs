//! A process's connections, and the two ways in which a statement is sent on one.
//!
//! Statements are unnamed, and each takes one round trip, as a pooler in transaction mode needs.
//!
//! A commit that waits for a synchronous standby outlives its client's patience, and its connection. Cancelling it
//! would show readers a commit that no standby has. So it keeps its connection and its turn until it ends. The server
//! then gets no more connections for as long as it says that the standby stalls, and one is always left for reads.

use std::{sync::Arc, time::Duration};

use deadpool_postgres::{ClientWrapper, Hook, HookError, Manager, Object, PoolError};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, error::Elapsed, timeout},
};
use tokio_postgres::{
    Client, Config, Error, Row,
    error::SqlState,
    types::{ToSql, Type},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    errors::{TIMEOUT, failed, timed_out},
    setup::set_up,
};
use crate::CatalogError;

/// For each process. The server must allow this many for every agent.
const CONNECTIONS: usize = 4;
const WRITERS: usize = CONNECTIONS - 1;
const STALLED: &str = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND datname = current_database() \
    AND query_start < clock_timestamp() - interval '1 second'";
const ASK_WITHIN: Duration = Duration::from_secs(2);
/// A pooler keeps its connections to a primary that has vanished until its clients give theirs up.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

pub(super) type Value<'a> = (&'a (dyn ToSql + Sync), Type);

/// Clones share it.
#[derive(Clone)]
pub(super) struct Pool {
    connections: deadpool_postgres::Pool,
    writers: Arc<Semaphore>,
}

/// A connection with a write on it.
struct Writer {
    pool: Pool,
    client: Object,
    _turn: OwnedSemaphorePermit,
}

/// What a question on another connection shows.
#[derive(PartialEq)]
enum Server {
    AwaitsStandby,
    /// As when waiting commits hold all of a pooler's connections.
    Silent,
    /// It has no commit waiting, or has failed.
    Other,
}

/// If this is dropped before the write's answer, a task waits for that.
struct Unanswered(Option<Writer>);

impl Pool {
    pub(super) fn new(config: Config, tls: MakeRustlsConnect) -> Result<Self, deadpool_postgres::BuildError> {
        let builder = deadpool_postgres::Pool::builder(Manager::new(config, tls)).max_size(CONNECTIONS);
        let builder = builder.post_create(Hook::async_fn(|client, _| Box::pin(set_up(client))));
        Ok(Self {
            connections: builder.build()?,
            writers: Arc::new(Semaphore::new(WRITERS)),
        })
    }

    async fn client(&self) -> Result<Object, CatalogError> {
        match timeout(TIMEOUT, self.connections.get()).await.map_err(timed_out)? {
            Ok(client) => Ok(client),
            Err(PoolError::Backend(error) | PoolError::PostCreateHook(HookError::Backend(error))) => Err(failed(error)),
            Err(error) => Err(CatalogError::Refused(format!("PostgreSQL: {error}"))),
        }
    }

    /// A connection that leaves the pool.
    pub(super) async fn detach(&self) -> Result<ClientWrapper, CatalogError> {
        Ok(Object::take(self.client().await?))
    }

    pub(super) async fn read(&self, sql: &str, values: &[Value<'_>]) -> Result<Vec<Row>, CatalogError> {
        let answer = read_within(TIMEOUT, self.client().await?, sql, values).await;
        answer.map_err(timed_out)?.map_err(failed)
    }

    pub(super) async fn write(&self, sql: &str, values: &[Value<'_>]) -> Result<Vec<Row>, CatalogError> {
        let began = Instant::now();
        let answer = timeout(TIMEOUT, self.write_in_turn(sql, values)).await;
        let answer = answer.map_err(timed_out).flatten();
        // A commit that waited for the locks of a stalled one fails too.
        if answer.is_err() && began.elapsed() > ASK_WITHIN && self.look_at_server().await == Server::AwaitsStandby {
            let why = "PostgreSQL's commits are waiting for a synchronous standby";
            return Err(CatalogError::Unavailable(why.into()));
        }
        answer
    }

    async fn write_in_turn(&self, sql: &str, values: &[Value<'_>]) -> Result<Vec<Row>, CatalogError> {
        let turn = self.writers.clone().acquire_owned().await;
        let writer = Writer {
            _turn: turn.map_err(|error| CatalogError::Unavailable(error.to_string()))?,
            client: self.client().await?,
            pool: self.clone(),
        };
        let mut sent = Unanswered(None);
        let answer = query(&sent.0.insert(writer).client, sql, values).await;
        if let Some(writer) = sent.0.take()
            && answer.is_err()
        {
            drop(Object::take(writer.client));
        }
        answer.map_err(failed)
    }

    async fn look_at_server(&self) -> Server {
        let Ok(client) = timeout(ASK_WITHIN, self.client()).await else {
            return Server::Silent;
        };
        let Ok(client) = client else { return Server::Other };
        match read_within(ASK_WITHIN, client, STALLED, &[]).await {
            Ok(Ok(waiting)) if !waiting.is_empty() => Server::AwaitsStandby,
            Ok(_) => Server::Other,
            Err(_) => Server::Silent,
        }
    }
}

impl Writer {
    /// Gives the connection up only if no standby explains its silence, as when its server has been replaced.
    async fn outwait(self) {
        let has_answered = {
            // This is answered after whatever was sent before it.
            let mut answer = std::pin::pin!(self.client.batch_execute(""));
            let mut last_explained = Instant::now();
            loop {
                if let Ok(answer) = timeout(ASK_WITHIN, &mut answer).await {
                    break answer.is_ok();
                }
                match self.pool.look_at_server().await {
                    Server::AwaitsStandby => last_explained = Instant::now(),
                    Server::Silent if last_explained.elapsed() < LONGEST_SILENCE => {}
                    Server::Silent | Server::Other => break false,
                }
            }
        };
        if !has_answered {
            drop(Object::take(self.client));
        }
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        if let Some(writer) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(writer.outwait());
        }
    }
}

async fn read_within(
    patience: Duration,
    client: Object,
    sql: &str,
    values: &[Value<'_>],
) -> Result<Result<Vec<Row>, Error>, Elapsed> {
    let answer = timeout(patience, query(&client, sql, values)).await;
    if !matches!(answer, Ok(Ok(_))) {
        // Its server may be gone without a word, or no longer be the primary.
        drop(Object::take(client));
    }
    answer
}

async fn query(client: &Client, sql: &str, values: &[Value<'_>]) -> Result<Vec<Row>, Error> {
    match client.query_typed(sql, values).await {
        Err(error) if lost_its_sequence(&error) => client.query_typed(sql, values).await,
        answer => answer,
    }
}

/// Whether a statement may have failed only because `feed.sql` dropped the sequence under it. It changed nothing.
fn lost_its_sequence(error: &Error) -> bool {
    // Which it is depends on when the server looked the name up.
    let codes = [
        SqlState::WRONG_OBJECT_TYPE,
        SqlState::UNDEFINED_TABLE,
        SqlState::INTERNAL_ERROR,
    ];
    error.code().is_some_and(|code| codes.contains(code))
}
