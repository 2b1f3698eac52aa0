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
    space::Space,
    wire::{Operation, RangeRequest, RangeResponse, TxnRequest, TxnResponse},
};
use crate::{
    Batch, CatalogError, Entry, Feed, Group, GroupCommit, Read, Revision, Rollup, Room, Span, Store, read,
    store::DUMP_PAGE,
};

const FENCE_SPACING: usize = 256;
const NOW: Revision = Revision(0);

pub struct Etcd {
    pub(super) client: Client,
    pub(super) entries: Space,
    pub(super) fences: Space,
    pub(super) notes: Space,
    pub(super) dumps: Dumps,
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
            entries: Space(format!("/{prefix}\0e").into()),
            fences: Space(format!("/{prefix}\0f").into()),
            notes: Space(format!("/{prefix}\0n").into()),
            dumps: Dumps::default(),
        })
    }

    pub(super) async fn call_range(&self, request: RangeRequest) -> Result<RangeResponse, CatalogError> {
        self.client.call(RangeRequest::PATH, request, Repeat::Safe).await
    }

    /// Reads entries as they were `at` a revision, or as they are [`NOW`].
    async fn read_at(&self, read: &Read, at: Revision) -> Result<Vec<Entry>, CatalogError> {
        let request = RangeRequest {
            revision: at.0 as i64,
            ..self.entries.range(read)
        };
        Ok(self.entries.entries(self.call_range(request).await?))
    }

    /// A transaction that only reads is answered as a range is, with no write to the log.
    pub(super) async fn read_all(&self, reads: &[Read]) -> Result<Vec<Vec<Entry>>, CatalogError> {
        let range = |read| Operation::Range(self.entries.range(read)).into();
        let request = TxnRequest {
            success: reads.iter().map(range).collect(),
            ..TxnRequest::default()
        };
        let reply: TxnResponse = self.client.call("/etcdserverpb.KV/Txn", request, Repeat::Safe).await?;

        let ranges = reply.responses.into_iter().filter_map(|response| response.range);
        let pages: Vec<_> = ranges.map(|range| self.entries.entries(range)).collect();
        if pages.len() != reads.len() {
            return Err(CatalogError::Unavailable("etcd did not answer each read".into()));
        }
        Ok(pages)
    }

    pub(super) async fn fences_in(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        let request = self.fences.range(&Read::page(span.clone(), limit).without_values());
        Ok(self.fences.entries(self.call_range(request).await?))
    }

    async fn range_at(&self, span: &Span, limit: usize, at: Revision) -> Result<Vec<Entry>, CatalogError> {
        let mut found = Vec::new();
        let mut unread = span.clone();
        while found.len() < limit && !unread.is_empty() {
            let wanted = limit - found.len();
            let end = self.stop_for(&unread, wanted).await?;
            let leg = Span {
                end: end.clone(),
                ..unread.clone()
            };
            found.extend(self.read_at(&Read::page(leg, wanted), at).await?);
            unread.start = end;
        }
        Ok(found)
    }

    /// Where to end a read of `span`, so that it probably covers `wanted` keys and not many more.
    async fn stop_for(&self, span: &Span, wanted: usize) -> Result<Vec<u8>, CatalogError> {
        if span.narrow {
            return Ok(span.end.clone());
        }
        let count = wanted / FENCE_SPACING * 3 / 2 + 3;
        match self.fences_in(span, count).await?.into_iter().nth(count - 1) {
            Some(fence) => Ok(fence.key),
            None => Ok(span.end.clone()),
        }
    }
}

fn is_host_and_port(address: &str) -> bool {
    let authority = address.parse::<http::uri::Authority>();
    authority.is_ok_and(|authority| authority.port().is_some())
}

pub(super) fn has_fence(key: &[u8]) -> bool {
    (crc_fast::crc32_iscsi(key) as usize).is_multiple_of(FENCE_SPACING)
}

#[async_trait]
impl Store for Etcd {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        Ok(self.read_at(&Read::key(key), NOW).await?.pop())
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        self.range_at(span, limit, NOW).await
    }

    async fn read(&self, reads: &[Read]) -> Result<Vec<Vec<Entry>>, CatalogError> {
        read::validate(reads)?;
        self.read_all(reads).await
    }

    async fn skim(&self, span: &Span, rollup: &Rollup, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        super::skim::skim(self, span, rollup, limit).await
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
        let committed = self.transact(Group::alone(batch)).await?;
        Ok(committed.map(|commit| commit.revision))
    }

    async fn commit_group(&self, group: Group) -> Result<Option<GroupCommit>, CatalogError> {
        group.validate()?;
        self.transact(group).await
    }

    async fn room(&self) -> Result<Room, CatalogError> {
        self.room_with(&self.usage().await).await
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        let reply = self.call_range(self.entries.range(&Read::key(&[]))).await?;
        Ok(Revision(reply.header.revision as u64))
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
        feed::follow(&self.client, &self.entries.0, after).await
    }
}
