//! Both ends of the requests for a volume's files of the archive. A file's bytes follow its message raw.

use std::{io, time::Duration};

use reweave_types::{ClusterId, VolumeId, random};
use reweave_volume::{ArchiveDir, ArchiveFile, ChunkError};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    time::timeout,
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

    pub async fn read_archive(&self, peer: &Peer, volume: VolumeId, name: String) -> Result<Vec<u8>, Fault> {
        let call = ArchiveCall::Read { name };
        let mut connection = self.start_request(peer, &Request::Archive { volume, call }).await?;
        let len = wire::receive_reply(peer, FILE_TIMEOUT, &mut connection).await?;
        let bytes = peer.within(FILE_TIMEOUT, receive_file(&mut connection, len)).await?;
        self.reuse(peer, connection);
        Ok(bytes)
    }

    /// On return the file is durable.
    pub async fn write_archive(&self, peer: &Peer, volume: VolumeId, name: String, bytes: &[u8]) -> Result<(), Fault> {
        let len = bytes.len() as u32;
        let call = ArchiveCall::Write { name, len };
        let mut connection = self.start_request(peer, &Request::Archive { volume, call }).await?;
        let send = async {
            connection.write_all(bytes).await?;
            connection.flush().await
        };
        peer.within(FILE_TIMEOUT, send).await?;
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

async fn receive_file(from: &mut (impl AsyncRead + Unpin), len: u32) -> io::Result<Vec<u8>> {
    if len as usize > ArchiveDir::MAX_FILE_BYTES {
        return Err(io::Error::other(format!("a file of {len} bytes is too long")));
    }
    let mut bytes = vec![0; len as usize];
    from.read_exact(&mut bytes).await?;
    Ok(bytes)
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
            Ok(bytes) => {
                let len = Ok::<_, Fault>(bytes.len() as u32);
                timeout(IDLE_TIMEOUT, wire::send(connection, &len, &bytes)).await?
            }
            Err(fault) => reply::<u32>(connection, Err(fault)).await,
        },
        ArchiveCall::Write { name, len } => {
            let bytes = timeout(IDLE_TIMEOUT, receive_file(connection, len)).await??;
            reply(connection, write(node, volume, &name, bytes).await).await
        }
        ArchiveCall::Remove { names, fence } => reply(connection, remove(node, volume, &names, fence).await).await,
    }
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
