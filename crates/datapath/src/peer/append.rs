//! Both ends of the stream that writes a new chunk.

use std::io;

use reweave_types::VolumeId;
use reweave_volume::{BLOCK, ChunkSpec, Purpose};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    sync::mpsc,
};

use super::{Fault, PeerService, reply, wire};
use crate::net::Connection;

/// Slices that may wait for the disk. All that are waiting share one sync.
const QUEUE: usize = 4;

/// Followed by `blocks` blocks: equally many of each symbol, one symbol after another.
#[derive(Serialize, Deserialize)]
struct Slice {
    blocks: u32,
    /// Asks for a reply, with the length of each symbol, once everything so far is durable.
    sync: bool,
}

pub(crate) async fn send(out: &mut (impl AsyncWrite + Unpin), blocks: &[u8], sync: bool) -> io::Result<()> {
    wire::send(
        out,
        &Slice {
            blocks: (blocks.len() / BLOCK) as u32,
            sync,
        },
        blocks,
    )
    .await
}

/// The next durable length.
pub(crate) async fn synced(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Result<u32, Fault>> {
    wire::receive(from).await
}

/// The stream ends when the sender closes the connection.
pub(super) async fn serve(
    node: &PeerService,
    connection: &mut Connection,
    volume: VolumeId,
    chunk: ChunkSpec,
    purpose: Purpose,
) -> io::Result<()> {
    let (mut from, mut out) = tokio::io::split(connection);
    let (queue, mut waiting) = mpsc::channel(QUEUE);
    let receive = async {
        loop {
            let slice: Slice = wire::receive(&mut from).await?;
            if slice.blocks as usize > wire::MAX_BLOCKS {
                return Err::<(), _>(io::Error::other("the slice is too long"));
            }
            let mut blocks = vec![0; slice.blocks as usize * BLOCK];
            from.read_exact(&mut blocks).await?;
            queue
                .send((blocks, slice.sync))
                .await
                .map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
    };
    let store = async {
        let failed = Fault::storage(volume, chunk.id);
        let mut writer = async { node.volume(volume)?.create(chunk, purpose).await.map_err(failed) }.await;
        let mut batch = Vec::new();
        while let Ok(open) = writer {
            waiting.recv_many(&mut batch, QUEUE).await;
            let _urgent = (purpose == Purpose::Upload).then(|| node.priority.urgent());
            let sync = batch.iter().any(|&(_, sync)| sync);
            let slices = batch
                .drain(..)
                .map(|(blocks, _)| blocks)
                .filter(|blocks| !blocks.is_empty())
                .collect();
            writer = open.append(slices, sync).await.map_err(failed);
            if let (Ok(writer), true) = (&writer, sync) {
                reply(&mut out, Ok(writer.blocks())).await?;
            }
        }
        reply(&mut out, writer.map(|writer| writer.blocks())).await
    };
    tokio::try_join!(receive, store).map(drop)
}
