//! Both ends of the requests for a volume's files of the archive. A file's bytes follow its message raw.

use std::{io, time::Duration};

use futures::future::try_join;
use reweave_types::{ClusterId, VolumeId, random};
use reweave_volume::{ArchiveDir, ArchiveFile, ChunkError};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::mpsc,
    time::{Instant, timeout},
};

use super::{
    client::{DISK_TIMEOUT, Peers},
    fault::{Fault, Peer},
    local::LocalNode,
    request::{ArchiveCall, PAGE, Request},
    wire::{self, IDLE_TIMEOUT, reply},
};
use crate::net::Connection;

/// A file is small, and has other places to go.
const FILE_TIMEOUT: Duration = Duration::from_secs(10);
/// A client's packets may have to wait behind one.
const PIECE_BYTES: usize = 32 << 10;
const PAGE_TIMEOUT: Duration = Duration::from_secs(20);
/// A peer that lists more is not believed.
const MAX_FILES: usize = 1 << 22;

/// A volume's files of the archive, in the order of their names.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ArchiveListing {
    pub cluster: ClusterId,
    pub files: Vec<ArchiveFile>,
    /// Allows removals until the volume is listed again, so that none can happen behind the back of a later lister.
    pub fence: u64,
}

/// A reader asks for each piece of a file, since sockets' buffers would take all of it in one burst.
#[derive(Serialize, Deserialize)]
struct NextPiece;

impl Peers {
    pub async fn list_archive(&self, peer: &Peer, volume: VolumeId) -> Result<ArchiveListing, Fault> {
        let mut files = Vec::<ArchiveFile>::new();
        loop {
            let after = files.last().map_or_else(String::new, |file| file.name.clone());
            let call = ArchiveCall::List { after };
            let page: ArchiveListing = self.call(peer, Request::Archive { volume, call }, PAGE_TIMEOUT).await?;
            let is_last = page.files.len() < PAGE;
            files.extend(page.files);
            if is_last {
                return Ok(ArchiveListing { files, ..page });
            }
            if files.len() > MAX_FILES {
                return Err(peer.unreachable("its list of the archive has no end"));
            }
        }
    }

    /// Each piece waits for `admit`, which is told its length.
    pub async fn read_archive<F: Future<Output = ()>>(
        &self,
        peer: &Peer,
        volume: VolumeId,
        name: String,
        admit: impl Fn(usize) -> F,
    ) -> Result<Vec<u8>, Fault> {
        let call = ArchiveCall::Read { name };
        let mut connection = self.start_request(peer, &Request::Archive { volume, call }).await?;
        let len = wire::receive_reply(peer, FILE_TIMEOUT, &mut connection).await?;
        let mut bytes = file_buffer(len).map_err(|error| peer.unreachable(error))?;

        // It asks ahead of what has arrived, so that a read with no limit waits for no round trips.
        let (mut from, mut out) = tokio::io::split(connection);
        let lengths = Vec::from_iter(bytes.chunks(PIECE_BYTES).map(<[u8]>::len));
        let (asked, mut due) = mpsc::unbounded_channel();
        let ask = async {
            for len in lengths {
                admit(len).await;
                peer.within(FILE_TIMEOUT, wire::send(&mut out, &NextPiece, &[])).await?;
                let _ = asked.send(());
            }
            Ok(())
        };
        let receive = async {
            let mut transfer = Transfer::new(peer);
            for piece in bytes.chunks_mut(PIECE_BYTES) {
                due.recv().await;
                transfer.step(from.read_exact(piece)).await?;
            }
            Ok(())
        };
        try_join(ask, receive).await?;
        self.reuse(peer, from.unsplit(out));
        Ok(bytes)
    }

    /// On return the file is durable. Each piece waits for `admit`, which is told its length.
    pub async fn write_archive<F: Future<Output = ()>>(
        &self,
        peer: &Peer,
        volume: VolumeId,
        name: String,
        bytes: &[u8],
        admit: impl Fn(usize) -> F,
    ) -> Result<(), Fault> {
        let len = bytes.len() as u32;
        let call = ArchiveCall::Write { name, len };
        let mut connection = self.start_request(peer, &Request::Archive { volume, call }).await?;

        let mut transfer = Transfer::new(peer);
        for piece in bytes.chunks(PIECE_BYTES) {
            admit(piece.len()).await;
            transfer.step(connection.write_all(piece)).await?;
        }
        transfer.step(connection.flush()).await?;
        wire::receive_reply::<()>(peer, FILE_TIMEOUT, &mut connection).await?;
        self.reuse(peer, connection);
        Ok(())
    }

