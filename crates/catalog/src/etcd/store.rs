//! Reads and commits, as calls to etcd.
//!
//! etcd walks a whole range even when asked for its first few keys. So about one key in 256, chosen by its hash, is
//! also written as a **fence** in a second key space, and a read of a wide span first finds a fence to stop at.
//! Fences are only hints: a missing or stale one costs time, never a key.

use async_trait::async_trait;

use super::{
    client::{Client, EtcdTls},
    errors::Repeat,
    wire::{self, Compare, Operation, RangeRequest, RangeResponse, RequestOp, TxnRequest, TxnResponse, Write},
};
use crate::{Batch, CatalogError, Check, Entry, Revision, Span, Store};

const FENCE_SPACING: usize = 256;
const MAX_OPERATIONS: usize = 128;
const NOW: Revision = Revision(0);

pub struct Etcd {
    pub(super) client: Client,
    entries: Vec<u8>,
    fences: Vec<u8>,
}

impl Etcd {
    /// `url` is `etcd://HOST:PORT[,HOST:PORT...][/PREFIX]`, which needs `tls`, or the same with `etcd+http` for an
    /// etcd without it. Nothing is sent until the first call.
    pub fn new(url: &str, tls: Option<EtcdTls>) -> Result<Self, CatalogError> {
        let bad = |why: &str| CatalogError::Refused(format!("{url:?} {why}"));
        let (rest, tls) = match url.split_once("://") {
            Some(("etcd", rest)) => (
                rest,
                Some(tls.ok_or_else(|| bad("needs certificates; give their directory"))?),
            ),
            Some(("etcd+http", rest)) => (rest, None),
            _ => {
                return Err(bad(
                    "is not a catalogue address; write etcd://HOST:PORT, with commas between members",
                ));
            }
        };
        let (hosts, prefix) = rest
            .split_once('/')
            .filter(|(_, prefix)| !prefix.is_empty())
            .unwrap_or((rest.trim_end_matches('/'), "reweave"));
        if !hosts.split(',').all(|host| {
            host.parse::<http::uri::Authority>()
                .is_ok_and(|host| host.port().is_some())
        }) {
            return Err(bad("must give a host and a port for each member"));
        }
        Ok(Self {
            client: Client::new(hosts.split(',').map(String::from).collect(), tls),
            entries: format!("/{prefix}\0e").into(),
            fences: format!("/{prefix}\0f").into(),
        })
    }

    /// Reads from the key space `space`, as it was `at` a revision or with 0 as it is. An empty `end` reads just `start`.
    async fn read(
        &self,
        space: &[u8],
        start: &[u8],
        end: &[u8],
        limit: usize,
        at: Revision,
    ) -> Result<(Vec<Entry>, Revision), CatalogError> {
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
        Ok((entries.collect(), Revision(reply.header.revision as u64)))
    }

    async fn range_at(&self, span: &Span, limit: usize, at: Revision) -> Result<Vec<Entry>, CatalogError> {
        let (mut found, mut start) = (Vec::new(), span.start.clone());
        while found.len() < limit && start < span.end {
            let (wanted, mut end) = (limit - found.len(), span.end.clone());
            if !span.narrow {
                let reach = wanted / FENCE_SPACING * 3 / 2 + 3;
                let (fences, _) = self.read(&self.fences, &start, &end, reach, NOW).await?;
                end = fences.into_iter().nth(reach - 1).map_or(end, |fence| fence.key);
            }
            found.extend(self.read(&self.entries, &start, &end, wanted, at).await?.0);
            start = end;
        }
        Ok(found)
    }

    fn compare(&self, check: &Check) -> Option<Compare> {
        // etcd takes an absent key, and an empty range, to have revision 0.
        let (key, range_end, result, revision) = match check {
            Check::Is(key, revision) => (key, Vec::new(), wire::EQUAL, revision.unwrap_or_default().0),
            Check::Exists(key) => (key, Vec::new(), wire::GREATER, 0),
            Check::Empty(span) if span.is_empty() => return None,
            Check::Empty(span) => (&span.start, [&self.entries[..], &span.end].concat(), wire::EQUAL, 0),
        };
        let key = [&self.entries[..], key].concat();
        Some(Compare {
            result,
            target: wire::MOD_REVISION,
            key,
            mod_revision: Some(revision as i64),
            range_end,
        })
    }
}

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
        Ok(self.read(&self.entries, key, &[], 1, NOW).await?.0.pop())
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        self.range_at(span, limit, NOW).await
    }

    async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        let (at, mut rest) = (
            self.revision().await?,
            Span {
                start: Vec::new(),
                end: vec![0xff],
                narrow: false,
            },
        );
        loop {
            let page = self.range_at(&rest, crate::store::DUMP_PAGE, at).await?;
            let Some(last) = page.last() else { return Ok(()) };
            rest.start = [&last.key[..], &[0]].concat();
            if pages.send(page).await.is_err() {
                return Ok(());
            }
        }
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        batch.validate()?;
        let fenced = batch
            .writes
            .iter()
            .filter(|(key, _)| (crc_fast::crc32_iscsi(key) as usize).is_multiple_of(FENCE_SPACING));
        let fences = fenced.map(|(key, value)| write(&self.fences, key, value.as_ref().map(|_| Vec::new())));
        let mut success: Vec<RequestOp> = fences.take(MAX_OPERATIONS - batch.writes.len()).collect();
        let compare = batch.checks.iter().filter_map(|check| self.compare(check)).collect();
        success.extend(
            batch
                .writes
                .into_iter()
                .map(|(key, value)| write(&self.entries, &key, value)),
        );
        // Sent twice, a batch that had succeeded would fail its own checks, and the caller would take it for lost.
        let reply: TxnResponse = self
            .client
            .call("/etcdserverpb.KV/Txn", TxnRequest { compare, success }, Repeat::Unsafe)
            .await?;
        Ok(reply.succeeded.then_some(Revision(reply.header.revision as u64)))
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        Ok(self.read(&self.entries, &[], &[], 1, NOW).await?.1)
    }
}
