//! What the coordinator knows: the members and their health, every stripe's record, and which blocks are bad.
//!
//! All of it is in memory, and a new coordinator finds it out again. [`Monitor::observe`] keeps the members, their
//! health and the stripes current.

mod census;
mod clock;
mod contents;
mod feed;
mod file;
mod findings;
mod fullness;
mod health;
mod hold;
mod known;
mod locks;
mod monitor;
mod readable;
mod slowness;
mod stripes;
mod witness;

pub(crate) use census::{Kind, Totals};
pub(crate) use clock::{RevisionClock, Settling};
pub(crate) use contents::{has_copies, has_linked_names, pages_of, referrers, small_objects};
pub(crate) use feed::may_follow;
pub(crate) use file::{ChunkFile, bytes_per_height, chunk_bytes, payload_bytes, stripe_bytes};
pub(crate) use findings::{Finding, Findings, Flaw};
pub(crate) use fullness::Fullness;
pub(crate) use health::{Health, Presence, is_exposed};
pub use hold::Held;
pub(crate) use hold::{end_hold, read_hold};
pub(crate) use known::CachedStripe;
pub(crate) use locks::Owner;
pub(crate) use monitor::Monitor;
pub(crate) use readable::{all_readable, readable};
pub(crate) use stripes::StripeCache;
