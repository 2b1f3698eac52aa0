//! The calls that do the work of several: reads together, reads by prefix, and groups.

use std::collections::BTreeMap;

use async_trait::async_trait;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use reweave_catalog::{records::Upload, *};
use reweave_types::{BucketId, UploadId};

use crate::{puts, random_key, span};

pub(crate) async fn contract(store: &dyn Store) {
    reads_together_agree_with_reads_apart(store).await;
    each_rider_commits_or_fails_alone(store).await;
    takes_the_largest_group_and_no_other(store).await;
    gives_the_first_key_under_each_prefix(store).await;
}

async fn reads_together_agree_with_reads_apart(store: &dyn Store) {
    let rng = &mut ChaCha8Rng::seed_from_u64(2);
    let mut read = |number: usize| match number % 2 {
        0 => Read::key(&random_key(rng)),
        _ => Read::page(span(&random_key(rng), &random_key(rng)), rng.random_range(0..5)),
    };
    let mut reads: Vec<Read> = (1..MAX_BATCH).map(&mut read).collect();
    reads.push(Read::page(span(b"m", b"n"), usize::MAX));

    let pages = store.read(&reads).await.unwrap();
    assert_eq!(pages.len(), reads.len());
    assert!(pages.iter().filter(|page| !page.is_empty()).count() > 20);
    for (read, page) in reads.iter().zip(&pages) {
        assert_eq!(*page, store.range(&read.span, read.limit.min(1000)).await.unwrap());
    }

    let bare: Vec<Read> = reads.into_iter().map(Read::without_values).collect();
    let revisions =
        |pages: Vec<Vec<Entry>>| Vec::from_iter(pages.concat().into_iter().map(|one| (one.key, one.revision)));
    assert_eq!(revisions(store.read(&bare).await.unwrap()), revisions(pages));
}

