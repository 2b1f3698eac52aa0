//! One storage node: its volumes, the peer service that serves them, and an S3 gateway.
//!
//! `reweave-agent` runs one node in a process, and `reweave dev` many. [`host`] has what every Reweave server needs.
//!
//! An [`Agent`] is `waiting` until the catalogue holds its cluster, and can then [`join`] with its `registration`.
//! From then on it checks its `membership`, and its `gate` keeps clients from a catalogue that has lost it.

mod agent;
mod gate;
pub mod host;
mod join;
mod membership;
mod registration;
mod security;
mod waiting;

pub use agent::Agent;
pub use join::{NodeConfig, join};
pub use security::{SecurityFlags, parse_network};
