use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use parking_lot::RwLock;
use reweave_gf::Kernel;
use reweave_types::{ChunkId, VolumeId, random};
use reweave_volume::{BLOCK, ChunkError, ChunkSpec, Digest, Volume};
use serde::Serialize;
use tokio::{sync::Mutex, task::JoinSet, time::timeout};

use super::{
    Fault, NodeStatus, Peers, VolumeStatus, append,
    wire::{self, Request},
};
use crate::{
    net::{Connection, Listener},
    plan,
};

pub(super) const IDLE: Duration = Duration::from_secs(120);
const HANDSHAKE: Duration = Duration::from_secs(5);
/// Under the caller's patience, so that one hanging disk does not make its whole node look dead.
const PROBE: Duration = Duration::from_secs(2);
const MAX_CONNECTIONS: usize = 8192;

/// Serves one node's volumes to its peers. Clones share them.
#[derive(Clone)]
pub struct PeerService {
    name: Arc<str>,
    pub(crate) peers: Peers,
    pub(crate) priority: super::priority::Priority,
    volumes: Arc<RwLock<BTreeMap<VolumeId, Attached>>>,
}

#[derive(Clone)]
struct Attached {
    volume: Volume,
    attachment: u64,
    /// The newest fence. It is held during a delete.
    fence: Arc<Mutex<u64>>,
}

impl PeerService {
    pub fn new(name: &str, peers: Peers) -> Self {
        Self {
            name: name.into(),
            peers,
            priority: Default::default(),
            volumes: Arc::default(),
        }
    }

    pub fn attach(&self, volume: Volume) {
        let attached = Attached {
            volume,
            attachment: random(),
            fence: Arc::new(Mutex::new(random())),
        };
        self.volumes.write().insert(attached.volume.id(), attached);
    }

    fn attached(&self, id: VolumeId) -> Result<Attached, Fault> {
        let error = || ChunkError::Disk(format!("it is not attached to node {}", self.name));
        self.volumes.read().get(&id).cloned().ok_or_else(|| Fault::Storage {
            volume: id,
            chunk: None,
            error: error(),
        })
    }

    pub(crate) fn volume(&self, id: VolumeId) -> Result<Volume, Fault> {
        Ok(self.attached(id)?.volume)
    }

    pub async fn status(&self) -> NodeStatus {
        let volumes: Vec<_> = self.volumes.read().values().cloned().collect();
        let probes = volumes
            .into_iter()
            .map(|Attached { volume, attachment, .. }| async move {
                Some(VolumeStatus {
                    id: volume.id(),
                    space: timeout(PROBE, volume.probe()).await.ok()?.ok()?,
                    attachment,
                })
            });
        let volumes = futures::future::join_all(probes).await.into_iter().flatten().collect();
        NodeStatus {
            name: self.name.to_string(),
            kernel: Kernel::best().name().into(),
            volumes,
        }
    }

