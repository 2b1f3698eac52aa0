//! Who is at the other end of a call, and what can go wrong there.

use std::{io, time::Duration};

use reweave_types::{ChunkId, VolumeId};
use reweave_volume::ChunkError;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub address: String,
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
    /// Turns an error of this file into a fault.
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

    /// Blames this peer if `exchange` fails or outlasts `timeout`.
    pub(crate) async fn within<T>(
        &self,
        timeout: Duration,
        exchange: impl Future<Output = io::Result<T>>,
    ) -> Result<T, Fault> {
        match tokio::time::timeout(timeout, exchange).await {
            Ok(result) => result.map_err(|error| self.unreachable(error)),
            Err(_) => Err(self.unreachable(format_args!("nothing for {timeout:?}"))),
        }
    }
}
