//! Reads and commits, as calls to etcd.
//!
//! etcd walks a whole range even when asked for its first few keys. So about one key in 256, chosen by its hash, is
//! also written as a **fence** in a second key space, and a read of a wide span first finds a fence to stop at.
//! Fences are only hints: a missing or stale one costs time, never a key.

use async_trait::async_trait;

use super::{
    client::{Client, EtcdTls},
    dumps::Dumps,
    errors::Repeat,
    feed,
    wire::{self, Compare, Operation, RangeRequest, RangeResponse, RequestOp, TxnRequest, TxnResponse, Write},
};
use crate::{Batch, CatalogError, Check, Entry, Feed, Revision, Room, Span, Store, store::DUMP_PAGE};

const FENCE_SPACING: usize = 256;
const MAX_OPERATIONS: usize = 128;
const NOW: Revision = Revision(0);
/// The revision that etcd takes an absent key, and an empty range, to have.
const ABSENT: Revision = Revision(0);

pub struct Etcd {
    pub(super) client: Client,
    /// What the keys of entries start with.
    entries: Vec<u8>,
    /// What the keys of fences start with.
    fences: Vec<u8>,
    /// What the keys of notes start with.
    pub(super) notes: Vec<u8>,
    pub(super) dumps: Dumps,
}

/// etcd's answer to a read.
struct Page {
    entries: Vec<Entry>,
    /// Of the whole store.
    revision: Revision,
}

impl Etcd {
    /// `url` is `etcd://HOST:PORT[,HOST:PORT...][/PREFIX]`, which needs `tls`, or the same with `etcd+http` for an
    /// etcd without it. Nothing is sent until the first call.
    pub fn new(url: &str, tls: Option<EtcdTls>) -> Result<Self, CatalogError> {
        let bad = |why: &str| CatalogError::Refused(format!("{url:?} {why}"));
        let (rest, tls) = match url.split_once("://") {
            Some(("etcd", _)) if tls.is_none() => return Err(bad("needs certificates; give their directory")),
            Some(("etcd", rest)) => (rest, tls),
            Some(("etcd+http", rest)) => (rest, None),
            _ => {
                return Err(bad(
                    "is not a catalogue address; write etcd://HOST:PORT, with commas between members",
                ));
            }
        };
        let (hosts, prefix) = match rest.split_once('/') {
            Some((hosts, prefix)) if !prefix.is_empty() => (hosts, prefix),
            _ => (rest.trim_end_matches('/'), "reweave"),
        };
        if !hosts.split(',').all(is_host_and_port) {
            return Err(bad("must give a host and a port for each member"));
        }
        Ok(Self {
            client: Client::new(hosts.split(',').map(String::from).collect(), tls),
            entries: format!("/{prefix}\0e").into(),
            fences: format!("/{prefix}\0f").into(),
            notes: format!("/{prefix}\0n").into(),
            dumps: Dumps::default(),
        })
    }

    /// Reads from the key space `space`, as it was `at` a revision or as it is [`NOW`]. An empty `end` reads just
    /// `start`.
    async fn read(
        &self,
        space: &[u8],
        start: &[u8],
        end: &[u8],
        limit: usize,
        at: Revision,
    ) -> Result<Page, CatalogError> {
        let range_end = if end.is_empty() {
            Vec::new()
        } else {
            [space, end].concat()
        };
        let request = RangeRequest {
            key: [space, start].concat(),
            range_end,
            limit: limit.try_into().unwrap_or(0),
            revision: at.0 as i64,
        };
        let reply: RangeResponse = self
            .client
            .call("/etcdserverpb.KV/Range", request, Repeat::Safe)
            .await?;

        let entries = reply.kvs.into_iter().filter_map(|found| {
            let key = found.key.strip_prefix(space)?.to_vec();
            Some(Entry {
                key,
                value: found.value,
                revision: Revision(found.mod_revision as u64),
            })
        });
        Ok(Page {
            entries: entries.collect(),
            revision: Revision(reply.header.revision as u64),
        })
    }

    async fn range_at(&self, span: &Span, limit: usize, at: Revision) -> Result<Vec<Entry>, CatalogError> {
        let mut found = Vec::new();
        let mut start = span.start.clone();
        while found.len() < limit && start < span.end {
            let wanted = limit - found.len();
            let end = self.stop_for(span, &start, wanted).await?;
            let page = self.read(&self.entries, &start, &end, wanted, at).await?;
            found.extend(page.entries);
            start = end;
        }
        Ok(found)
    }

