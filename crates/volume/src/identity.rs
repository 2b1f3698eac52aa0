use std::io;

use reweave_types::{ClusterId, VolumeId};
use serde::{Deserialize, Serialize};

use crate::{Disk, OpenError};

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
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let blank = disk.list("")?.iter().all(|name| name == "lost+found" || name == DRAFT);
                return if blank { Ok(None) } else { Err(OpenError::NotAVolume) };
            }
            Err(error) => return Err(error.into()),
        };
        let mut text = vec![0; file.size()?.min(MAX_BYTES) as usize];
        file.read_at(&mut text, 0)?;
        let damaged = |error: &dyn std::error::Error| OpenError::Damaged(error.to_string());
        let stored: Stored = serde_json::from_slice(&text).map_err(|error| damaged(&error))?;
        if stored.format > FORMAT {
            return Err(OpenError::Newer(stored.format));
        }
        let cluster = stored.cluster.parse().map_err(|error| damaged(&error))?;
        Ok(Some(Self {
            cluster,
            volume: stored.volume.parse().map_err(|error| damaged(&error))?,
        }))
    }

    pub(crate) fn write(self, disk: &dyn Disk) -> io::Result<()> {
        let stored = Stored {
            format: FORMAT,
            cluster: self.cluster.to_string(),
            volume: self.volume.to_string(),
        };
        // A draft can only be left by a crash at this very step.
        let _ = disk.remove(DRAFT);
        let file = disk.create(DRAFT)?;
        file.write_at(&serde_json::to_vec_pretty(&stored)?, 0)?;
        file.sync()?;
        disk.rename(DRAFT, FILE)?;
        disk.sync_dir("")
    }
}
