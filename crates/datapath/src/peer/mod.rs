//! The peer protocol. A connection carries one request at a time, and is used again once that has ended cleanly.
//! Closing it cancels the request.
//!
//! `client` takes a connection from its `pool` and sends a `request`, framed by `wire`. A request to run a plan carries
//! an `order`. At the other end, the crate's `service` has `local` do what needs only that node's volumes, and `append`
//! store a stream of blocks, which `fan_out` may first spread over a zone. `priority` puts clients' work first on a
//! node, `background` on its processors, and `disk` on a volume. The files of the `archive` have requests of their own.
//! Any reply may be a `fault`.
//!
//! `latency` learns from the calls which nodes are slow, and a `checkup` tells the coordinator.

pub(crate) mod append;
pub(crate) mod archive;
mod background;
mod checkup;
mod client;
mod cross_zone;
pub(crate) mod disk;
pub(crate) mod fan_out;
mod fault;
pub(crate) mod latency;
mod local;
pub(crate) mod order;
mod pool;
mod priority;
mod request;
pub(crate) mod wire;

pub use archive::ArchiveListing;
pub use checkup::{Checkup, Reads};
pub use client::Peers;
pub use cross_zone::{Cause, CrossZone};
pub use fault::{Fault, Peer};
pub(crate) use local::LocalNode;
pub(crate) use request::Request;
pub use request::{Fence, NodeStatus, Program, VolumeStatus};
