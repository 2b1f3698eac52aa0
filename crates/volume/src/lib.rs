//! Chunk files on one disk.
//!
//! A volume is a directory with an identity file. A chunk is a file of checksummed 4 KiB blocks that is only ever
//! appended to. Blocks keep that form in memory and on the wire, so repair never repacks them.
//!
//! Callers start at `volume`, which asks `space` whether a new chunk fits, and hands out the writers and readers of
//! `chunk`. Those verify each `block`, find their files by `paths`, and reach the `disk` through `dir`, which bounds
//! the calls and checks the volume's `identity`. Beside the chunks lie the files of the catalogue's `archive`.
//! A directory that `mounts` shows to be no disk of its own can be given a `limit`.
//!
//! The invariants that comments cite by number are those of `docs/architecture.md`.

mod archive;
mod block;
mod chunk;
mod dir;
mod disk;
mod error;
mod identity;
mod limit;
mod mounts;
mod paths;
mod space;
mod volume;

pub use archive::{ArchiveDir, ArchiveFile};
pub use block::{BLOCK, Column, Digest, PAYLOAD};
pub use chunk::{BadBlocks, ChunkReader, ChunkSpec, ChunkWriter, Inspection};
pub use disk::{Disk, DiskFile, LocalDisk, blocking};
pub use error::{ChunkError, OpenError};
pub use identity::{Identity, is_etcd_folder, is_volume_folder};
pub use limit::LimitedDisk;
pub use space::{Purpose, Space};
pub use volume::Volume;
