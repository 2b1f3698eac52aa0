//! Calls other nodes, and remembers which of them do not answer.

use std::{
    collections::HashSet,
    ops::Range,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use prometheus::Registry;
use reweave_catalog::records::Format;
use reweave_types::{ChunkId, VolumeId};
use reweave_volume::{ChunkError, ChunkSpec, Digest, Inspection};
use serde::de::DeserializeOwned;
use tokio::{io::AsyncReadExt, runtime::Handle, time::Instant};

use super::{
    background::Background,
    cross_zone::CrossZone,
    fault::{Fault, Peer},
    latency::{Latencies, Learnt, probe::PING_BYTES},
    pool::Pool,
    request::{Fence, NodeStatus, Program, Request, VERSION},
    wire,
};
use crate::net::{Connection, SharedTransport};

/// For a connection, and for a status.
pub(super) const NETWORK_TIMEOUT: Duration = Duration::from_secs(3);
/// For a call that needs the disk.
pub(super) const DISK_TIMEOUT: Duration = Duration::from_secs(90);
/// For a call in which the node may wait for two catalogues.
const CATALOG_TIMEOUT: Duration = Duration::from_secs(30);
const CHECKS_PER_CALL: usize = 256;
const PROBE_EVERY: Duration = Duration::from_secs(1);
/// After this many failed probes a suspect is forgotten, in case it has left for good.
const MAX_PROBES: usize = 600;

/// Connections to other nodes, and which of them have lately failed to answer. Clones share both.
#[derive(Clone)]
pub struct Peers(Arc<Shared>);

struct Shared {
    transport: SharedTransport,
    pool: Pool,
    background: Option<Background>,
    suspects: Mutex<HashSet<Peer>>,
    learnt: Learnt,
    cross_zone: CrossZone,
}

/// For a task that must not keep the [`Peers`] alive.
pub(super) struct WeakPeers(Weak<Shared>);

impl WeakPeers {
    pub(super) fn upgrade(&self) -> Option<Peers> {
        self.0.upgrade().map(Peers)
    }
}

impl Peers {
    pub fn new(transport: SharedTransport) -> Self {
        Self::from_parts(transport, None)
    }

    /// A node that is served with these runs its share of repairs and moves on `runtime`.
    pub fn with_background(transport: SharedTransport, runtime: Handle) -> Self {
        Self::from_parts(transport, Some(Background::new(runtime)))
    }

    fn from_parts(transport: SharedTransport, background: Option<Background>) -> Self {
        Self(Arc::new(Shared {
            transport,
            pool: Pool::default(),
            background,
            suspects: Mutex::default(),
            learnt: Learnt::new(),
            cross_zone: CrossZone::new(),
        }))
    }

    pub fn cross_zone(&self) -> &CrossZone {
        &self.0.cross_zone
    }

    /// Adds the metrics of its calls, and of the volumes that are served with it.
    pub fn register(&self, registry: &Registry) -> prometheus::Result<()> {
        self.cross_zone().register(registry)?;
        self.latencies().register(registry)
    }

    pub(crate) fn latencies(&self) -> Latencies<'_> {
        Latencies(self)
    }

    pub(super) fn learnt(&self) -> &Learnt {
        &self.0.learnt
    }

    pub(super) fn downgrade(&self) -> WeakPeers {
        WeakPeers(Arc::downgrade(&self.0))
    }

    pub(crate) fn transport(&self) -> &SharedTransport {
        &self.0.transport
    }

    pub(crate) fn background(&self) -> Option<&Background> {
        self.0.background.as_ref()
    }

    /// That of the runtime which the caller is on.
    fn pool(&self) -> &Pool {
        match self.background() {
            Some(background) if background.is_current() => &background.pool,
            _ => &self.0.pool,
        }
    }

    /// Sends `request` and hands over the connection, which [`Peers::reuse`] takes back.
    pub(crate) async fn start_request(&self, peer: &Peer, request: &Request) -> Result<Connection, Fault> {
        peer.within(NETWORK_TIMEOUT, async {
            let mut connection = match self.pool().take(&peer.address) {
                Some(connection) => connection,
                None => self.0.transport.connect(&peer.address).await?,
            };
            wire::send(&mut connection, &(VERSION, request), &[]).await?;
            Ok(connection)
        })
        .await
    }

    /// Keeps a connection whose request has ended cleanly.
    pub(crate) fn reuse(&self, peer: &Peer, connection: Connection) {
        self.pool().put(&peer.address, connection);
    }

    /// A request that has one reply.
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        peer: &Peer,
        request: Request,
        timeout: Duration,
    ) -> Result<T, Fault> {
        let mut connection = self.start_request(peer, &request).await?;
        let reply = wire::receive_reply(peer, timeout, &mut connection).await?;
        self.reuse(peer, connection);
        Ok(reply)
    }

    pub async fn status(&self, peer: &Peer) -> Result<NodeStatus, Fault> {
        let status: NodeStatus = self.call(peer, Request::Status, NETWORK_TIMEOUT).await?;
        check_name(peer, &status.name)?;
        Ok(status)
    }

    pub async fn program(&self, peer: &Peer) -> Result<Program, Fault> {
        let program = match self.call(peer, Request::Program, NETWORK_TIMEOUT).await {
            // The node does not know this request.
            Err(Fault::Refused(_)) => Program {
                name: peer.name.clone(),
                format: Format::V1 as u8,
                fingerprints: Vec::new(),
            },
            answer => answer?,
        };
        check_name(peer, &program.name)?;
        Ok(program)
    }

    /// [`Fault::Refused`] if the node could not follow the move of the catalogue that is under way.
    pub async fn check_destination(&self, peer: &Peer) -> Result<(), Fault> {
        self.call(peer, Request::CheckDestination, CATALOG_TIMEOUT).await
    }

    /// The next chunks on a volume, in order. An empty page is the last.
    pub async fn list(&self, peer: &Peer, volume: VolumeId, after: Option<ChunkId>) -> Result<Vec<ChunkId>, Fault> {
        self.call(peer, Request::List { volume, after }, DISK_TIMEOUT).await
    }

    /// For each chunk, whether its file has the right header and is long enough for so many blocks.
    pub async fn check(
        &self,
        peer: &Peer,
        volume: VolumeId,
        chunks: &[(ChunkSpec, u32)],
    ) -> Result<Vec<Result<(), ChunkError>>, Fault> {
        let mut results = Vec::new();
        for page in chunks.chunks(CHECKS_PER_CALL) {
            let chunks = page.to_vec();
            let checked: Vec<_> = self.call(peer, Request::Check { volume, chunks }, DISK_TIMEOUT).await?;
            results.extend(checked);
        }
        Ok(results)
    }

    /// The room that each chunk's file takes. [`Fault::Refused`] if the node does not know this request.
    pub async fn sizes(
        &self,
        peer: &Peer,
        volume: VolumeId,
        chunks: &[ChunkId],
    ) -> Result<Vec<Result<u64, ChunkError>>, Fault> {
        let mut sizes = Vec::new();
        for page in chunks.chunks(CHECKS_PER_CALL) {
            let chunks = page.to_vec();
            let measured: Vec<_> = self.call(peer, Request::Sizes { volume, chunks }, DISK_TIMEOUT).await?;
            sizes.extend(measured);
        }
        Ok(sizes)
    }

    /// Has the node read and verify the first `blocks` blocks of each symbol of a chunk.
    pub async fn digest(&self, peer: &Peer, volume: VolumeId, chunk: ChunkSpec, blocks: u32) -> Result<Digest, Fault> {
        let mut digest = Digest::default();
        for blocks in split_into_calls(0..blocks) {
            let request = Request::Digest {
                volume,
                chunk,
                first: blocks.start,
                end: blocks.end,
            };
            digest += self.call(peer, request, DISK_TIMEOUT).await?;
        }
        Ok(digest)
    }

    pub async fn delete(&self, peer: &Peer, volume: VolumeId, chunk: ChunkId) -> Result<(), Fault> {
        self.call(peer, Request::Delete { volume, chunk }, DISK_TIMEOUT).await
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
        for blocks in split_into_calls(blocks) {
            let request = Request::Inspect {
                volume,
                chunk,
                blocks,
                is_data,
            };
            found.add(self.call(peer, request, DISK_TIMEOUT).await?);
        }
        Ok(found)
    }

    /// On return, a power cut cannot take the chunk's name away.
    pub async fn sync_name(&self, peer: &Peer, volume: VolumeId, chunk: ChunkId) -> Result<(), Fault> {
        self.call(peer, Request::SyncName { volume, chunk }, DISK_TIMEOUT).await
    }

    /// On return, no delete that was sent with an earlier fence can start. One that has hung in the disk for longer
    /// than its timeout may still end.
    pub async fn raise_fence(&self, peer: &Peer, volume: VolumeId) -> Result<Fence, Fault> {
        match self.call(peer, Request::Fence { volume }, DISK_TIMEOUT).await {
            Ok(fence) => Ok(Fence(Some(fence))),
            // The node does not know this request.
            Err(Fault::Refused(_)) => Ok(Fence(None)),
            Err(fault) => Err(fault),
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
                self.call(peer, Request::FencedDelete { volume, chunk, fence }, DISK_TIMEOUT)
                    .await
            }
            Fence(None) => self.delete(peer, volume, chunk).await,
        }
    }

    /// Bytes per second between two other nodes, from one short transfer.
    pub async fn measure(&self, from: &Peer, to: &Peer) -> Result<f64, Fault> {
        self.call(to, Request::Measure { from: from.clone() }, 3 * NETWORK_TIMEOUT)
            .await
    }

    /// A transfer that does not end in time gives the most that its speed can be.
    pub(crate) async fn time_filler(&self, from: &Peer) -> Result<f64, Fault> {
        let mut connection = self.start_request(from, &Request::Filler).await?;
        let began = Instant::now();
        wire::receive_reply::<()>(from, NETWORK_TIMEOUT, &mut connection).await?;

        let received = self.receive_filler(from, connection, wire::FILLER_BYTES).await;
        if received.is_err() && began.elapsed() < NETWORK_TIMEOUT {
            return Err(from.unreachable("it hung up"));
        }
        let seconds = began.elapsed().as_secs_f64().max(1e-6);
        Ok(wire::FILLER_BYTES as f64 / seconds)
    }

    pub(super) async fn ping(&self, peer: &Peer) -> Result<(), Fault> {
        let mut connection = self.start_request(peer, &Request::Ping).await?;
        wire::receive_reply::<()>(peer, NETWORK_TIMEOUT, &mut connection).await?;
        self.receive_filler(peer, connection, PING_BYTES).await
    }

    async fn receive_filler(&self, peer: &Peer, mut connection: Connection, len: usize) -> Result<(), Fault> {
        let mut filler = vec![0; len];
        peer.within(NETWORK_TIMEOUT, connection.read_exact(&mut filler)).await?;
        self.reuse(peer, connection);
        Ok(())
    }

    pub(crate) fn is_suspect(&self, peer: &Peer) -> bool {
        self.0.suspects.lock().contains(peer)
    }

    /// If `fault` is a silent node, has readers and writers avoid it until it answers again.
    pub(crate) fn suspect_if_silent(&self, fault: &Fault) {
        let Fault::Unreachable { peer, .. } = fault else { return };
        let is_new = self.0.suspects.lock().insert(peer.clone());
        if is_new {
            tracing::info!("{fault}");
            self.0.pool.close_all(&peer.address);
            if let Some(background) = self.background() {
                background.pool.close_all(&peer.address);
            }
            tokio::spawn(probe_suspect(self.downgrade(), peer.clone()));
        }
    }
}

pub(super) fn check_name(peer: &Peer, name: &str) -> Result<(), Fault> {
    if name != peer.name {
        return Err(peer.unreachable(format_args!("node {name} has its address now")));
    }
    Ok(())
}

/// Clears a suspect once it answers.
async fn probe_suspect(weak: WeakPeers, peer: Peer) {
    for probes in 1.. {
        let Some(peers) = weak.upgrade() else { return };
        if peers.status(&peer).await.is_ok() || probes == MAX_PROBES {
            peers.0.suspects.lock().remove(&peer);
            return;
        }
        drop(peers);
        tokio::time::sleep(PROBE_EVERY).await;
    }
}

/// Cuts `blocks` into runs that one call may ask a node to read.
fn split_into_calls(blocks: Range<u32>) -> impl Iterator<Item = Range<u32>> {
    let end = blocks.end;
    let firsts = blocks.step_by(wire::MAX_BLOCKS);
    firsts.map(move |first| first..end.min(first.saturating_add(wire::MAX_BLOCKS as u32)))
}
