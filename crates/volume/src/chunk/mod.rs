//! One chunk's file.
//!
//! `spec` says where in the file each block lies. Blocks go in through `writer` and come out through `reader`, and
//! both verify them. A read stops at the first bad block; `inspect` goes on, and lists them all.

mod inspect;
mod reader;
mod spec;
mod writer;

pub(crate) use inspect::inspect;
pub use inspect::{BadBlocks, Inspection};
pub use reader::ChunkReader;
pub use spec::ChunkSpec;
pub use writer::ChunkWriter;
