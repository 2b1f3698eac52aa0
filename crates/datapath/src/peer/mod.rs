//! The peer protocol. A connection carries one request at a time, and is used again once that has ended cleanly.
//! Closing it cancels the request.

pub(crate) mod append;
mod client;
mod priority;
mod service;
pub(crate) mod wire;

pub use client::Peers;
pub use service::PeerService;
pub(crate) use service::reply;
pub use wire::{Fault, Fence, NodeStatus, Peer, VolumeStatus};
