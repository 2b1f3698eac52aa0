//! Reads verified blocks from a chunk's file.

use std::{io, sync::Arc};

use rustix::io::Errno;

use super::spec::ChunkSpec;
use crate::{
    block::{BLOCK, Column, Digest},
    dir::VolumeDir,
    disk::DiskFile,
    error::ChunkError,
    paths,
};

/// A chunk that cannot be read must be rebuilt, whatever the cause, unless this process has only run short of
/// something. [`VolumeDir::root_cause`] tells it from a dead disk.
fn unreadable(error: io::Error) -> ChunkError {
    let out_of_resources = matches!(
        Errno::from_io_error(&error),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM)
    );
    let missing_or_short = matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof);
    if out_of_resources || missing_or_short {
        return error.into();
    }
    ChunkError::Corrupt(format!("it cannot be read: {error}"))
}

#[derive(Clone)]
pub struct ChunkReader {
    dir: VolumeDir,
    pub(super) spec: ChunkSpec,
    file: Arc<dyn DiskFile>,
}

impl ChunkReader {
    /// It does not need the header, since no block passes for another chunk's.
    pub(crate) fn open(dir: &VolumeDir, spec: ChunkSpec) -> Result<Self, ChunkError> {
        let file = dir.disk().open(&paths::chunk(spec.id)).map_err(unreadable)?;
        Ok(Self {
            dir: dir.clone(),
            spec,
            file: file.into(),
        })
    }

    pub(crate) fn check_header(&self) -> Result<(), ChunkError> {
        let mut header = vec![0; BLOCK];
        self.file.read_at(&mut header, 0).map_err(unreadable)?;
        if header != self.spec.header(self.dir.identity.cluster) {
            return Err(ChunkError::Corrupt(
                "its header is damaged, or is another chunk's".into(),
            ));
        }
        Ok(())
    }

    /// The file must be long enough to hold `blocks` blocks of each symbol.
    pub(crate) fn check_length(&self, blocks: u32) -> Result<(), ChunkError> {
        let last_symbol = self.spec.symbols.saturating_sub(1);
        let end = self.spec.offset(last_symbol, blocks, 0)?;
        if blocks > 0 && self.file.size().map_err(unreadable)? < end {
            return Err(ChunkError::Corrupt("its file is too short".into()));
        }
        Ok(())
    }

    pub(super) fn column(&self, part: u8) -> Column {
        self.spec.column(self.dir.identity.cluster, part)
    }

    /// Reads blocks without checking them. This blocks.
    pub(super) fn read_unverified(&self, part: u8, first: u32, buffer: &mut [u8]) -> Result<(), ChunkError> {
        let offset = self.spec.offset(part, first, buffer.len())?;
        self.file.read_at(buffer, offset).map_err(unreadable)
    }

    /// Fills `buffer` with verified blocks of one symbol, from number `first` on.
    pub async fn read(&self, part: u8, first: u32, mut buffer: Vec<u8>) -> Result<(Vec<u8>, Digest), ChunkError> {
        let reader = self.clone();
        let read = move |_: &VolumeDir| {
            let digest = reader.read_verified(part, first, &mut buffer)?;
            Ok((buffer, digest))
        };
        self.dir.run(read).await
    }

    /// This blocks.
    pub(crate) fn read_verified(&self, part: u8, first: u32, buffer: &mut [u8]) -> Result<Digest, ChunkError> {
        self.read_unverified(part, first, buffer)
            .map_err(|error| self.dir.root_cause(error))?;
        let verified = self.column(part).verify(first, buffer);
        verified.map_err(|block| ChunkError::Corrupt(format!("block {block} fails its checksum")))
    }
}