    /// Runs until it is dropped, which also ends its connections.
    pub async fn serve(self, mut listener: impl Listener) {
        let mut connections = JoinSet::new();
        loop {
            let accepted = listener.next().await;
            while connections.try_join_next().is_some() {}
            match accepted {
                Ok(connection) if connections.len() < MAX_CONNECTIONS => {
                    drop(connections.spawn(self.clone().converse(connection)))
                }
                Ok(_) => tracing::warn!("refusing a peer: {MAX_CONNECTIONS} connections are open"),
                Err(error) => {
                    tracing::warn!("cannot accept a peer: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    async fn converse(self, connection: Connection) -> io::Result<()> {
        let mut connection = timeout(HANDSHAKE, self.peers.transport().admit(connection)).await??;
        loop {
            let frame = timeout(IDLE, wire::receive_frame(&mut connection)).await??;
            let request = match frame.split_first() {
                Some((&wire::VERSION, request)) => postcard::from_bytes(request).map_err(|error| error.to_string()),
                Some((version, _)) => Err(format!("it has protocol version {version}, not {}", wire::VERSION)),
                None => Err("it is empty".into()),
            };
            match request {
                Ok(request) => self.answer(request, &mut connection).await?,
                Err(cause) => return reply::<()>(&mut connection, Err(Fault::Refused(cause))).await,
            }
        }
    }

    async fn answer(&self, request: Request, connection: &mut Connection) -> io::Result<()> {
        match request {
            Request::Status => reply(connection, Ok(self.status().await)).await,
            Request::List { volume, after } => {
                let failed = |error| Fault::Storage {
                    volume,
                    chunk: None,
                    error,
                };
                reply(
                    connection,
                    async { self.volume(volume)?.list(after, wire::PAGE).await.map_err(failed) }.await,
                )
                .await
            }
            Request::Check { volume, chunks } => reply(connection, self.check(volume, chunks).await).await,
            Request::Digest {
                volume,
                chunk,
                first,
                end,
            } => reply(connection, self.digest(volume, chunk, first, end).await).await,
            Request::Inspect {
                volume,
                chunk,
                blocks,
                is_data,
            } => {
                let failed = Fault::storage(volume, chunk.id);
                let found = async {
                    self.volume(volume)?
                        .inspect(chunk, blocks, is_data)
                        .await
                        .map_err(failed)
                };
                reply(connection, found.await).await
            }
            Request::Delete { volume, chunk } => reply(connection, self.delete(volume, chunk, None).await).await,
            Request::FencedDelete { volume, chunk, fence } => {
                reply(connection, self.delete(volume, chunk, Some(fence)).await).await
            }
            Request::Fence { volume } => reply(connection, self.raise_fence(volume).await).await,
            Request::SyncName { volume, chunk } => {
                let failed = Fault::storage(volume, chunk);
                let synced = async { self.volume(volume)?.sync_name(chunk).await.map_err(failed) };
                reply(connection, synced.await).await
            }
            Request::Append { volume, chunk, purpose } => append::serve(self, connection, volume, chunk, purpose).await,
            Request::Measure { from } => reply(connection, self.peers.time_filler(&from).await).await,
            Request::Filler => {
                timeout(
                    IDLE,
                    wire::send(connection, &Ok::<_, Fault>(()), &vec![0; wire::FILLER_BYTES]),
                )
                .await?
            }
            Request::Sum(order) => plan::serve_sum(self, connection, order).await,
            Request::Rebuild(order) => plan::serve_rebuild(self, connection, order).await,
            Request::Patch(order) => plan::serve_patch(self, connection, order).await,
        }
    }

    async fn raise_fence(&self, volume: VolumeId) -> Result<u64, Fault> {
        let fence = random();
        *self.attached(volume)?.fence.lock().await = fence;
        Ok(fence)
    }

    async fn delete(&self, volume: VolumeId, chunk: ChunkId, fence: Option<u64>) -> Result<(), Fault> {
        let attached = self.attached(volume)?;
        let newest = attached.fence.lock().await;
        if fence.is_some_and(|fence| fence != *newest) {
            return Err(Fault::Refused("a newer fence has been raised".into()));
        }
        attached
            .volume
            .delete(chunk)
            .await
            .map_err(Fault::storage(volume, chunk))
    }

    async fn check(
        &self,
        volume: VolumeId,
        chunks: Vec<(ChunkSpec, u32)>,
    ) -> Result<Vec<Result<(), ChunkError>>, Fault> {
        let (volume, mut results) = (self.volume(volume)?, Vec::new());
        for (chunk, blocks) in chunks.into_iter().take(wire::PAGE) {
            results.push(volume.check(chunk, blocks).await);
        }
        Ok(results)
    }

    async fn digest(&self, volume: VolumeId, chunk: ChunkSpec, first: u32, end: u32) -> Result<Digest, Fault> {
        const STEP: u32 = 256;
        let failed = Fault::storage(volume, chunk.id);
        let volume = self.volume(volume)?;
        volume.check(chunk, 0).await.map_err(failed)?;
        let reader = volume.read(chunk).await.map_err(failed)?;
        let (mut total, mut buffer) = (Digest::default(), Vec::new());
        for part in 0..chunk.symbols {
            for at in (first..end).step_by(STEP as usize) {
                buffer.resize(STEP.min(end - at) as usize * BLOCK, 0);
                let digest;
                (buffer, digest) = reader.read(part, at, buffer).await.map_err(failed)?;
                total += digest;
            }
        }
        Ok(total)
    }
}

/// Sends a reply. After a fault the conversation may be out of step, so this then fails, which closes the connection.
pub(crate) async fn reply<T: Serialize>(
    out: &mut (impl tokio::io::AsyncWrite + Unpin),
    result: Result<T, Fault>,
) -> io::Result<()> {
    timeout(IDLE, wire::send(out, &result, &[])).await??;
    result.map(drop).map_err(io::Error::other)
}
