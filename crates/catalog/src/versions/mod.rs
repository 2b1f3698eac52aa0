//! The versions of a key, and the only ways in which they change.
//!
//! A key's latest version stands in one of two [`Slot`](crate::records::Slot)s, so a GET and a plain listing read what
//! they would without versions. The invariants:
//!
//! 1. A key that has any version has exactly one latest, and no other has so high a rank.
//! 2. A past version appears only in a commit that changes the latest. So a commit that requires the latest to be as it
//!    was read has seen all that can lie under it, and no clock orders anything.
//! 3. A version is one record, which moves by one commit. So its bytes are neither lost nor counted twice.
//! 4. A version is deleted only by a commit that requires the record in which its lock was seen to allow that.
//!
//! Each batch that is made here is right only for the bucket that it was made for. Its caller requires that unchanged.

mod find;
mod latest;
mod moves;
mod removal;
mod scan;

pub use find::find_version;
pub use latest::{Latest, Push};
pub use removal::Removable;
pub use scan::VersionScan;
