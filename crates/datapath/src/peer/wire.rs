//! Messages and their framing: a 32-bit length and then postcard. Blocks follow a message raw.

use std::{io, ops::Range};

use reweave_types::{ChunkId, VolumeId};
use reweave_volume::{ChunkError, ChunkSpec, Purpose, Space};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::plan::{Order, PatchOrder, RebuildOrder};

/// Sent before each request. It changes when a message does; new requests go at the end and leave it alone.
pub(crate) const VERSION: u8 = 1;
const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// The most blocks that may follow one message.
pub(crate) const MAX_BLOCKS: usize = 4096;
/// The most chunks in a reply to `List`, or in a `Check`.
pub(crate) const PAGE: usize = 4096;
pub(crate) const FILLER_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub address: String,
}

/// Every reply is a `Result` with a [`Fault`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Status,
    List {
        volume: VolumeId,
        after: Option<ChunkId>,
    },
    /// Whether each file has the right header, and is long enough for so many blocks.
    Check {
        volume: VolumeId,
        chunks: Vec<(ChunkSpec, u32)>,
    },
    /// The digest of some blocks of every symbol, read from the disk.
    Digest {
        volume: VolumeId,
        chunk: ChunkSpec,
        first: u32,
        end: u32,
    },
    Delete {
        volume: VolumeId,
        chunk: ChunkId,
    },
    Append {
        volume: VolumeId,
        chunk: ChunkSpec,
        purpose: Purpose,
    },
    Sum(Order),
    Rebuild(RebuildOrder),
    /// The bytes per second at which a `Filler` arrives from another node.
    Measure {
        from: Peer,
    },
    /// [`FILLER_BYTES`] follow the reply.
    Filler,
    /// Which of some blocks of every symbol are bad.
    Inspect {
        volume: VolumeId,
        chunk: ChunkSpec,
        blocks: Range<u32>,
        is_data: bool,
    },
    Patch(PatchOrder),
    /// A new [`Fence`] for a volume.
    Fence {
        volume: VolumeId,
    },
    /// A `Delete` that is refused unless `fence` is the volume's newest.
    FencedDelete {
        volume: VolumeId,
        chunk: ChunkId,
        fence: u64,
    },
    /// Makes a chunk's name durable.
    SyncName {
        volume: VolumeId,
        chunk: ChunkId,
    },
}

/// Allows deletes on a volume until the next one is raised, so that a late delete cannot hit a file that has been
/// taken back into use. A node of the first release has none to give.
#[derive(Clone, Copy, Debug)]
pub struct Fence(pub(super) Option<u64>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    pub kernel: String,
    /// The volumes that work.
    pub volumes: Vec<VolumeStatus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeStatus {
    pub id: VolumeId,
    pub space: Space,
    /// Differs each time that the volume is opened, after which its files may not be what they were.
    pub attachment: u64,
}

/// What went wrong and where, passed unchanged up a plan so that the next plan can avoid it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum Fault {
    #[error("node {} at {} does not answer: {cause}", peer.name, peer.address)]
    Unreachable { peer: Peer, cause: String },
    #[error("volume {volume}{}: {error}", chunk.map_or_else(String::new, |chunk| format!(", {chunk}")))]
    Storage {
        volume: VolumeId,
        chunk: Option<ChunkId>,
        error: ChunkError,
    },
    #[error("the sum for {0} fails its checksum")]
    WrongSum(ChunkId),
    #[error("a peer refused the request: {0}")]
    Refused(String),
}

impl Fault {
    pub(crate) fn storage(volume: VolumeId, chunk: ChunkId) -> impl Fn(ChunkError) -> Self + Copy {
        move |error| Self::Storage {
            volume,
            chunk: Some(chunk),
            error,
        }
    }

    /// The chunk that this shows to be missing or corrupt.
    pub fn damaged(&self) -> Option<ChunkId> {
        match self {
            Self::Storage {
                chunk,
                error: ChunkError::Missing | ChunkError::Corrupt(_),
                ..
            } => *chunk,
            _ => None,
        }
    }
}

impl Peer {
    pub(crate) fn unreachable(&self, cause: impl ToString) -> Fault {
        Fault::Unreachable {
            peer: self.clone(),
            cause: cause.to_string(),
        }
    }

    /// Blames this peer if `talk` fails or outlasts `patience`.
    pub(crate) async fn within<T>(
        &self,
        patience: std::time::Duration,
        talk: impl Future<Output = io::Result<T>>,
    ) -> Result<T, Fault> {
        match tokio::time::timeout(patience, talk).await {
            Ok(result) => result.map_err(|error| self.unreachable(error)),
            Err(_) => Err(self.unreachable(format_args!("nothing for {patience:?}"))),
        }
    }
}

pub(crate) async fn send(
    out: &mut (impl AsyncWrite + Unpin),
    message: &impl Serialize,
    blocks: &[u8],
) -> io::Result<()> {
    let mut frame = postcard::to_extend(message, vec![0; 4]).map_err(io::Error::other)?;
    let len = (frame.len() - 4) as u32;
    frame[..4].copy_from_slice(&len.to_le_bytes());
    out.write_all_buf(&mut bytes::Buf::chain(&frame[..], blocks)).await?;
    out.flush().await
}

pub(crate) async fn receive_frame(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let len = from.read_u32_le().await? as usize;
    if len > MAX_MESSAGE_BYTES {
        return Err(io::Error::other(format!("a message of {len} bytes is too long")));
    }
    let mut frame = vec![0; len];
    from.read_exact(&mut frame).await?;
    Ok(frame)
}

pub(crate) async fn receive<T: DeserializeOwned>(from: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    postcard::from_bytes(&receive_frame(from).await?).map_err(io::Error::other)
}
