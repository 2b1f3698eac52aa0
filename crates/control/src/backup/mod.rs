//! Backups of the catalogue.
//!
//! A backup is a header and then frames, each a 32-bit length and a page of entries sealed with AES-256-GCM. The key
//! comes from the root secret, so a backup shows nothing to whoever stores it. An empty page ends it.

mod format;
mod key;
mod manual;
mod place;
mod prune;
mod restore;
mod schedule;

pub(crate) use format::write;
pub use manual::Receipt;
pub use place::Place;
pub use restore::is_vacant;
#[cfg(feature = "fuzzing")]
pub use restore::restore_bytes;
pub(crate) use schedule::Backups;
pub use schedule::{BackupStatus, Progress, Schedule};
