//! Appends blocks to a new chunk's file, and makes them durable.
//!
//! Acknowledged bytes are never rewritten (invariant 3): the file is new, and each write starts at the block after
//! the last. A crash can therefore spoil only blocks that no sync has covered.

use std::io;

use super::spec::ChunkSpec;
use crate::{
    block::BLOCK,
    dir::VolumeDir,
    disk::{Disk, DiskFile},
    error::ChunkError,
    paths,
    space::{Purpose, Reservation},
};

/// Appends to a new chunk. Its methods consume it on failure: after a failed write or sync nobody knows what the
/// file holds, and a second sync could report success for pages that the kernel has dropped.
pub struct ChunkWriter {
    dir: VolumeDir,
    spec: ChunkSpec,
    file: Box<dyn DiskFile>,
    blocks: u32,
    /// Where the file is until it is whole, if it is a copy of a chunk that exists.
    draft: Option<String>,
    name_is_durable: bool,
    room: Reservation,
}

impl ChunkWriter {
    pub(crate) fn create(
        dir: &VolumeDir,
        spec: ChunkSpec,
        purpose: Purpose,
        room: Reservation,
    ) -> Result<Self, ChunkError> {
        let draft = (purpose == Purpose::Rebuild).then(|| paths::draft(spec.id));
        dir.disk().make_dir(&paths::shard(spec.id.stripe))?;
        let file = match &draft {
            Some(draft) => dir.disk().create(draft)?,
            None => dir.disk().create(&paths::chunk(spec.id))?,
        };

        // The writer comes first, so that dropping it removes a draft whose header cannot be written.
        let mut writer = Self {
            dir: dir.clone(),
            spec,
            file,
            blocks: 0,
            draft,
            name_is_durable: false,
            room,
        };
        writer.file.write_at(&spec.header(dir.identity.cluster), 0)?;
        writer.room.release(BLOCK as u64);
        Ok(writer)
    }

    /// Blocks written so far, in each symbol.
    pub fn blocks(&self) -> u32 {
        self.blocks
    }

    /// Writes each of `slices`, which holds equally many sealed blocks of every symbol, one symbol after another.
    /// With `sync`, everything written so far is durable on return, and a draft takes its real name.
    pub async fn append<B>(mut self, slices: Vec<B>, sync: bool) -> Result<Self, ChunkError>
    where
        B: AsRef<[u8]> + Send + 'static,
    {
        let dir = self.dir.clone();
        let append = move |_: &VolumeDir| {
            for slice in &slices {
                self.write(slice.as_ref())?;
            }
            if sync {
                self.sync()?;
            }
            Ok(self)
        };
        dir.run(append).await
    }

    fn write(&mut self, slice: &[u8]) -> Result<(), ChunkError> {
        let symbols = usize::from(self.spec.symbols);
        if slice.is_empty() || symbols == 0 || !slice.len().is_multiple_of(symbols * BLOCK) {
            return Err(ChunkError::Disk(format!(
                "{} bytes are not whole blocks of each symbol",
                slice.len()
            )));
        }

        let cell_bytes = slice.len() / symbols;
        for (cell, part) in slice.chunks(cell_bytes).zip(0..) {
            let offset = self.spec.offset(part, self.blocks, cell.len())?;
            // The sender's memory, or this node's, may have changed a block since it was sealed.
            let column = self.spec.column(self.dir.identity.cluster, part);
            if let Err(block) = column.verify(self.blocks, cell) {
                return Err(ChunkError::Disk(format!("block {block} arrived with a wrong checksum")));
            }
            self.file.write_at(cell, offset)?;
            self.room.release(cell.len() as u64);
        }
        self.blocks += (cell_bytes / BLOCK) as u32;
        Ok(())
    }

    /// Acknowledged means durable (invariant 1), and a file is durable only once its bytes and its name both are.
    fn sync(&mut self) -> Result<(), ChunkError> {
        // The bytes go first, so that a copy of a chunk never has its real name without them. A crash before the
        // rename leaves a draft, which goes when the volume next opens.
        self.file.sync()?;
        if self.name_is_durable {
            return Ok(());
        }

        if let Some(draft) = &self.draft {
            rename_to_new(self.dir.disk(), draft, &paths::chunk(self.spec.id))?;
        }
        self.draft = None;

        // A crash here leaves synced bytes under a name that a power cut may still take. Nobody has been told of
        // them, and whoever takes the file into use later calls `Volume::sync_name` first.
        self.dir.sync_names(self.spec.id.stripe)?;
        self.name_is_durable = true;
        Ok(())
    }
}

/// A rename would replace a file that has the name, and with it acknowledged bytes (invariant 3).
fn rename_to_new(disk: &dyn Disk, draft: &str, path: &str) -> io::Result<()> {
    match disk.open(path) {
        Ok(_) => Err(io::ErrorKind::AlreadyExists.into()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => disk.rename(draft, path),
        Err(error) => Err(error),
    }
}

impl Drop for ChunkWriter {
    /// Nobody was told of a draft, so no record can name it. One that is left here goes when the volume next opens.
    fn drop(&mut self) {
        if let Some(draft) = self.draft.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let dir = self.dir.clone();
            let remove = move |dir: &VolumeDir| Ok(dir.disk().remove(&draft)?);
            runtime.spawn(async move { dir.run(remove).await });
        }
    }
}
