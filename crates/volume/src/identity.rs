//! The file that makes a directory a volume, and says which.

use std::io;

use reweave_types::{ClusterId, VolumeId};
use serde::{Deserialize, Serialize};

use crate::{disk::Disk, error::OpenError};

const FILE: &str = "volume.json";
const DRAFT: &str = "volume.json.new";
const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub cluster: ClusterId,
    pub volume: VolumeId,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    #[serde(default)]
    cluster: String,
    #[serde(default)]
    volume: String,
}

impl Identity {
    /// `None` for a blank directory. This writes nothing.
    pub fn read(disk: &dyn Disk) -> Result<Option<Self>, OpenError> {
        let file = match disk.open(FILE) {
            Ok(file) => file,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            Err(_) if is_blank(disk)? => return Ok(None),
            Err(_) => return Err(OpenError::NotAVolume),
        };
        let mut text = vec![0; file.size()?.min(MAX_BYTES) as usize];
        file.read_at(&mut text, 0)?;

        let stored: Stored = serde_json::from_slice(&text).map_err(damaged)?;
        if stored.format > FORMAT {
            return Err(OpenError::Newer(stored.format));
        }
        Ok(Some(Self {
            cluster: stored.cluster.parse().map_err(damaged)?,
            volume: stored.volume.parse().map_err(damaged)?,
        }))
    }

    /// Makes a blank directory a volume. The identity is whole or absent, and on success it is durable, so that records
    /// and chunks may depend on it (invariant 1).
    pub(crate) fn write(self, disk: &dyn Disk) -> io::Result<()> {
        let stored = Stored {
            format: FORMAT,
            cluster: self.cluster.to_string(),
            volume: self.volume.to_string(),
        };

        // A crash before the rename leaves at most a draft. The directory still counts as blank, and comes here again.
        let _ = disk.remove(DRAFT);
        let file = disk.create(DRAFT)?;
        file.write_at(&serde_json::to_vec_pretty(&stored)?, 0)?;
        file.sync()?;

        // A power cut between these two leaves a blank directory or the whole file. Nobody knows the id yet.
        disk.rename(DRAFT, FILE)?;
        disk.sync_dir("")
    }
}

/// A disk that comes back to Kubernetes after its claim was deleted may go to an agent or to etcd, whichever had it
/// before. So the two keep out of each other's way.
fn is_blank(disk: &dyn Disk) -> io::Result<bool> {
    let names = disk.list("")?;
    Ok(names
        .iter()
        .all(|name| name == "lost+found" || name == DRAFT || is_etcd_folder(name)))
}

/// Whether the operator's etcd may keep its data under this name, at the top of a disk.
pub fn is_etcd_folder(name: &str) -> bool {
    name == "etcd" || name.starts_with("etcd-")
}

/// Whether a volume keeps its data under this name, at the top of its disk.
pub fn is_volume_folder(name: &str) -> bool {
    name == crate::paths::CHUNKS || name == crate::paths::ARCHIVE
}

fn damaged(error: impl std::error::Error) -> OpenError {
    OpenError::Damaged(error.to_string())
}
