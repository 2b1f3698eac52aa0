//! Stores one rebuilt chunk, on the root's own volume or by an append to another node.

use std::{ops::Range, sync::Arc, time::Duration};

use reweave_types::ClusterId;
use reweave_volume::{BLOCK, ChunkError, ChunkWriter, Digest, Purpose};

use super::pace::SLICE_BLOCKS;
use crate::{
    net::Connection,
    peer::{
        Fault, LocalNode, Peer, Request, append,
        disk::{DiskCalls, Work},
        order::Target,
    },
};

/// For a sync on another node.
pub(super) const SYNC_TIMEOUT: Duration = Duration::from_secs(70);
/// For the reason that a node gave before it hung up.
const REASON_TIMEOUT: Duration = Duration::from_millis(100);

/// A target's draft. Dropping it before it is synced removes the draft.
pub(super) struct Sink<'a> {
    pub(super) target: &'a Target,
    cluster: ClusterId,
    file: File,
    /// Of the blocks so far.
    digest: Digest,
}

enum File {
    Local(LocalFile),
    Remote(Connection),
}

struct LocalFile {
    writer: ChunkWriter,
    calls: Arc<DiskCalls>,
    /// Thin slices wait for each other, so that they share a call to the disk.
    unwritten: Vec<Vec<u8>>,
}

impl LocalFile {
    async fn append(mut self, slice: Vec<u8>) -> Result<Self, ChunkError> {
        self.unwritten.push(slice);
        let bytes: usize = self.unwritten.iter().map(Vec::len).sum();
        if bytes < SLICE_BLOCKS as usize * BLOCK {
            return Ok(self);
        }
        self.write(false).await
    }

    async fn write(mut self, sync: bool) -> Result<Self, ChunkError> {
        let append = self.writer.append(std::mem::take(&mut self.unwritten), sync);
        self.writer = self.calls.write(Work::Background, append).await?;
        Ok(self)
    }
}

impl<'a> Sink<'a> {
    pub(super) async fn open(node: &LocalNode, cluster: ClusterId, target: &'a Target) -> Result<Self, Fault> {
        let Target { volume, chunk, .. } = *target;
        let purpose = Purpose::Rebuild;
        let file = match node.disk_calls(volume) {
            Ok(calls) => File::Local(LocalFile {
                writer: node.create(volume, chunk, purpose).await?,
                calls,
                unwritten: Vec::new(),
            }),
            Err(_) => {
                let request = Request::Append { volume, chunk, purpose };
                File::Remote(node.peers.start_request(&target.peer, &request).await?)
            }
        };
        Ok(Self {
            target,
            cluster,
            file,
            digest: Digest::default(),
        })
    }

    /// Checksums and stores the next slice: `blocks` of each symbol, one symbol after another.
    pub(super) async fn append(
        mut self,
        blocks: Range<u32>,
        mut slice: Vec<u8>,
        timeout: Duration,
    ) -> Result<Self, Fault> {
        self.digest += self.target.write_checksums(self.cluster, &blocks, &mut slice);
        self.file = match self.file {
            File::Local(file) => File::Local(file.append(slice).await.map_err(self.target.storage_fault())?),
            File::Remote(mut connection) => {
                let peer = &self.target.peer;
                if let Err(fault) = peer.within(timeout, append::send(&mut connection, &slice)).await {
                    return Err(reason_or(fault, peer, &mut connection).await);
                }
                File::Remote(connection)
            }
        };
        Ok(self)
    }

    pub(super) fn check_digest(&self) -> Result<(), Fault> {
        self.target.check_digest(self.digest)
    }

    /// Makes the file durable under its real name.
    pub(super) async fn sync(mut self, timeout: Duration) -> Result<Self, Fault> {
        self.file = match self.file {
            File::Local(file) => File::Local(file.write(true).await.map_err(self.target.storage_fault())?),
            File::Remote(mut connection) => {
                let peer = &self.target.peer;
                if let Err(fault) = peer.within(timeout, append::send_and_sync(&mut connection, &[])).await {
                    return Err(reason_or(fault, peer, &mut connection).await);
                }
                peer.within(SYNC_TIMEOUT, append::synced(&mut connection)).await??;
                File::Remote(connection)
            }
        };
        Ok(self)
    }
}

/// A target that gave up has said why, and that is better to report than the broken connection.
async fn reason_or(broken: Fault, peer: &Peer, connection: &mut Connection) -> Fault {
    match peer.within(REASON_TIMEOUT, append::synced(connection)).await {
        Ok(Err(reason)) => reason,
        _ => broken,
    }
}
