//! The store in an etcd cluster.

mod client;
mod errors;
mod feed;
mod store;
mod upkeep;
mod wire;

pub use client::EtcdTls;
pub use store::Etcd;
pub use upkeep::{EtcdMember, EtcdStatus};
