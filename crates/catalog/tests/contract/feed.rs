//! What every backend's feed must do.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::StreamExt;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use reweave_catalog::*;

use crate::{puts, span};

type State = BTreeMap<Vec<u8>, Vec<u8>>;

pub(crate) async fn put(store: &dyn Store, key: &[u8], value: &[u8]) -> Revision {
    store.commit(puts([key.to_vec()], value)).await.unwrap().unwrap()
}

/// Each commit replaces as much as it writes.
pub(crate) async fn write_megabytes(store: &dyn Store, count: u8) {
    for round in 0..count {
        put(store, b"large", &vec![round; 1_000_000]).await;
    }
}

pub(crate) async fn follow(store: &dyn Store, after: Option<Revision>) -> Feed {
    let feed = store.follow(after).await.unwrap().unwrap();
    assert!(after.is_none_or(|after| after == feed.after));
    feed
}

async fn next_item(feed: &mut Feed) -> Option<Result<Commit, CatalogError>> {
    let item = tokio::time::timeout(Duration::from_secs(120), feed.commits.next());
    item.await.unwrap()
}

pub(crate) async fn next(feed: &mut Feed) -> Commit {
    next_item(feed).await.unwrap().unwrap()
}

async fn read_through(feed: &mut Feed, last: Revision) -> Vec<Commit> {
    let mut commits = Vec::new();
    let mut reached = feed.after;
    while reached < last {
        let commit = next(feed).await;
        assert!(commit.revision > reached);
        reached = commit.revision;
        commits.push(commit);
    }
    commits
}

pub(crate) async fn read_to_error(feed: &mut Feed) -> Vec<Commit> {
    let mut commits = Vec::new();
    while let Ok(commit) = next_item(feed).await.unwrap() {
        commits.push(commit);
    }
    assert!(next_item(feed).await.is_none());
    commits
}

/// In pages so small that commits come between them.
async fn scan(store: &dyn Store, table: u8) -> State {
    let mut state = State::new();
    let mut rest = span(&[table], &[table + 1]);
    loop {
        let page = store.range(&rest, 16).await.unwrap();
        let Some(last) = page.last() else { return state };
        rest = rest.past(last);
        state.extend(page.into_iter().map(|entry| (entry.key, entry.value)));
    }
}

fn apply(state: &mut State, key: Vec<u8>, value: Option<Vec<u8>>) -> Option<Vec<u8>> {
    match value {
        Some(value) => state.insert(key, value),
        None => state.remove(&key),
    }
}

/// Writes to a few keys, in no order. Some fail their check, and some change nothing.
fn random_batch(rng: &mut ChaCha8Rng) -> Batch {
    let mut batch = Batch::default();
    for _ in 0..rng.random_range(0..4) {
        let key = vec![b'f', rng.random_range(0..12)];
        let value = (0..rng.random_range(0..4)).map(|_| rng.random()).collect();
        if batch.writes.iter().all(|(earlier, _)| *earlier != key) {
            batch.writes.push((key, rng.random_bool(0.6).then_some(value)));
        }
    }
    if rng.random_bool(0.3) {
        batch.checks.push(Check::Exists(vec![b'f', rng.random_range(0..12)]));
    }
    batch
}

async fn commit_at_random(store: Arc<dyn Store>, seed: u64) -> Vec<(Revision, Batch)> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut committed = Vec::new();
    for _ in 0..50 {
        let batch = random_batch(&mut rng);
        if let Some(revision) = store.commit(batch.clone()).await.unwrap() {
            committed.push((revision, batch));
        }
    }
    committed
}

/// What the feed must say of batches that were committed to an empty table.
fn model(mut committed: Vec<(Revision, Batch)>) -> Vec<Commit> {
    // etcd gives a batch that changed nothing the revision of the last one that did, so it must come after that one.
    let only_deletes = |batch: &Batch| batch.writes.iter().all(|(_, value)| value.is_none());
    committed.sort_by_key(|(revision, batch)| (*revision, only_deletes(batch)));
    let mut state = State::new();
    let mut commits = Vec::new();
    // Of two such batches that only delete, nothing tells which came first. Together they have the same effect.
    for batches in committed.chunk_by(|a, b| a.0 == b.0) {
        let (revision, _) = batches[0];
        let mut changes = Vec::new();
        for (key, value) in batches.iter().flat_map(|(_, batch)| batch.writes.clone()) {
            let replaced = apply(&mut state, key.clone(), value.clone());
            if value.is_some() || replaced.is_some() {
                changes.push(Change { key, value, replaced });
            }
        }
        changes.sort_by(|a, b| a.key.cmp(&b.key));
        if !changes.is_empty() {
            commits.push(Commit { revision, changes });
        }
    }
    commits
}

async fn tells_exactly_what_racing_commits_did(store: &Arc<dyn Store>) {
    let mut feed = follow(&**store, None).await;
    let start = feed.after;
    let listen = async {
        let mut heard: Vec<Commit> = Vec::new();
        while heard.last().is_none_or(|last| last.changes[0].key != b"end") {
            heard.push(next(&mut feed).await);
        }
        heard
    };
    let race = async {
        let racers = (0..12).map(|seed| tokio::spawn(commit_at_random(store.clone(), seed)));
        let mut committed = futures::future::try_join_all(racers).await.unwrap().concat();
        let end = put(&**store, b"end", b"").await;
        committed.push((end, puts([b"end".to_vec()], b"")));
        committed
    };
    let (heard, committed) = tokio::join!(listen, race);

    let succeeded = committed.len();
    let expected = model(committed);
    assert!(300 < expected.len() && expected.len() < succeeded && succeeded < 600);
    assert_eq!(heard, expected);
    resumes_anywhere(&**store, start, &expected).await;
}

