//! Both ends of the stream that writes a new chunk.
//!
//! The node reports a length only after it has synced that much (invariant 1). After a failure it reports the fault and
//! closes the connection. Whether it fails or crashes, nobody appends to that file again.

use std::{convert::Infallible, io};

use futures::{Stream, StreamExt};
use reweave_types::VolumeId;
use reweave_volume::{BLOCK, ChunkSpec, Purpose};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    sync::mpsc,
};

use super::{
    client::Peers,
    disk::Work,
    fault::{Fault, Peer},
    local::LocalNode,
    request::Request,
    wire::{self, reply},
};
use crate::net::Connection;

/// Slices that may wait for the disk. All that are waiting share one sync.
const QUEUE: usize = 4;

/// Followed by `blocks` blocks: equally many of each symbol, one symbol after another.
#[derive(Serialize, Deserialize)]
struct SliceHeader {
    blocks: u32,
    /// Asks for a reply, with the length of each symbol, once everything so far is durable.
    sync: bool,
}

/// A chunk to be made, and where.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NewChunk {
    pub(crate) peer: Peer,
    pub(crate) volume: VolumeId,
    pub(crate) spec: ChunkSpec,
}

impl NewChunk {
    /// Sends the chunk's `cells`, and tells `on_synced` of each length that its node has synced. It ends only in a fault.
    pub(crate) async fn stream(
        &self,
        peers: &Peers,
        purpose: Purpose,
        mut cells: impl Stream<Item = Vec<u8>> + Unpin,
        on_synced: impl Fn(u32),
    ) -> Result<Infallible, Fault> {
        let request = Request::Append {
            volume: self.volume,
            chunk: self.spec,
            purpose,
        };
        let connection = peers.start_request(&self.peer, &request).await?;
        let (mut from, mut out) = tokio::io::split(connection);
        let send = async {
            while let Some(blocks) = cells.next().await {
                if send_and_sync(&mut out, &blocks).await.is_err() {
                    break;
                }
            }
            // If a send fails, the receiving half learns why.
            std::future::pending().await
        };
        let receive = async {
            loop {
                let reply = synced(&mut from).await;
                on_synced(reply.map_err(|error| self.peer.unreachable(error))??);
            }
        };
        tokio::select! {
            biased;
            failed = receive => failed,
            never = send => never,
        }
    }
}

/// A slice that waits for the disk.
struct Slice {
    bytes: Vec<u8>,
    sync: bool,
}

/// Sends a slice, to which there is no reply.
pub(crate) async fn send(out: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    send_slice(out, bytes, false).await
}

/// Sends a slice, which may be empty, and asks for a reply that [`synced`] receives. Several may share one reply.
pub(crate) async fn send_and_sync(out: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    send_slice(out, bytes, true).await
}

async fn send_slice(out: &mut (impl AsyncWrite + Unpin), bytes: &[u8], sync: bool) -> io::Result<()> {
    let blocks = (bytes.len() / BLOCK) as u32;
    wire::send(out, &SliceHeader { blocks, sync }, bytes).await
}

/// The next durable length.
pub(crate) async fn synced(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Result<u32, Fault>> {
    wire::receive(from).await
}

/// The stream ends when the sender closes the connection.
pub(crate) async fn serve(
    node: &LocalNode,
    connection: &mut Connection,
    volume: VolumeId,
    chunk: ChunkSpec,
    purpose: Purpose,
) -> io::Result<()> {
    let (mut from, mut out) = tokio::io::split(connection);
    let (queue, mut waiting) = mpsc::channel(QUEUE);
    tokio::try_join!(
        receive_slices(&mut from, &queue),
        store_slices(node, volume, chunk, purpose, &mut waiting, &mut out)
    )?;
    Ok(())
}

async fn receive_slices(from: &mut (impl AsyncRead + Unpin), queue: &mpsc::Sender<Slice>) -> io::Result<()> {
    loop {
        let SliceHeader { blocks, sync } = wire::receive(from).await?;
        if blocks as usize > wire::MAX_BLOCKS {
            return Err(io::Error::other("the slice is too long"));
        }
        let mut bytes = vec![0; blocks as usize * BLOCK];
        from.read_exact(&mut bytes).await?;
        if queue.send(Slice { bytes, sync }).await.is_err() {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
    }
}

async fn store_slices(
    node: &LocalNode,
    volume: VolumeId,
    chunk: ChunkSpec,
    purpose: Purpose,
    waiting: &mut mpsc::Receiver<Slice>,
    out: &mut (impl AsyncWrite + Unpin),
) -> io::Result<()> {
    let create = async { Ok((node.disk_calls(volume)?, node.create(volume, chunk, purpose).await?)) };
    let (calls, mut writer) = match create.await {
        Ok(created) => created,
        Err(fault) => return reply::<u32>(out, Err(fault)).await,
    };
    let work = Work::from(purpose);

    let mut batch = Vec::new();
    let error = loop {
        waiting.recv_many(&mut batch, QUEUE).await;
        let _urgent = (work == Work::ForClient).then(|| node.priority.urgent());
        let sync = batch.iter().any(|slice| slice.sync);
        let slices = batch
            .drain(..)
            .map(|slice| slice.bytes)
            .filter(|bytes| !bytes.is_empty())
            .collect();
        writer = match calls.write(work, writer.append(slices, sync)).await {
            Ok(writer) => writer,
            Err(error) => break error,
        };
        if sync {
            reply(out, Ok(writer.blocks())).await?;
        }
    };
    let failed = Fault::storage(volume, chunk.id);
    reply::<u32>(out, Err(failed(error))).await
}
