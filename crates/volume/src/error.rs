//! Why a volume cannot be opened, or a chunk cannot be read or written.

use std::io;

use reweave_types::ClusterId;
use serde::{Deserialize, Serialize};

/// Why a directory cannot be used as a volume. In every case it is left as it was.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("it holds files but no volume.json, so it is not a Reweave volume; give an empty directory")]
    NotAVolume,
    #[error(
        "it belongs to cluster {0}, which the catalogue does not know; attach it to that cluster, or, if the catalogue \
         was lost, bring it back from the disks with `reweave catalog recover`, or from a backup with \
         `reweave catalog restore`"
    )]
    Foreign(ClusterId),
    #[error("it has format {0}, which is newer than this program; run a newer Reweave")]
    Newer(u32),
    #[error("its volume.json is damaged ({0}); empty the directory to use it as a new volume")]
    Damaged(String),
    #[error("another process is using it; stop that one first")]
    InUse,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Each variant asks something different of the caller.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum ChunkError {
    /// Look up where the chunk is now, or else rebuild it.
    #[error("the chunk's file is missing")]
    Missing,
    /// Rebuild it.
    #[error("the chunk is corrupt: {0}")]
    Corrupt(String),
    /// Write elsewhere.
    #[error("the volume is full")]
    Full,
    /// Use another volume for now.
    #[error("the disk failed: {0}")]
    Disk(String),
}

impl From<io::Error> for ChunkError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            io::ErrorKind::UnexpectedEof => Self::Corrupt("its file is too short".into()),
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Disk(error.to_string()),
        }
    }
}
