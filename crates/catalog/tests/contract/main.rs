//! What every backend must do. `make e2e` also runs this against real servers, whose addresses it sets.
#![allow(clippy::unwrap_used)]

mod calls;
mod etcd;
mod feed;
mod postgres;

use std::{collections::BTreeMap, sync::Arc};

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use reweave_catalog::*;

fn span(start: &[u8], end: &[u8]) -> Span {
    Span {
        start: start.to_vec(),
        end: end.to_vec(),
        narrow: false,
    }
}

fn puts(keys: impl IntoIterator<Item = Vec<u8>>, value: &[u8]) -> Batch {
    Batch {
        checks: Vec::new(),
        writes: keys.into_iter().map(|key| (key, Some(value.to_vec()))).collect(),
    }
}

/// One of so few keys that they often collide, and are prefixes of one another.
fn random_key(rng: &mut ChaCha8Rng) -> Vec<u8> {
    const BYTES: [u8; 4] = [0, 1, b'/', 0xff];
    let mut key = vec![b'm'];
    for _ in 0..rng.random_range(0..3) {
        key.push(BYTES[rng.random_range(0..4)]);
    }
    key
}

/// Up to three puts and deletes.
fn random_writes(rng: &mut ChaCha8Rng, value: &[u8]) -> BTreeMap<Vec<u8>, Option<Vec<u8>>> {
    let mut writes = BTreeMap::new();
    for _ in 0..3 {
        let key = random_key(rng);
        let is_put = rng.random_bool(0.6);
        writes.insert(key, is_put.then(|| value.to_vec()));
    }
    writes
}

async fn agrees_with_a_map(store: &dyn Store) {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut model = BTreeMap::<Vec<u8>, Entry>::new();
    let mut outcomes = [0; 2];
    for round in 0..400u32 {
        let a = random_key(&mut rng);
        let b = random_key(&mut rng);
        let limit = rng.random_range(0..9);
        let within: Vec<Entry> = model
            .values()
            .filter(|entry| a <= entry.key && entry.key < b)
            .cloned()
            .collect();
        assert_eq!(store.get(&a).await.unwrap().as_ref(), model.get(&a));
        assert_eq!(
            store.range(&span(&a, &b), limit).await.unwrap(),
            within[..limit.min(within.len())]
        );

        let revision = |key: &Vec<u8>| model.get(key).map(|entry| entry.revision);
        let (check, holds) = match round % 4 {
            0 => (Check::Is(a.clone(), revision(&a)), true),
            1 => (Check::Is(a.clone(), revision(&b)), revision(&a) == revision(&b)),
            2 => (Check::Exists(a.clone()), model.contains_key(&a)),
            _ => (Check::Empty(span(&a, &b)), within.is_empty()),
        };
        let writes = random_writes(&mut rng, &round.to_be_bytes());
        let batch = Batch {
            checks: vec![check],
            writes: writes.clone().into_iter().collect(),
        };
        let committed = store.commit(batch).await.unwrap();
        assert_eq!(committed.is_some(), holds, "round {round}");
        outcomes[usize::from(holds)] += 1;

        let Some(revision) = committed else { continue };
        assert!(store.revision().await.unwrap() >= revision);
        for (key, value) in writes {
            let old = match value {
                Some(value) => model.insert(key.clone(), Entry { key, value, revision }),
                None => model.remove(&key),
            };
            assert!(old.is_none_or(|old| old.revision < revision));
        }
    }
    assert!(outcomes.iter().all(|&count| count > 50));
}

async fn pages_through_many_keys(store: &dyn Store) {
    let keys: Vec<Vec<u8>> = (0..6000u32).map(|number| format!("p{number:05}").into()).collect();
    for group in keys.chunks(MAX_BATCH) {
        store.commit(puts(group.to_vec(), b"")).await.unwrap().unwrap();
    }
    for (first, limit) in [(0, 1), (0, 1000), (777, 3000), (5990, 100), (0, 10_000)] {
        let page = store.range(&span(&keys[first], b"q"), limit).await.unwrap();
        assert!(page.iter().map(|entry| &entry.key).eq(keys[first..].iter().take(limit)));
    }
}

async fn loses_no_update_in_a_race(store: Arc<dyn Store>) {
    let add_ten = |store: Arc<dyn Store>| async move {
        let mut added = 0;
        while added < 10 {
            let old = store.get(b"counter").await.unwrap();
            let next = old.as_ref().map_or(0, |old| old.value[0]) + 1;
            let unchanged = Check::Is(b"counter".to_vec(), old.map(|old| old.revision));
            let batch = puts([b"counter".to_vec()], &[next]).check(unchanged);
            if store.commit(batch).await.unwrap().is_some() {
                added += 1;
            }
        }
    };
    let racers = (0..8).map(|_| tokio::spawn(add_ten(store.clone())));
    futures::future::try_join_all(racers).await.unwrap();
    assert_eq!(store.get(b"counter").await.unwrap().unwrap().value, [80]);
}

