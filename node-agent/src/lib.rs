//! One storage node: its volumes, the peer service that serves them, and an S3 gateway.
//!
//! `reweave-agent` runs one node in a process, and `reweave dev` many. [`host`] has what every Reweave server needs.

pub mod host;
mod join;

pub use join::{NodeConfig, join};