    /// [`Fault::Refused`] if the volume has been listed since the listing that gave `fence`.
    pub async fn remove_archive(
        &self,
        peer: &Peer,
        volume: VolumeId,
        names: &[String],
        fence: u64,
    ) -> Result<(), Fault> {
        for page in names.chunks(PAGE) {
            let names = page.to_vec();
            let call = ArchiveCall::Remove { names, fence };
            self.call::<()>(peer, Request::Archive { volume, call }, DISK_TIMEOUT)
                .await?;
        }
        Ok(())
    }
}

/// Holds a file's bytes to one timeout, which does not count the pauses between its pieces.
struct Transfer<'a> {
    peer: &'a Peer,
    time_left: Duration,
}

impl<'a> Transfer<'a> {
    fn new(peer: &'a Peer) -> Self {
        Self {
            peer,
            time_left: FILE_TIMEOUT,
        }
    }

    async fn step<T>(&mut self, step: impl Future<Output = io::Result<T>>) -> Result<(), Fault> {
        let began = Instant::now();
        self.peer.within(self.time_left, step).await?;
        self.time_left = self.time_left.saturating_sub(began.elapsed());
        Ok(())
    }
}

fn file_buffer(len: u32) -> io::Result<Vec<u8>> {
    if len as usize > ArchiveDir::MAX_FILE_BYTES {
        return Err(io::Error::other(format!("a file of {len} bytes is too long")));
    }
    Ok(vec![0; len as usize])
}

pub(crate) async fn serve(
    node: &LocalNode,
    connection: &mut Connection,
    volume: VolumeId,
    call: ArchiveCall,
) -> io::Result<()> {
    match call {
        ArchiveCall::List { after } => reply(connection, list(node, volume, after).await).await,
        ArchiveCall::Read { name } => match read(node, volume, &name).await {
            Ok(bytes) => timeout(IDLE_TIMEOUT, send_file(connection, &bytes)).await?,
            Err(fault) => reply::<u32>(connection, Err(fault)).await,
        },
        ArchiveCall::Write { name, len } => {
            let mut bytes = file_buffer(len)?;
            timeout(IDLE_TIMEOUT, connection.read_exact(&mut bytes)).await??;
            reply(connection, write(node, volume, &name, bytes).await).await
        }
        ArchiveCall::Remove { names, fence } => reply(connection, remove(node, volume, &names, fence).await).await,
    }
}

async fn send_file(connection: &mut Connection, bytes: &[u8]) -> io::Result<()> {
    reply(connection, Ok(bytes.len() as u32)).await?;
    for piece in bytes.chunks(PIECE_BYTES) {
        let NextPiece = wire::receive(connection).await?;
        connection.write_all(piece).await?;
        connection.flush().await?;
    }
    Ok(())
}

fn failed(volume: VolumeId) -> impl Fn(ChunkError) -> Fault {
    move |error| Fault::Storage {
        volume,
        chunk: None,
        error,
    }
}

async fn list(node: &LocalNode, volume: VolumeId, after: String) -> Result<ArchiveListing, Fault> {
    let dir = node.volume(volume)?.archive();
    let fence = random();
    *node.archive_fence(volume)?.lock().await = fence;
    Ok(ArchiveListing {
        cluster: dir.identity().cluster,
        files: dir.list(after, PAGE).await.map_err(failed(volume))?,
        fence,
    })
}

async fn read(node: &LocalNode, volume: VolumeId, name: &str) -> Result<Vec<u8>, Fault> {
    let dir = node.volume(volume)?.archive();
    dir.read(name).await.map_err(failed(volume))
}

async fn write(node: &LocalNode, volume: VolumeId, name: &str, bytes: Vec<u8>) -> Result<(), Fault> {
    let dir = node.volume(volume)?.archive();
    dir.write(name, bytes).await.map_err(failed(volume))
}

async fn remove(node: &LocalNode, volume: VolumeId, names: &[String], fence: u64) -> Result<(), Fault> {
    let dir = node.volume(volume)?.archive();
    let newest = node.archive_fence(volume)?.lock_owned().await;
    if fence != *newest {
        return Err(Fault::Refused("the archive has been listed again".into()));
    }
    dir.remove(names).await.map_err(failed(volume))
}