/// Of two batches that each forbid what the other writes, only one may commit.
async fn lets_no_key_into_a_span_that_was_found_empty(store: &dyn Store) {
    for round in 0..50u8 {
        let parent = vec![b's', round];
        let child = vec![b'r', round, 1];
        store.commit(puts([parent.clone()], b"")).await.unwrap();
        let link = puts([child], b"").check(Check::Exists(parent.clone()));
        let remove = Batch {
            checks: vec![Check::Empty(span(&[b'r', round], &[b'r', round + 1]))],
            writes: vec![(parent, None)],
        };
        let (linked, removed) = tokio::join!(store.commit(link), store.commit(remove));
        assert_ne!(linked.unwrap().is_some(), removed.unwrap().is_some());
    }
}

async fn refuses_what_the_strictest_backend_would(store: &dyn Store) {
    let too_many = puts((0..=MAX_BATCH).map(|at| vec![b'x', at as u8]), b"");
    let too_large = puts([b"x".to_vec()], &vec![0; 2 << 20]);
    let one_key_twice = puts([b"x".to_vec(), b"x".to_vec()], b"");
    for batch in [too_many, too_large, one_key_twice] {
        assert!(matches!(store.commit(batch).await, Err(CatalogError::Refused(_))));
    }
    assert_eq!(store.range(&span(b"x", b"y"), 1).await.unwrap(), []);

    let just_fits = puts([b"x".to_vec()], &vec![0; 1_000_000]);
    assert!(store.commit(just_fits).await.unwrap().is_some());
}

async fn dumps_one_moment(store: &dyn Store) {
    let before = store.range(&span(b"", b"z"), 100_000).await.unwrap();
    let (pages, mut dumped) = tokio::sync::mpsc::channel::<Vec<Entry>>(1);
    let listen = async {
        let mut all = Vec::new();
        while let Some(page) = dumped.recv().await {
            all.extend(page);
            let later = puts([b"p05999".to_vec(), b"y".to_vec()], b"later");
            store.commit(later).await.unwrap();
        }
        all
    };
    let (sent, all) = tokio::join!(store.dump(pages), listen);
    sent.unwrap();
    assert!(all.len() > 6000);
    assert!(all == before);
}

async fn contract(store: Arc<dyn Store>) {
    agrees_with_a_map(&*store).await;
    pages_through_many_keys(&*store).await;
    dumps_one_moment(&*store).await;
    refuses_what_the_strictest_backend_would(&*store).await;
    lets_no_key_into_a_span_that_was_found_empty(&*store).await;
    calls::contract(&*store).await;
    loses_no_update_in_a_race(store).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redb_keeps_the_contract() {
    let dir = tempfile::tempdir().unwrap();
    let store = Arc::new(Embedded::open(&dir.path().join("catalog")).unwrap());
    contract(store.clone()).await;

    let forget = async || feed::write_megabytes(&*store, 10).await;
    feed::contract(store.clone(), forget).await;
}

#[tokio::test]
async fn redbs_history_starts_when_its_file_is_opened() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("catalog");
    let store = Embedded::open(&path).unwrap();
    let first = feed::put(&store, b"a", b"1").await;
    let second = feed::put(&store, b"a", b"2").await;
    let mut open = store.follow(None).await.unwrap().unwrap();
    drop(store);
    assert!(feed::read_to_error(&mut open).await.is_empty());

    let store = Embedded::open(&path).unwrap();
    assert!(store.follow(Some(first)).await.unwrap().is_none());
    let mut resumed = store.follow(Some(second)).await.unwrap().unwrap();
    let third = feed::put(&store, b"a", b"3").await;
    assert_eq!(feed::next(&mut resumed).await.revision, third);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a server; `make e2e` starts one and runs this"]
async fn etcd_keeps_the_contract() {
    let url = std::env::var("REWEAVE_TEST_ETCD").unwrap();
    let etcd = Arc::new(Etcd::new(&url, None).unwrap());
    tokio::join!(
        contract(etcd.clone()),
        etcd::feed_ends_when_its_member_falls_silent(&url)
    );
    feed::contract(etcd.clone(), async || etcd.compact().await.unwrap()).await;

    // etcd answers the second with an error that only its text tells from others.
    etcd.compact().await.unwrap();
    etcd.compact().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a server; `make e2e` starts one and runs this"]
async fn postgres_keeps_the_contract() {
    let url = std::env::var("REWEAVE_TEST_POSTGRES").unwrap();
    let store = Arc::new(Postgres::new(&url, None).unwrap());
    contract(store.clone()).await;
    postgres::feed_keeps_the_contract(store.clone(), &url).await;

    // The first follower has replaced the function that commits.
    postgres::empty(&url).await;
    contract(store).await;
}
