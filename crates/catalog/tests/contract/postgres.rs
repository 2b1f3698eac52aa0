//! The feed on PostgreSQL, with commits stopped at the moments that a race seldom hits.

use std::{sync::Arc, time::Duration};

use reweave_catalog::*;
use tokio_postgres::Client;
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_rustls::rustls::{
    ClientConfig, RootCertStore,
    crypto::ring,
    pki_types::{CertificateDer, pem::PemObject},
};

use crate::feed::{self, follow, next, put};

/// Puts the key `h`, whose table has the lock 104, and does not end.
const BEGIN_A_COMMIT: &str = "BEGIN; SELECT reweave_commit_1('{104}', '{f}', '{}', '{}', '{}', '{h}', '{slow}')";

#[allow(deprecated, reason = "ring is the one provider that is built")]
async fn connect(url: &str) -> Client {
    let (url, authority) = url.split_once("?sslrootcert=").unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(authority).unwrap()).unwrap();
    let config = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()))
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let (client, connection) = tokio_postgres::connect(url, MakeRustlsConnect::new(config))
        .await
        .unwrap();
    tokio::spawn(connection);
    client
}

async fn number(sql: &Client, query: &str) -> i64 {
    sql.query_one(query, &[]).await.unwrap().get(0)
}

async fn until_blocked(sql: &Client, statements: i64) {
    let blocked = async {
        while number(sql, "SELECT count(*) FROM pg_locks WHERE NOT granted").await < statements {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), blocked).await.unwrap();
}

async fn logs_a_commit_that_began_before_the_log(store: &dyn Store, sql: &Client) {
    let earlier = put(store, b"h", b"unlogged").await;
    let before = put(store, b"h", b"old").await;
    let lock = "BEGIN; SELECT pg_advisory_xact_lock(1381455408, 104)";
    sql.batch_execute(lock).await.unwrap();

    let start = async {
        until_blocked(sql, 1).await;
        follow(store, Some(before)).await
    };
    let release = async {
        until_blocked(sql, 2).await;
        sql.batch_execute("COMMIT").await.unwrap();
    };
    let (revision, mut feed, ()) = tokio::join!(put(store, b"h", b"new"), start, release);
    put(store, b"h", b"newer").await;

    let commit = next(&mut feed).await;
    assert_eq!(commit.revision, revision);
    assert_eq!(commit.changes[0].replaced.as_deref(), Some(&b"old"[..]));
    assert!(store.follow(Some(earlier)).await.unwrap().is_none());
}

async fn starts_after_a_commit_in_flight(store: &dyn Store, sql: &Client) {
    sql.batch_execute(BEGIN_A_COMMIT).await.unwrap();
    let start = async {
        let feed = follow(store, None).await;
        (feed.after, store.get(b"h").await.unwrap().unwrap())
    };
    let end = async {
        until_blocked(sql, 1).await;
        sql.batch_execute("COMMIT").await.unwrap();
    };
    let ((after, seen), ()) = tokio::join!(start, end);
    assert_eq!(seen.value, b"slow");
    assert!(seen.revision <= after);
}

async fn waits_for_a_commit_that_was_overtaken(store: &dyn Store, sql: &Client) {
    for (ending, first_key) in [("COMMIT", b"h"), ("ROLLBACK", b"i")] {
        let mut feed = follow(store, None).await;
        sql.batch_execute(BEGIN_A_COMMIT).await.unwrap();
        put(store, b"i", b"quick").await;
        let end = async {
            until_blocked(sql, 1).await;
            sql.batch_execute(ending).await.unwrap();
        };
        let (first, ()) = tokio::join!(next(&mut feed), end);
        assert_eq!(first.changes[0].key, first_key);
    }
}

async fn moves_a_commit_whose_revision_was_given_up(store: &dyn Store, sql: &Client) {
    let mut feed = follow(store, None).await;
    let fill = "INSERT INTO reweave_feed SELECT last_value + 1 FROM reweave_revision RETURNING revision";
    let given_up = number(sql, fill).await;
    let revision = put(store, b"h", b"moved").await;
    assert_eq!(revision.0, given_up as u64 + 1);
    assert_eq!(next(&mut feed).await.revision, revision);
    assert_eq!(store.get(b"h").await.unwrap().unwrap().revision, revision);
}

/// As if more commits than are kept had failed, and the next one is due to trim.
async fn forget(store: &dyn Store, sql: &Client) {
    let skip = "SELECT setval('reweave_feed_revision', (last_value / 256 + 1000) * 256 - 1) FROM reweave_revision";
    number(sql, skip).await;
    put(store, b"h", b"trims").await;
    assert_eq!(number(sql, "SELECT count(*) FROM reweave_feed").await, 1);
}

async fn ends_with_its_connection(store: &dyn Store, sql: &Client) {
    let mut feed = follow(store, None).await;
    let end = "SELECT count(pg_terminate_backend(pid, 60000)) FROM pg_stat_activity \
        WHERE query LIKE '%FROM reweave_forgotten' AND pid <> pg_backend_pid()";
    assert!(number(sql, end).await >= 1);
    put(store, b"h", b"unheard").await;
    assert!(feed::read_to_error(&mut feed).await.is_empty());
}

pub(crate) async fn feed_keeps_the_contract(store: Arc<dyn Store>, url: &str) {
    let sql = connect(url).await;
    logs_a_commit_that_began_before_the_log(&*store, &sql).await;
    starts_after_a_commit_in_flight(&*store, &sql).await;
    waits_for_a_commit_that_was_overtaken(&*store, &sql).await;
    moves_a_commit_whose_revision_was_given_up(&*store, &sql).await;
    ends_with_its_connection(&*store, &sql).await;
    feed::contract(store.clone(), async || forget(&*store, &sql).await).await;
}

pub(crate) async fn empty(url: &str) {
    let sql = connect(url).await;
    sql.batch_execute("DELETE FROM reweave_entries").await.unwrap();
}
