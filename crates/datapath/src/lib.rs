//! Moves bytes between nodes.
//!
//! - [`net`] carries connections, with mutual TLS.
//! - [`Peers`] calls the [`PeerService`] of other nodes.
//! - One executor runs every plan, whether it rebuilds chunks ([`Rebuild`]) or answers a read.
//! - A [`Gateway`] packs blobs into stripes and reads them back. A [`Mover`] packs them again.

mod budget;
mod gateway;
mod members;
mod mover;
pub mod net;
mod peer;
mod plan;
mod read;
mod write;

pub use gateway::{DataError, Gateway};
pub use members::{Directory, Members, chunk_spec};
pub use mover::{Copies, Mover};
pub use peer::{Fault, NodeStatus, Peer, PeerService, Peers, VolumeStatus};
pub use plan::{Moved, Pace, Rebuild};
pub use write::{BlobWriter, Written};
