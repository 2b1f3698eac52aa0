use std::{
    collections::{HashMap, HashSet},
    ops::Range,
    sync::{Arc, Weak},
    time::Duration,
};

use futures::FutureExt;
use parking_lot::Mutex;
use reweave_types::{ChunkId, VolumeId};
use reweave_volume::{ChunkError, ChunkSpec, Digest, Inspection};
use serde::de::DeserializeOwned;
use tokio::{io::AsyncReadExt, time::Instant};

use super::wire::{self, Fault, Fence, NodeStatus, Peer, Request};
use crate::net::{Connection, SharedTransport};

/// For a connection, and for a status.
const QUICK: Duration = Duration::from_secs(3);
/// For a call that needs the disk.
const SLOW: Duration = Duration::from_secs(90);
/// Well under the time after which a service closes an idle connection.
const KEEP_IDLE: Duration = super::service::IDLE.checked_div(2).expect("2 is not 0");
/// With fewer, a gateway that is busy with downloads keeps making new ones.
const MAX_IDLE_PER_PEER: usize = 64;
const RETRY_EVERY: Duration = Duration::from_secs(1);
/// After this many failed probes a suspect is forgotten, in case it has left for good.
const MAX_RETRIES: usize = 600;

/// Connections to other nodes, and which of them have lately failed to answer. Clones share both.
#[derive(Clone)]
pub struct Peers(Arc<Shared>);

struct Shared {
    transport: SharedTransport,
    idle: Mutex<HashMap<String, Vec<(Instant, Connection)>>>,
    suspects: Mutex<HashSet<Peer>>,
}

impl Peers {
    pub fn new(transport: SharedTransport) -> Self {
        Self(Arc::new(Shared {
            transport,
            idle: Mutex::default(),
            suspects: Mutex::default(),
        }))
    }

    pub(crate) fn transport(&self) -> &SharedTransport {
        &self.0.transport
    }

    /// Sends `request` and hands over the connection, which [`Peers::reuse`] takes back.
    pub(crate) async fn begin(&self, peer: &Peer, request: &Request) -> Result<Connection, Fault> {
        peer.within(QUICK, async {
            let mut connection = match self.take_idle(peer) {
                Some(connection) => connection,
                None => self.0.transport.connect(&peer.address).await?,
            };
            wire::send(&mut connection, &(wire::VERSION, request), &[]).await?;
            Ok(connection)
        })
        .await
    }

    fn take_idle(&self, peer: &Peer) -> Option<Connection> {
        loop {
            let (since, mut connection) = self.0.idle.lock().get_mut(&peer.address)?.pop()?;
            // An idle connection has nothing to read, unless the other end has closed it.
            if since.elapsed() < KEEP_IDLE
                && tokio::task::unconstrained(connection.read_u8())
                    .now_or_never()
                    .is_none()
            {
                return Some(connection);
            }
        }
    }

    pub(crate) fn reuse(&self, peer: &Peer, connection: Connection) {
        let mut idle = self.0.idle.lock();
        if !idle.contains_key(&peer.address) {
            idle.retain(|_, connections| connections.last().is_some_and(|(since, _)| since.elapsed() < KEEP_IDLE));
        }
        let connections = idle.entry(peer.address.clone()).or_default();
        connections.retain(|(since, _)| since.elapsed() < KEEP_IDLE);
        if connections.len() < MAX_IDLE_PER_PEER {
            connections.push((Instant::now(), connection));
        }
    }

    async fn call<T: DeserializeOwned>(&self, peer: &Peer, request: Request, patience: Duration) -> Result<T, Fault> {
        let mut connection = self.begin(peer, &request).await?;
        let reply: Result<T, Fault> = peer.within(patience, wire::receive(&mut connection)).await?;
        if reply.is_ok() {
            self.reuse(peer, connection);
        }
        reply
    }

    pub async fn status(&self, peer: &Peer) -> Result<NodeStatus, Fault> {
        let status: NodeStatus = self.call(peer, Request::Status, QUICK).await?;
        if status.name != peer.name {
            return Err(peer.unreachable(format_args!("node {} has its address now", status.name)));
        }
        Ok(status)
    }

    /// The next chunks on a volume, in order. An empty page is the last.
    pub async fn list(&self, peer: &Peer, volume: VolumeId, after: Option<ChunkId>) -> Result<Vec<ChunkId>, Fault> {
        self.call(peer, Request::List { volume, after }, SLOW).await
    }

    /// For each chunk, whether its file has the right header and is long enough for so many blocks.
    pub async fn check(
        &self,
        peer: &Peer,
        volume: VolumeId,
        chunks: &[(ChunkSpec, u32)],
    ) -> Result<Vec<Result<(), ChunkError>>, Fault> {
        let mut results = Vec::new();
        for page in chunks.chunks(256) {
            results.extend(
                self.call::<Vec<_>>(
                    peer,
                    Request::Check {
                        volume,
                        chunks: page.to_vec(),
                    },
                    SLOW,
                )
                .await?,
            );
        }
        Ok(results)
    }

