//! Packs the bytes of concurrent uploads into rows, and rows into this gateway's open stripes.
//!
//! 1. `blob` takes one upload's bytes, and gathers them a `piece` at a time.
//! 2. `writer` takes the pieces of all uploads into one `backlog`, which a `lane` empties, or several under load.
//! 3. When a lane needs a stripe, `place` chooses nodes to `ask` for volumes, and `open` commits the record under one
//!    of the writer's `slots`.
//! 4. `stripe` packs pieces into rows, which `row` encodes and `appenders` sends to the nodes, by the `ways` that
//!    cross the fewest zones. `gathering` may hold a nearly empty one back for a moment. If their `progress` shows
//!    a slow node, the lane goes on in a stripe without it.
//! 5. Once every chunk has synced a row, `record` commits the new length and gives each piece its extent. By
//!    `naming`, that commit also puts each object that is just one piece.
//! 6. `written` lists any other's extents in the blob's pages, and makes the batch by which an object claims them.

mod appenders;
mod ask;
mod backlog;
mod blob;
mod gathering;
mod lane;
mod naming;
mod open;
mod piece;
mod place;
mod progress;
mod record;
mod row;
mod sent;
mod slots;
mod stripe;
mod ways;
mod writer;
mod written;

pub use blob::BlobWriter;
pub use naming::Naming;
pub(crate) use writer::Writer;
pub use written::Written;
