//! Moves bytes between nodes.
//!
//! From the top down; each module uses only those after it.
//!
//! - `service`: a node's [`PeerService`] answers what other nodes ask of it.
//! - `share`: the copy of an object gets a [`SharedBody`].
//! - `gateway`, `mover`: a [`Gateway`] packs blobs into stripes and reads them back. A [`Mover`] packs them again.
//! - `write`, `read`: how they do it, each within a `budget` of memory.
//! - `plan`: one executor runs every plan, whether it rebuilds chunks ([`Rebuild`]), mends their bad blocks ([`Patch`])
//!   or answers a read.
//! - `directory`, `members`: which node holds each volume.
//! - `peer`: the protocol between nodes, which [`Peers`] speaks.
//! - [`net`]: connections, with mutual TLS.
//!
//! The invariants that comments cite by number are those of `docs/architecture.md`.

mod budget;
mod directory;
mod error;
mod gateway;
mod members;
mod mover;
pub mod net;
mod peer;
mod plan;
mod read;
mod service;
mod share;
mod sources;
mod write;

pub use directory::Directory;
pub use error::DataError;
pub use gateway::Gateway;
pub use members::{Members, chunk_spec};
pub use mover::{Copied, Copies, Mover};
pub use peer::{
    ArchiveListing, Cause, Checkup, CrossZone, Fault, Fence, NodeStatus, Peer, Peers, Program, Reads, VolumeStatus,
};
pub use plan::{Moved, Pace, Patch, Rebuild};
pub use read::Origin;
pub use service::PeerService;
pub use share::SharedBody;
pub use sources::Sources;
pub use write::{BlobWriter, Naming, Written};
