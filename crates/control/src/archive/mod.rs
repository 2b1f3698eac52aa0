//! The archive: a copy of the catalogue on the volumes themselves, from which it can be made again (invariant 8).
//!
//! It is snapshots and a journal, in files that never change. Each has a `name` that says what it holds, in a `format`
//! with checksums, and a few `holders` have a whole copy of each. `sets` works out which of them give a state.
//!
//! The `keeper` runs it. On a `timeline` whose `continuity` it has checked, it writes the `journal` and now and then a `snapshot`, and
//! `upkeep` makes up for lost copies and removes old files. They reach the volumes through `files`, which knows the
//! `copies`. [`Recovery`] needs none of that: it reads whatever volumes it is given.

mod avoided;
mod continuity;
mod copies;
mod files;
mod format;
mod holders;
mod journal;
mod keeper;
mod name;
mod progress;
mod recover;
mod sets;
mod snapshot;
mod status;
mod timeline;
mod upkeep;

pub(crate) use files::Limiter;
pub(crate) use keeper::Archive;
pub use recover::{Recovered, Recovery, is_blank, recover_from_agents};
pub use status::ArchiveStatus;
