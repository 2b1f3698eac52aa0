//! A chunk file is a header block and then one run of `capacity` blocks for each symbol. Each run fills from its
//! start, and what is not yet written stays a hole.

use std::{io, sync::Arc};

use reweave_types::{ChunkId, ClusterId, StripeId};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::{BLOCK, ChunkError, Column, Digest, DiskFile, Volume, space::Reservation, volume};

const MAGIC: &[u8; 8] = b"REWEAVE\0";
const FORMAT: u32 = 1;

/// A chunk and the shape of its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkSpec {
    pub id: ChunkId,
    pub symbols: u8,
    /// The most blocks that each symbol can have.
    pub capacity: u32,
}

impl ChunkSpec {
    pub fn column(&self, cluster: ClusterId, part: u8) -> Column {
        Column::new(cluster, self.id.stripe, self.id.index, part)
    }

    /// The most that its blocks can take.
    pub(crate) fn full_bytes(&self) -> u64 {
        u64::from(self.capacity) * u64::from(self.symbols) * BLOCK as u64
    }

    /// The header says which chunk this is, but not which copy: a copy of a file is the same chunk.
    fn header(&self, cluster: ClusterId) -> Vec<u8> {
        let StripeId(stripe) = self.id.stripe;
        let mut header = [
            &MAGIC[..],
            &FORMAT.to_le_bytes(),
            &cluster.0.to_le_bytes(),
            &stripe.to_le_bytes(),
            &[self.id.index, self.symbols],
            &self.capacity.to_le_bytes(),
        ]
        .concat();
        header.resize(BLOCK, 0);
        header
    }

    fn offset(&self, part: u8, first: u32, bytes: usize) -> Result<u64, ChunkError> {
        let end = u64::from(first) + (bytes / BLOCK) as u64;
        if part >= self.symbols || end > self.capacity.into() || !bytes.is_multiple_of(BLOCK) {
            return Err(ChunkError::Disk(format!(
                "blocks {first} to {end} of symbol {part} are outside the chunk"
            )));
        }
        Ok((1 + u64::from(part) * u64::from(self.capacity) + u64::from(first)) * BLOCK as u64)
    }
}

/// A chunk that cannot be read must be rebuilt, whatever the cause, unless this process has only run short of
/// something. `Volume::blame` tells it from a dead disk.
fn unreadable(error: io::Error) -> ChunkError {
    let short = matches!(
        Errno::from_io_error(&error),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM)
    );
    if short || matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof) {
        return error.into();
    }
    ChunkError::Corrupt(format!("it cannot be read: {error}"))
}

#[derive(Clone)]
pub struct ChunkReader {
    volume: Volume,
    spec: ChunkSpec,
    file: Arc<dyn DiskFile>,
}

impl ChunkReader {
    /// It does not need the header, since no block passes for another chunk's.
    pub(crate) fn open(volume: &Volume, spec: ChunkSpec) -> Result<Self, ChunkError> {
        let file = volume.disk().open(&volume::path(spec.id)).map_err(unreadable)?;
        Ok(Self {
            volume: volume.clone(),
            spec,
            file: file.into(),
        })
    }

    pub(crate) fn check_header(&self) -> Result<(), ChunkError> {
        let mut header = vec![0; BLOCK];
        self.file.read_at(&mut header, 0).map_err(unreadable)?;
        if header != self.spec.header(self.volume.cluster()) {
            return Err(ChunkError::Corrupt(
                "its header is damaged, or is another chunk's".into(),
            ));
        }
        Ok(())
    }

    /// The file must be long enough to hold `blocks` blocks of each symbol.
    pub(crate) fn check_length(&self, blocks: u32) -> Result<(), ChunkError> {
        let end = self.spec.offset(self.spec.symbols.saturating_sub(1), blocks, 0)?;
        if blocks > 0 && self.file.size().map_err(unreadable)? < end {
            return Err(ChunkError::Corrupt("its file is too short".into()));
        }
        Ok(())
    }

    pub(crate) fn column(&self, part: u8) -> Column {
        self.spec.column(self.volume.cluster(), part)
    }

