//! Gives space back: copies what is live out of wasteful stripes, and then removes them.
//!
//! 1. `choose` picks the stripes by their live bytes, and `run` seals them.
//! 2. A few at a time, as `room` allows, `evacuate` has a node copy their live bytes, and swaps the records that name
//!    them.
//! 3. `StripeCache::remove_if_unreferenced` removes each stripe that nothing refers to any more.
//! 4. `reclaim` deletes its files later, so that reads which began earlier can finish.
//!
//! Each step is safe by itself, so a compaction that is cut short anywhere is simply begun again.
//!
//! A download that outlasts the old files looks its page up again. A gateway's next row fails on the sealed stripe, and
//! goes to a new one. An upload's page either commits first, and so keeps the stripe, or fails because it is gone.

mod choose;
mod room;
mod run;

pub(super) use choose::choose;
pub(super) use run::run;
