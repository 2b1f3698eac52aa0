//! Moves bytes between nodes.
//!
//! - [`net`] carries connections, with mutual TLS.
//! - [`Peers`] calls the [`PeerService`] of other nodes.
//! - One executor runs every plan, whether it rebuilds chunks ([`Rebuild`]), mends their bad blocks ([`Patch`]) or
//!   answers a read.
//! - A [`Gateway`] packs blobs into stripes and reads them back. A [`Mover`] packs them again.

mod budget;
mod gateway;
mod members;
mod mover;
pub mod net;
mod peer;
mod plan;
mod read;
mod sources;
mod write;

pub use gateway::{DataError, Gateway};
pub use members::{Directory, Members, chunk_spec};
pub use mover::{Copied, Copies, Mover};
pub use peer::{Fault, Fence, NodeStatus, Peer, PeerService, Peers, VolumeStatus};
pub use plan::{Moved, Pace, Patch, Rebuild};
pub use sources::Sources;
pub use write::{BlobWriter, Written};