    /// Where to end a read of `span` from `start`, so that it probably covers `wanted` keys and not many more.
    async fn stop_for(&self, span: &Span, start: &[u8], wanted: usize) -> Result<Vec<u8>, CatalogError> {
        if span.narrow {
            return Ok(span.end.clone());
        }
        let count = wanted / FENCE_SPACING * 3 / 2 + 3;
        let fences = self.read(&self.fences, start, &span.end, count, NOW).await?.entries;
        match fences.into_iter().nth(count - 1) {
            Some(fence) => Ok(fence.key),
            None => Ok(span.end.clone()),
        }
    }

    /// A check as etcd writes it, unless it holds whatever etcd has.
    fn compare(&self, check: &Check) -> Option<Compare> {
        let compare = |key: &[u8], result: i32, revision: Revision| Compare {
            result,
            target: wire::MOD_REVISION,
            key: [&self.entries[..], key].concat(),
            mod_revision: Some(revision.0 as i64),
            range_end: Vec::new(),
        };
        match check {
            Check::Is(key, revision) => Some(compare(key, wire::EQUAL, revision.unwrap_or(ABSENT))),
            Check::Exists(key) => Some(compare(key, wire::GREATER, ABSENT)),
            Check::Empty(span) if span.is_empty() => None,
            Check::Empty(span) => Some(Compare {
                range_end: [&self.entries[..], &span.end].concat(),
                ..compare(&span.start, wire::EQUAL, ABSENT)
            }),
        }
    }

    /// The batch, with as many of its keys' fences as there is room for.
    fn transaction(&self, batch: Batch) -> TxnRequest {
        let compare = batch.checks.iter().filter_map(|check| self.compare(check)).collect();

        let room = MAX_OPERATIONS - batch.writes.len();
        let mut success = Vec::new();
        for (key, value) in batch.writes.iter().filter(|(key, _)| has_fence(key)).take(room) {
            let fence = value.as_ref().map(|_| Vec::new());
            success.push(write(&self.fences, key, fence));
        }
        for (key, value) in batch.writes {
            success.push(write(&self.entries, &key, value));
        }
        TxnRequest { compare, success }
    }
}

fn is_host_and_port(address: &str) -> bool {
    let authority = address.parse::<http::uri::Authority>();
    authority.is_ok_and(|authority| authority.port().is_some())
}

fn has_fence(key: &[u8]) -> bool {
    (crc_fast::crc32_iscsi(key) as usize).is_multiple_of(FENCE_SPACING)
}

/// A put, or with no value a delete.
fn write(space: &[u8], key: &[u8], value: Option<Vec<u8>>) -> RequestOp {
    let key = [space, key].concat();
    let operation = match value {
        Some(value) => Operation::Put(Write { key, value }),
        None => Operation::Delete(Write { key, value: Vec::new() }),
    };
    RequestOp {
        operation: Some(operation),
    }
}

#[async_trait]
impl Store for Etcd {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        let mut page = self.read(&self.entries, key, &[], 1, NOW).await?;
        Ok(page.entries.pop())
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        self.range_at(span, limit, NOW).await
    }

    async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        let at = self.revision().await?;
        let _spared = self.dumps.begin(at);
        let mut rest = Span::everything();
        loop {
            let page = self.range_at(&rest, DUMP_PAGE, at).await?;
            let Some(last) = page.last() else { return Ok(()) };
            rest.start = last.next_key();
            if pages.send(page).await.is_err() {
                return Ok(());
            }
        }
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        batch.validate()?;
        let request = self.transaction(batch);
        // Sent twice, a batch that had succeeded would fail its own checks, and the caller would take it for lost.
        let reply: TxnResponse = self
            .client
            .call("/etcdserverpb.KV/Txn", request, Repeat::Unsafe)
            .await?;
        Ok(reply.succeeded.then_some(Revision(reply.header.revision as u64)))
    }

    async fn room(&self) -> Result<Room, CatalogError> {
        self.room_with(&self.usage().await).await
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        let page = self.read(&self.entries, &[], &[], 1, NOW).await?;
        Ok(page.revision)
    }

    fn has_feed(&self) -> bool {
        true
    }

    async fn follow(&self, after: Option<Revision>) -> Result<Option<Feed>, CatalogError> {
        let now = self.revision().await?;
        let after = after.unwrap_or(now);
        if after > now {
            return Ok(None);
        }
        feed::follow(&self.client, &self.entries, after).await
    }
}
