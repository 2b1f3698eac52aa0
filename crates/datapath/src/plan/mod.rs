//! The executor of every plan.
//!
//! Each node pulls small slices from its inputs, so transfers overlap, a slow reader slows its senders, and a closed
//! connection cancels all that lies below it. Credit flows the other way: no step works past the block that its
//! parent last allowed, which is how a rate limit takes hold at once.
//!
//! 1. On the coordinator, `rebuild` has `stripe` turn the planner's trees into orders, and sends them to the root. It
//!    then grants credit for a slice at a time, as its `window` and the job's `pace` allow.
//! 2. Every node of a tree runs `sum`: it orders its inputs' work, and multiplies their slices with each `local_read`.
//! 3. The root runs `rebuild_root`, which gives each chunk's part of the last sum to a `sink`, to checksum and store.
//!
//! `patch` and `patch_root` take the places of the first and the last for a patch. A read's root is its gateway.

mod local_read;
mod pace;
mod patch;
mod patch_root;
mod rebuild;
mod rebuild_root;
mod sink;
mod stripe;
mod sum;
mod window;

pub use pace::{Moved, Pace};
pub use patch::Patch;
pub(crate) use patch_root::serve_patch;
pub use rebuild::Rebuild;
pub(crate) use rebuild_root::serve_rebuild;
pub(crate) use stripe::PlacedStripe;
pub(crate) use sum::{Host, StepRunner, serve_sum};