async fn resumes_anywhere(store: &dyn Store, start: Revision, all: &[Commit]) {
    let last = all.last().unwrap().revision;
    let mut whole = follow(store, Some(start)).await;
    assert_eq!(read_through(&mut whole, last).await, all);

    for at in (0..all.len() - 1).step_by(97) {
        let revision = all[at].revision;
        let mut resumed = follow(store, Some(revision)).await;
        assert_eq!(read_through(&mut resumed, last).await, all[at + 1..]);

        let mut just_before = follow(store, Some(Revision(revision.0 - 1))).await;
        assert_eq!(next(&mut just_before).await, all[at]);
    }
}

/// No key is written twice, so nothing hides a commit that both the scan and the feed miss.
async fn completes_a_scan_that_began_amid_commits(store: &Arc<dyn Store>) {
    let table = b'g';
    let (stop, stopped) = tokio::sync::watch::channel(false);
    let write = |writer: u8| {
        let store = store.clone();
        let stopped = stopped.clone();
        tokio::spawn(async move {
            for round in (0..=u8::MAX).take_while(|_| !*stopped.borrow()) {
                put(&*store, &[table, round, writer], &[round]).await;
            }
        })
    };
    let writers: Vec<_> = (0..8).map(write).collect();

    let mut followers = Vec::new();
    for _ in 0..4 {
        put(&**store, &[table], b"").await;
        let feed = follow(&**store, None).await;
        followers.push((feed, scan(&**store, table).await));
    }
    stop.send_replace(true);
    futures::future::try_join_all(writers).await.unwrap();

    let last = put(&**store, &[table], b"last").await;
    let truth = scan(&**store, table).await;
    for (mut feed, mut state) in followers {
        let commits = read_through(&mut feed, last).await;
        for change in commits.into_iter().flat_map(|commit| commit.changes) {
            apply(&mut state, change.key, change.value);
        }
        assert_eq!(state, truth);
    }
}

async fn carries_the_largest_batch(store: &dyn Store) {
    let keys: Vec<_> = (0..MAX_BATCH as u8).map(|at| vec![b'l', at]).collect();
    let value = |round: u8| (round > 0).then(|| vec![round; (1 << 20) / MAX_BATCH - 2]);
    let mut feed = follow(store, None).await;
    let mut expected = Vec::new();
    for (old, new) in [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)] {
        let batch = Batch {
            checks: Vec::new(),
            writes: keys.iter().map(|key| (key.clone(), value(new))).collect(),
        };
        let revision = store.commit(batch).await.unwrap().unwrap();
        let change = |key: &Vec<u8>| Change {
            key: key.clone(),
            value: value(new),
            replaced: value(old),
        };
        let changes = keys.iter().map(change).collect();
        expected.push(Commit { revision, changes });
        assert!(Some(&next(&mut feed).await) == expected.last());
    }

    // Together they are more than one answer holds.
    let mut late = follow(store, Some(feed.after)).await;
    assert!(read_through(&mut late, expected[4].revision).await == expected);
}

async fn knows_nothing_of_the_future(store: &dyn Store) {
    let now = store.revision().await.unwrap();
    for future in [now.0 + 1, now.0 + 1000, 1 << 63, u64::MAX] {
        assert!(store.follow(Some(Revision(future))).await.unwrap().is_none());
    }
}

/// The commits go on though nobody reads. The feed must then fail, so it cannot have kept them all.
async fn leaves_an_idle_follower_behind_and_says_so(store: &dyn Store, forget: impl AsyncFn()) {
    let mut idle = follow(store, None).await;
    let mut written = vec![put(store, b"idle", b"").await];
    assert_eq!(next(&mut idle).await.revision, written[0]);

    write_megabytes(store, 12).await;
    // More than etcd queues for a watcher.
    for _ in 0..400 {
        written.push(put(store, b"idle", b"").await);
    }
    forget().await;

    let heard = read_to_error(&mut idle).await;
    let small = heard.iter().filter(|commit| commit.changes[0].key == b"idle");
    for (commit, revision) in small.zip(&written[1..]) {
        assert_eq!(commit.revision, *revision);
    }
    let reached = heard.last().map_or(written[0], |last| last.revision);
    assert_eq!(reached.0 - written[0].0, heard.len() as u64, "a commit was skipped");
    assert!(store.follow(Some(reached)).await.unwrap().is_none());
    assert!(store.follow(Some(Revision(0))).await.unwrap().is_none());

    let mut fresh = follow(store, None).await;
    let revision = put(store, b"idle", b"").await;
    assert_eq!(next(&mut fresh).await.revision, revision);
}

/// `forget` makes the store forget the commits so far.
pub(crate) async fn contract(store: Arc<dyn Store>, forget: impl AsyncFn()) {
    assert!(store.has_feed());
    completes_a_scan_that_began_amid_commits(&store).await;
    tells_exactly_what_racing_commits_did(&store).await;
    carries_the_largest_batch(&*store).await;
    knows_nothing_of_the_future(&*store).await;
    leaves_an_idle_follower_behind_and_says_so(&*store, forget).await;
}