    /// Reads blocks without checking them. This blocks.
    pub(crate) fn fill(&self, part: u8, first: u32, buffer: &mut [u8]) -> Result<(), ChunkError> {
        let offset = self.spec.offset(part, first, buffer.len())?;
        self.file.read_at(buffer, offset).map_err(unreadable)
    }

    /// Fills `buffer` with verified blocks of one symbol, from number `first` on.
    pub async fn read(&self, part: u8, first: u32, mut buffer: Vec<u8>) -> Result<(Vec<u8>, Digest), ChunkError> {
        let reader = self.clone();
        self.volume
            .run(move |volume| {
                reader
                    .fill(part, first, &mut buffer)
                    .map_err(|error| volume.blame(error))?;
                match reader.column(part).verify(first, &buffer) {
                    Ok(digest) => Ok((buffer, digest)),
                    Err(block) => Err(ChunkError::Corrupt(format!("block {block} fails its checksum"))),
                }
            })
            .await
    }
}

/// Appends to a new chunk. Its methods consume it on failure: after a failed write or sync nobody knows what the
/// file holds, and a second sync could report success for pages that the kernel has dropped.
pub struct ChunkWriter {
    volume: Volume,
    spec: ChunkSpec,
    file: Box<dyn DiskFile>,
    blocks: u32,
    /// Where the file is until it is whole, if it is a copy of a chunk that exists.
    draft: Option<String>,
    named: bool,
    room: Reservation,
}

impl ChunkWriter {
    pub(crate) fn create(
        volume: &Volume,
        spec: ChunkSpec,
        draft: Option<String>,
        room: Reservation,
    ) -> Result<Self, ChunkError> {
        volume.disk().make_dir(&volume::shard(spec.id.stripe))?;
        let file = volume.disk().create(draft.as_ref().unwrap_or(&volume::path(spec.id)))?;
        let mut writer = Self {
            volume: volume.clone(),
            spec,
            file,
            blocks: 0,
            draft,
            named: false,
            room,
        };
        writer.file.write_at(&spec.header(volume.cluster()), 0)?;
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
        let volume = self.volume.clone();
        volume
            .run(move |_| {
                slices.iter().try_for_each(|slice| self.write(slice.as_ref()))?;
                if sync {
                    self.sync()?;
                }
                Ok(self)
            })
            .await
    }

    fn write(&mut self, slice: &[u8]) -> Result<(), ChunkError> {
        let symbols = usize::from(self.spec.symbols);
        if slice.is_empty() || symbols == 0 || !slice.len().is_multiple_of(symbols * BLOCK) {
            return Err(ChunkError::Disk(format!(
                "{} bytes are not whole blocks of each symbol",
                slice.len()
            )));
        }
        for (cell, part) in slice.chunks(slice.len() / symbols).zip(0..) {
            let offset = self.spec.offset(part, self.blocks, cell.len())?;
            // The sender's memory, or this node's, may have changed a block since it was sealed.
            if let Err(block) = self.spec.column(self.volume.cluster(), part).verify(self.blocks, cell) {
                return Err(ChunkError::Disk(format!("block {block} arrived with a wrong checksum")));
            }
            self.file.write_at(cell, offset)?;
            self.room.release(cell.len() as u64);
        }
        self.blocks += (slice.len() / symbols / BLOCK) as u32;
        Ok(())
    }

    fn sync(&mut self) -> Result<(), ChunkError> {
        self.file.sync()?;
        if !self.named {
            if let Some(draft) = &self.draft {
                self.volume.disk().rename(draft, &volume::path(self.spec.id))?;
            }
            self.draft = None;
            self.volume.sync_dirs(self.spec.id.stripe)?;
            self.named = true;
        }
        Ok(())
    }
}

impl Drop for ChunkWriter {
    /// Nobody was told of a draft, so no record can name it. One that is left here goes when the volume next opens.
    fn drop(&mut self) {
        if let (Some(draft), Ok(runtime)) = (self.draft.take(), tokio::runtime::Handle::try_current()) {
            let volume = self.volume.clone();
            runtime.spawn(async move { volume.run(move |volume| Ok(volume.disk().remove(&draft)?)).await });
        }
    }
}