    /// Has the node read and verify the first `blocks` blocks of each symbol of a chunk.
    pub async fn digest(&self, peer: &Peer, volume: VolumeId, chunk: ChunkSpec, blocks: u32) -> Result<Digest, Fault> {
        let mut digest = Digest::default();
        for first in (0..blocks).step_by(wire::MAX_BLOCKS) {
            let end = blocks.min(first.saturating_add(wire::MAX_BLOCKS as u32));
            digest += self
                .call(
                    peer,
                    Request::Digest {
                        volume,
                        chunk,
                        first,
                        end,
                    },
                    SLOW,
                )
                .await?;
        }
        Ok(digest)
    }

    pub async fn delete(&self, peer: &Peer, volume: VolumeId, chunk: ChunkId) -> Result<(), Fault> {
        self.call(peer, Request::Delete { volume, chunk }, SLOW).await
    }

    /// Has the node read `blocks` of each symbol of a chunk, and say which are bad.
    pub async fn inspect(
        &self,
        peer: &Peer,
        volume: VolumeId,
        chunk: ChunkSpec,
        blocks: Range<u32>,
        is_data: bool,
    ) -> Result<Inspection, Fault> {
        let mut found = Inspection::default();
        for first in blocks.clone().step_by(wire::MAX_BLOCKS) {
            let blocks = first..blocks.end.min(first.saturating_add(wire::MAX_BLOCKS as u32));
            found.add(
                self.call(
                    peer,
                    Request::Inspect {
                        volume,
                        chunk,
                        blocks,
                        is_data,
                    },
                    SLOW,
                )
                .await?,
            );
        }
        Ok(found)
    }

    /// On return, a power cut cannot take the chunk's name away.
    pub async fn sync_name(&self, peer: &Peer, volume: VolumeId, chunk: ChunkId) -> Result<(), Fault> {
        self.call(peer, Request::SyncName { volume, chunk }, SLOW).await
    }

    /// On return, no delete that was sent with an earlier fence can take effect.
    pub async fn raise_fence(&self, peer: &Peer, volume: VolumeId) -> Result<Fence, Fault> {
        match self.call(peer, Request::Fence { volume }, SLOW).await {
            Err(Fault::Refused(_)) => Ok(Fence(None)),
            fence => fence.map(Some).map(Fence),
        }
    }

    /// [`Fault::Refused`] if a newer fence has been raised.
    pub async fn delete_fenced(
        &self,
        peer: &Peer,
        volume: VolumeId,
        chunk: ChunkId,
        fence: Fence,
    ) -> Result<(), Fault> {
        match fence {
            Fence(Some(fence)) => {
                self.call(peer, Request::FencedDelete { volume, chunk, fence }, SLOW)
                    .await
            }
            Fence(None) => self.delete(peer, volume, chunk).await,
        }
    }

    /// Bytes per second between two other nodes, from one short transfer.
    pub async fn measure(&self, from: &Peer, to: &Peer) -> Result<f64, Fault> {
        self.call(to, Request::Measure { from: from.clone() }, 3 * QUICK).await
    }

    /// A transfer that does not end in time gives the most that its speed can be.
    pub(super) async fn time_filler(&self, from: &Peer) -> Result<f64, Fault> {
        let (mut connection, began) = (self.begin(from, &Request::Filler).await?, Instant::now());
        from.within(QUICK, wire::receive::<Result<(), Fault>>(&mut connection))
            .await??;
        if from
            .within(QUICK, connection.read_exact(&mut vec![0; wire::FILLER_BYTES]))
            .await
            .is_ok()
        {
            self.reuse(from, connection);
        } else if began.elapsed() < QUICK {
            return Err(from.unreachable("it hung up"));
        }
        Ok(wire::FILLER_BYTES as f64 / began.elapsed().as_secs_f64().max(1e-6))
    }

    pub(crate) fn is_suspect(&self, peer: &Peer) -> bool {
        self.0.suspects.lock().contains(peer)
    }

    /// If `fault` is a silent node, has readers and writers avoid it until it answers again.
    pub(crate) fn note(&self, fault: &Fault) {
        if let Fault::Unreachable { peer, .. } = fault
            && self.0.suspects.lock().insert(peer.clone())
        {
            tracing::info!("{fault}");
            self.0.idle.lock().remove(&peer.address);
            tokio::spawn(Self::watch(Arc::downgrade(&self.0), peer.clone()));
        }
    }

    async fn watch(shared: Weak<Shared>, peer: Peer) {
        for retries in 1.. {
            let Some(peers) = shared.upgrade().map(Peers) else {
                return;
            };
            if peers.status(&peer).await.is_ok() || retries == MAX_RETRIES {
                peers.0.suspects.lock().remove(&peer);
                return;
            }
            drop(peers);
            tokio::time::sleep(RETRY_EVERY).await;
        }
    }
}
