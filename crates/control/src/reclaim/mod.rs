//! Gives space back. The bytes of a deleted object go in these steps:
//!
//! 1. A client, or a rule in `lifecycle`, deletes the object. Unless it is small, that commit leaves a `Garbage` record.
//! 2. When that is `due`, after the grace period, `garbage` removes the blob's pages, and with them its stripes' references.
//! 3. `live_bytes` counts what is left in each stripe. By those counts `job::compact` empties wasteful stripes and
//!    removes them, which leaves a `Dead` record for each of their files.
//! 4. After the grace period again, `dead_files` deletes the files, unless the archive or the newest scheduled backup still names
//!    them, or their stripe lacks a chunk.
//!
//! Under a hold, `lifecycle` and `dead_files` do nothing, and no compaction starts unaided.
//!
//! `leftovers` finds the files that no record speaks of, and on request hands them to step 4. `departures` keeps a node
//! from leaving with dead files that step 4 still keeps for a backup.

mod dead_files;
mod departures;
mod due;
mod garbage;
mod grace;
mod leftovers;
mod lifecycle;
mod live_bytes;
mod tidy;

pub(crate) use dead_files::DeadFiles;
pub(crate) use departures::{Departures, Need};
pub(crate) use garbage::GarbageCollector;
pub(crate) use grace::Grace;
pub(crate) use leftovers::LeftoverFinder;
pub use leftovers::{Freed, Leftover, LeftoverTotal, Leftovers};
pub(crate) use lifecycle::Lifecycle;
pub(crate) use live_bytes::{Counted, LiveBytes};
pub(crate) use tidy::tidy_stripes;