async fn each_rider_commits_or_fails_alone(store: &dyn Store) {
    let rng = &mut ChaCha8Rng::seed_from_u64(3);
    let mut model = BTreeMap::<Vec<u8>, Entry>::new();
    let mut outcomes = [0; 2];
    for round in 0..100u8 {
        let lead_holds = round % 5 != 0;
        let mut group = Group {
            lead: puts([b"g".to_vec()], &[round]),
            riders: Vec::new(),
        };
        if !lead_holds {
            group.lead.checks.push(Check::Exists(b"absent".to_vec()));
        }

        let mut expected = Vec::new();
        for key in (0..6).map(|number| vec![b'g', number]) {
            let old = model.get(&key).cloned();
            let value = rng.random_bool(0.7).then(|| vec![rng.random_range(0..4), round]);
            let revision = old.as_ref().map(|old| old.revision);
            let expects = if rng.random_bool(0.7) { revision } else { None };
            let floor = [&[][..], &[1], &[2, 0]][rng.random_range(0..3)];

            let newest = Revision(revision.map_or(1, |revision| revision.0) + rng.random_range(0..6) - 1);

            let is_replaceable = |old: &Entry| old.value[..] >= *floor && old.revision <= newest;
            let holds = expects == revision && old.as_ref().is_none_or(is_replaceable);
            expected.push(if holds { Ride::Committed } else { Ride::Refused(old) });
            let batch = Batch {
                checks: vec![Check::Is(key.clone(), expects)],
                writes: vec![(key, value)],
            };
            let rider = Rider::new(batch).over_at_least(floor);
            group.riders.push(rider.over_none_after(newest));
        }

        let committed = store.commit_group(group.clone()).await.unwrap();
        assert_eq!(committed.is_some(), lead_holds);
        if let Some(GroupCommit { revision, rides }) = committed {
            assert_eq!(rides, expected, "round {round}");
            let riders = group.riders.into_iter().zip(&rides);
            let winners = riders.filter(|(_, ride)| **ride == Ride::Committed);
            for (key, value) in winners
                .flat_map(|(rider, _)| rider.batch.writes)
                .chain(group.lead.writes)
            {
                match value {
                    Some(value) => model.insert(key.clone(), Entry { key, value, revision }),
                    None => model.remove(&key),
                };
            }
            for ride in rides {
                outcomes[usize::from(ride == Ride::Committed)] += 1;
            }
        }
        let stored = store.range(&span(b"g", b"h"), 100).await.unwrap();
        assert!(stored.iter().eq(model.values()), "round {round}");
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}

async fn takes_the_largest_group_and_no_other(store: &dyn Store) {
    let rider = |number: usize| {
        let keys = (0..2).map(|part| vec![b'w', number as u8, part]);
        let batch = puts(keys, &[7; 7000]).check(Check::Is(b"absent".to_vec(), None));
        Rider::new(batch).over_at_least(&[1])
    };
    let group = |riders: Vec<Rider>| Group {
        lead: puts((0..16).map(|number| vec![b'v', number]), &[0; 16_000]),
        riders,
    };
    let too_many = (0..=Seats::MAX_RIDERS).map(rider).collect();
    for riders in [too_many, vec![rider(0), rider(0)]] {
        let outcome = store.commit_group(group(riders)).await;
        assert!(matches!(outcome, Err(CatalogError::Refused(_))));
    }
    let largest = group((0..Seats::MAX_RIDERS).map(rider).collect());
    let committed = store.commit_group(largest).await.unwrap().unwrap();
    assert_eq!(committed.rides, vec![Ride::Committed; Seats::MAX_RIDERS]);
}

/// An upload's key goes on past its text, and there a delimiter must not count.
async fn gives_the_first_key_under_each_prefix(store: &dyn Store) {
    const BUCKET: BucketId = BucketId(1);
    const ID: UploadId = UploadId(u128::from_be_bytes([b'/' + 1; 16]));
    let mut names = Vec::new();
    for (folder, keys) in [0, 1, 2, 900, 3, 30, 30, 1500, 1, 100]
        .repeat(2)
        .into_iter()
        .enumerate()
    {
        names.push(format!("f{folder:02}"));
        names.extend((0..keys).map(|key| format!("f{folder:02}/{}é/{key}", key / 7)));
    }
    names.extend((0..1500).map(|key| format!("flat{key}")));
    names.sort();
    let key_of = |name: &String| Span::under::<Upload>(&(BUCKET, name.clone(), ID)).start;
    for group in names.chunks(MAX_BATCH) {
        store.commit(puts(group.iter().map(key_of), b"")).await.unwrap();
    }

    let asks = [
        ("", "/"),
        ("f03/", "/"),
        ("f07/1", "é/"),
        ("f1", "0"),
        ("", "!"),
        ("x", "/"),
    ];
    for (prefix, delimiter) in asks {
        let rolled_up = |name: &&String| {
            let end = name[prefix.len()..].find(delimiter)?;
            Some(name[..prefix.len() + end].to_owned())
        };
        let mut firsts: Vec<&String> = names.iter().filter(|name| name.starts_with(prefix)).collect();
        firsts.dedup_by(|a, b| rolled_up(a).is_some() && rolled_up(a) == rolled_up(b));

        let within = Span::text::<Upload>(&BUCKET, prefix);
        let rollup = Rollup::new::<Upload>(&BUCKET, prefix, delimiter).unwrap();
        for limit in [1, 7, 40, 1001, 9000] {
            let found = store.skim(&within, &rollup, limit).await.unwrap();
            let expected = firsts.iter().copied().take(limit).map(key_of);
            assert!(
                found.into_iter().map(|entry| entry.key).eq(expected),
                "{prefix} {delimiter} {limit}"
            );
        }
    }
}

/// A store that was written before these calls were added.
struct Plain(Embedded);

#[async_trait]
impl Store for Plain {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        self.0.get(key).await
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        self.0.range(span, limit).await
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        self.0.commit(batch).await
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        self.0.revision().await
    }

    async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        self.0.dump(pages).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_defaults_keep_the_contract() {
    crate::contract(std::sync::Arc::new(Plain(Embedded::in_memory().unwrap()))).await;
}
