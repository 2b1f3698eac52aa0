//! Chunk files on one disk.
//!
//! A volume is a directory with an identity file. A chunk is a file of checksummed 4 KiB blocks that is only ever
//! appended to. Blocks keep that form in memory and on the wire, so repair never repacks them.

mod block;
mod chunk;
mod disk;
mod error;
mod identity;
mod inspect;
mod space;
mod volume;

pub use block::{BLOCK, Column, Digest, PAYLOAD};
pub use chunk::{ChunkReader, ChunkSpec, ChunkWriter};
pub use disk::{Disk, DiskFile, LocalDisk, Space, blocking};
pub use error::{ChunkError, OpenError};
pub use identity::Identity;
pub use inspect::{BadBlocks, Inspection};
pub use space::Purpose;
pub use volume::Volume;
