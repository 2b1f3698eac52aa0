//! Reads blobs: a blob's pages give extents, and each extent's cells are fetched at once.
//!
//! A request goes down this list, and its bytes come back up.
//!
//! 1. `download` gets the extents of a range from their `origin`, and hands their bytes to one client a frame at a
//!    time. It starts a `prefetch` for those that lie within the client's `window`.
//! 2. `reader` reads one extent. `stripes` has the stripe's record, and `extent` says which blocks of which cells.
//! 3. `hedge` makes an `attempt` at them, and another if a node holds that up.
//! 4. `row` gets all those cells by one plan, where that costs less: to spare a zone, or to decode only once.
//! 5. Otherwise `cell` plans the read of each, and plans again around each fault. `by_block` is its last resort.
//! 6. `root` runs each plan, and verifies what arrives.

mod attempt;
mod by_block;
mod cell;
mod download;
mod extent;
mod hedge;
mod origin;
mod prefetch;
mod reader;
mod root;
mod row;
mod stripes;
mod window;

pub(crate) use download::Download;
pub use origin::Origin;
pub(crate) use origin::all_extents;
pub(crate) use reader::Reader;
