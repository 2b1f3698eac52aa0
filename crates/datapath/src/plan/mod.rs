//! The executor of every plan.
//!
//! Each node pulls small slices from its inputs, so transfers overlap, a slow reader slows its senders, and a closed
//! connection cancels all that lies below it. Credit flows the other way: no step works past the block that its
//! parent last allowed, which is how a rate limit takes hold at once.

mod order;
mod patch;
mod rebuild;
mod root;
mod sum;
mod window;

pub(crate) use order::{Order, Slices};
pub use patch::Patch;
pub(crate) use patch::{PatchOrder, serve_patch};
pub use rebuild::{Moved, Pace, Rebuild};
pub(crate) use root::{RebuildOrder, serve_rebuild};
pub(crate) use sum::{Summer, serve_sum};
